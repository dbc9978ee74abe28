"""What was found, in a few lines: fails, then changes of the field, suspects and differences."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from .._text import aligned, listing, printable
from ..sensors.trace import FAIL, SUSPECT
from .cleaning import MISSING, NOT_EVALUATED
from .history import DatedEvent

# Lines of each table. Doubts must not push the fails off the screen.
_MOST_FAILS, _MOST_DOUBTS = 40, 10


class _Group(NamedTuple):
    """One sensor's events of one kind and grade."""

    worst: DatedEvent
    events: int
    severity: float
    start_time: str
    end_time: str

    @property
    def when(self) -> str:
        others = f" (the worst of {self.events}, {self.start_time} to {self.end_time})"
        return self.worst.when + others * (self.events > 1)


class Summary:
    """The worst event of each sensor, kind and grade. Its memory does not grow with rows."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._groups: dict[tuple[int, str, str], _Group] = {}
        # Each sensor's readings, and of them the failed, the suspect and the unchecked ones.
        self._counts = np.zeros((4, len(names)), np.int64)

    def add(self, flags: np.ndarray, ended: Iterable[DatedEvent]) -> None:
        """Take the flags [rows, sensors] of more rows, and the events that ended in them."""
        counted = flags != MISSING, flags == FAIL, flags == SUSPECT, flags == NOT_EVALUATED
        self._counts += np.sum(counted, 1)
        _gather(self._groups, ended)

    def text(self, ongoing: Iterable[DatedEvent]) -> str:
        _gather(groups := dict(self._groups), ongoing)
        sections: dict[str, list[_Group]] = {}
        for group in sorted(groups.values(), key=lambda group: -group.severity):
            kind, grade = group.worst.kind, group.worst.grade
            sections.setdefault(kind if kind in ("changed", "differs") else grade, []).append(group)
        lines = ["No sensor was distrusted."]
        if fails := sections.get("fail"):
            lines = self._section(fails, "distrusted", self._counts[1], "worst first", _MOST_FAILS)
        if changes := sections.get("changed"):
            witnesses = f"{len(changes)} of {len(self._names)} sensors"
            lines.append(
                f"The field changed, {printable(changes[0].when)}: {witnesses} saw most of their "
                "neighbourhood accused at once, so their readings were kept."
            )
        if suspects := sections.get("suspect"):
            remark = "and their readings were kept; --strict would replace them"
            lines += self._section(suspects, "suspect", self._counts[2], remark, _MOST_DOUBTS)
        if differing := sections.get("differs"):
            rows = [[self._names[g.worst.sensor], g.worst.rounded_size, g.when] for g in differing]
            lines.append("Trusted, though each differs steadily from the others:")
            lines.append(_table(["sensor", "size", "time"], rows, _MOST_DOUBTS))
        if unchecked := np.flatnonzero(self._counts[3] == self._counts[0]).tolist():
            names = printable(listing([self._names[sensor] for sensor in unchecked]))
            lines.append(
                f"Not checked, for want of readings to compare or of --rule trust: {names}"
            )
        return "\n".join(lines)

    def state_dict(self) -> dict[str, Any]:
        groups = [(tuple(worst), *rest) for worst, *rest in self._groups.values()]
        return {"groups": groups, "counts": torch.tensor(self._counts)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        groups = (_Group(DatedEvent(*worst), *rest) for worst, *rest in state["groups"])
        self._groups = {_key(group.worst): group for group in groups}
        self._counts = state["counts"].numpy()

    def _section(
        self, groups: list[_Group], word: str, counts: np.ndarray, remark: str, most: int
    ) -> list[str]:
        """A title and a table, in which each sensor's groups stand together."""
        by_sensor: dict[int, list[_Group]] = {}
        for group in groups:
            by_sensor.setdefault(group.worst.sensor, []).append(group)
        rows = []
        for sensor, own in by_sensor.items():
            heads = [self._names[sensor], f"{counts[sensor]} of {self._counts[0, sensor]}"]
            for group in own:
                rows.append([*heads, group.worst.kind, group.worst.rounded_size, group.when])
                heads = ["", ""]
        title = f"{len(by_sensor)} of {len(self._names)} sensors were {word}, {remark}:"
        return [title, _table(["sensor", word, "kind", "size", "time"], rows, most)]


def _key(event: DatedEvent) -> tuple[int, str, str]:
    return event.sensor, event.kind, event.grade


def _gather(groups: dict[tuple[int, str, str], _Group], events: Iterable[DatedEvent]) -> None:
    for event in events:
        old = groups.get(_key(event), _Group(event, 0, 0.0, event.start_time, ""))
        worst = event if event.severity > old.worst.severity else old.worst
        severity = old.severity + event.severity
        groups[_key(event)] = _Group(
            worst, old.events + 1, severity, old.start_time, event.end_time
        )


def _table(header: list[str], rows: list[list[str]], most: int) -> str:
    more = f"\nand {len(rows) - most} more lines; --events-out writes every event."
    return aligned([header, *rows[:most]]) + more * (len(rows) > most)
