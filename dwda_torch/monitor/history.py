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


class StoredLog(NamedTuple):
    """The first fields of `RowResults`: what was read."""

    times: np.ndarray
    clock: np.ndarray
    values: np.ndarray


def stored_log(state: dict[str, Any]) -> StoredLog:
    """The rows of the log that a snapshot of a `History` holds."""
    ticks, dtype = state["clock"]
    times = np.array(state["times"].split(_SEPARATOR)[: len(ticks)], object)
    return StoredLog(times, ticks.numpy().view(dtype), state["values"][0].numpy())


class Report(NamedTuple):
    """An event, with the times of its first and last row."""

    event: Event
    start: str
    end: str

    def plain(self) -> tuple[Any, ...]:
        return (*self.event, self.start, self.end, self.event.grade)

    @classmethod
    def from_plain(cls, fields: tuple[Any, ...]) -> "Report":
        return cls(Event(*fields[:5], *fields[7:]), *fields[5:7])


class History:
    """The rows, and the events that have ended. A run without an end forgets the old ones."""

    def __init__(self) -> None:
        self._chunks: list[RowResults] = []
        self._reports: list[Report] = []
        #: How many rows and reports there have been, forgotten or not.
        self.done = self.ended = 0
        #: The first row that is not forgotten.
        self.first = 0

    def add(self, rows: RowResults, reports: list[Report]) -> None:
        self._chunks.append(rows)
        self._reports += reports
        self.done, self.ended = self.done + len(rows.times), self.ended + len(reports)

    def rows(self, start: int) -> RowResults:
        """The rows from `start` on."""
        # Only the chunks that hold them are joined, so asking for the latest rows stays cheap.
        i, first = len(self._chunks) - 1, self.done - len(self._chunks[-1].times)
        while first > start:
            i -= 1
            first -= len(self._chunks[i].times)
        if i < len(self._chunks) - 1:
            self._chunks[i:] = [
                RowResults(*map(np.concatenate, zip(*self._chunks[i:], strict=True)))
            ]
        return RowResults(*(part[start - first :] for part in self._chunks[i]))

    def reports(self, start: int = 0) -> list[Report]:
        """The reports from number `start` on, as far as they are not forgotten."""
        return self._reports[max(0, len(self._reports) - (self.ended - start)) :]

    def forget(self, keep: int) -> None:
        """Drop all but the last `keep` rows, and the events before them."""
        if self.done - self.first > keep:
            self._chunks, self.first = [self.rows(self.done - keep)], self.done - keep
            recent = (i for i, r in enumerate(self._reports) if r.event.end >= self.first)
            del self._reports[: next(recent, len(self._reports))]

    def state_dict(self, row: int = 0, report: int = 0) -> dict[str, Any]:
        """A snapshot from this row and this report on."""
        times, clock, *values = self.rows(row)
        return {
            "first": row,
            "ended": self.ended,
            "times": _SEPARATOR.join(times),
            "clock": (torch.tensor(clock.view(np.int64)), clock.dtype.str),
            "values": [torch.tensor(part) for part in values],
            "reports": [one.plain() for one in self.reports(report)],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        log = stored_log(state)
        self._chunks = [RowResults(*log, *(part.numpy() for part in state["values"][1:]))]
        self._reports = [Report.from_plain(fields) for fields in state["reports"]]
        self.first, self.ended = state["first"], state["ended"]
        self.done = self.first + len(log.times)
