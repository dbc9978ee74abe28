"""What a check has found so far: the results row by row, and the events."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ..sensors.events import Event

# No time label holds it: the readers refuse it as binary data.
_SEPARATOR = "\0"


class RowResults(NamedTuple):
    """Consecutive rows of a run, with NaN for a gap or where nothing is known yet."""

    times: np.ndarray  # labels, as objects
    clock: np.ndarray
    values: np.ndarray  # [rows, columns of readings]
    expected: np.ndarray  # [rows, columns of readings]
    estimates: np.ndarray  # [rows, n, d]
    trust: np.ndarray  # [rows, n]
    flags: np.ndarray  # [rows, columns of readings]


class DatedEvent(NamedTuple):
    """An `Event`, with the times of its first and last row."""

    sensor: int
    start: int
    end: int
    kind: str
    size: float
    start_time: str
    end_time: str
    grade: str
    severity: float
    flagged_from: int | None

    @classmethod
    def of(cls, event: Event, start_time: str, end_time: str) -> "DatedEvent":
        return cls(*event, start_time, end_time, event.grade, event.severity, event.flagged_from)

    @property
    def when(self) -> str:
        return self.start_time + f" to {self.end_time}" * (self.end_time != self.start_time)

    @property
    def rounded_size(self) -> str:
        return format(float(f"{self.size:.3g}"), "g" if self.kind == "noise" else "+g")


class History:
    """The rows, and the events that have ended. A run without an end forgets the old ones."""

    def __init__(self) -> None:
        self._chunks: list[RowResults] = []
        self._events: list[DatedEvent] = []
        #: How many rows and events there have been, forgotten or not.
        self.done = self.ended = 0
        #: The first row that is not forgotten.
        self.first = 0

    def add(self, rows: RowResults, events: list[DatedEvent]) -> None:
        self._chunks.append(rows)
        self._events += events
        self.done, self.ended = self.done + len(rows.times), self.ended + len(events)

    def rows(self, start: int) -> RowResults:
        """The rows from `start` on."""
        # Only the chunks that hold them are joined, so asking for the latest rows stays cheap.
        i, first = len(self._chunks) - 1, self.done - len(self._chunks[-1].times)
        while first > start:
            i -= 1
            first -= len(self._chunks[i].times)
        if i < len(self._chunks) - 1:
            joined = map(np.concatenate, zip(*self._chunks[i:], strict=True))
            self._chunks[i:] = [RowResults(*joined)]
        return RowResults(*(part[start - first :] for part in self._chunks[i]))

    def events(self, start: int = 0) -> list[DatedEvent]:
        """The events from number `start` on, as far as they are not forgotten."""
        return self._events[max(0, len(self._events) - (self.ended - start)) :]

    def forget(self, keep: int) -> None:
        """Drop all but the last `keep` rows, and the events before them."""
        if self.done - self.first > keep:
            self._chunks, self.first = [self.rows(self.done - keep)], self.done - keep
            recent = (i for i, event in enumerate(self._events) if event.end >= self.first)
            del self._events[: next(recent, len(self._events))]

    def state_dict(self, row: int = 0, event: int = 0) -> dict[str, Any]:
        """A snapshot from this row and this event on."""
        times, clock, *values = self.rows(row)
        return {
            "first": row,
            "ended": self.ended,
            "times": _SEPARATOR.join(times),
            "clock": (torch.tensor(clock.view(np.int64)), clock.dtype.str),
            "values": [torch.tensor(part) for part in values],
            "events": list(map(tuple, self.events(event))),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        rows = RowResults(*stored_rows(state))
        self._chunks, self._events = [rows], [DatedEvent(*fields) for fields in state["events"]]
        self.first, self.ended = state["first"], state["ended"]
        self.done = self.first + len(rows.times)


def stored_rows(state: dict[str, Any]) -> list[np.ndarray]:
    """The fields of `RowResults` that a snapshot of a `History` holds."""
    ticks, dtype = state["clock"]
    times = np.array(state["times"].split(_SEPARATOR)[: len(ticks)], object)
    return [times, ticks.numpy().view(dtype), *(part.numpy() for part in state["values"])]
