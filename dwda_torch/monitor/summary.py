"""What was found, in a few lines: fails, then changes of the field, suspects and differences."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
import torch

from .._text import aligned, printable
from ..sensors.trace import FAIL, SUSPECT
from .history import Report

# Lines of each table. Doubts must not push the fails off the screen.
_MOST_FAILS, _MOST_DOUBTS, _MOST_CHANGES = 40, 10, 5
_MORE = "--events-out writes every event."


@dataclass(frozen=True)
class _Group:
    """One sensor's events of one kind and grade."""

    worst: Report
    count: int
    severity: float
    start: str
    end: str

    @property
    def key(self) -> tuple[int, str, str]:
        return self.worst.event.sensor, self.worst.event.kind, self.worst.event.grade


@dataclass(frozen=True)
class _Change:
    """A change of the field: overlapping events of the kind "changed". An end is (row, time)."""

    start: tuple[int, str]
    end: tuple[int, str]
    sensors: list[int]


class Summary:
    """The worst event of each sensor, kind and grade. Its memory does not grow with rows."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._groups: dict[tuple[int, str, str], _Group] = {}
        # The latest changes, and how many came before them.
        self._changes: list[_Change] = []
        self._earlier_changes = 0
        # Each sensor's readings, those that failed, and those that were suspect.
        self._counts = np.zeros((3, len(names)), np.int64)

    def add(self, present: np.ndarray, grades: np.ndarray, reports: Iterable[Report]) -> None:
        self._counts += np.sum(
            [present, present & (grades == FAIL), present & (grades == SUSPECT)], 1
        )
        for report in reports:
            self._gather(report)

    def text(self, ongoing: Iterable[Report]) -> str:
        whole = Summary(self._names)
        whole.load_state_dict(self.state_dict())
        for report in ongoing:
            whole._gather(report)
        return "\n".join(whole._lines())

    def state_dict(self) -> dict[str, Any]:
        groups = [
            (g.worst.plain(), g.count, g.severity, g.start, g.end) for g in self._groups.values()
        ]
        return {
            "groups": groups,
            "changes": [astuple(change) for change in self._changes],
            "earlier changes": self._earlier_changes,
            "counts": torch.tensor(self._counts),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        groups = (_Group(Report.from_plain(worst), *rest) for worst, *rest in state["groups"])
        self._groups = {group.key: group for group in groups}
        self._changes = [_Change(*fields) for fields in state["changes"]]
        self._earlier_changes, self._counts = state["earlier changes"], state["counts"].numpy()

    def _gather(self, report: Report) -> None:
        event = report.event
        if event.kind == "changed":
            ends = (event.start, report.start), (event.end, report.end)
            return self._merge(_Change(*ends, [event.sensor]))
        empty = _Group(report, 0, 0.0, report.start, report.end)
        group = self._groups.get(empty.key, empty)
        self._groups[group.key] = replace(
            group,
            worst=report if event.severity > group.worst.event.severity else group.worst,
            count=group.count + 1,
            severity=group.severity + event.severity,
            end=report.end,
        )

    def _merge(self, new: _Change) -> None:
        apart = []
        for old in self._changes:
            if old.end < new.start or new.end < old.start:
                apart.append(old)
            else:
                sensors = sorted({*old.sensors, *new.sensors})
                new = _Change(min(old.start, new.start), max(old.end, new.end), sensors)
        changes = sorted([*apart, new], key=lambda change: change.start)
        self._earlier_changes += len(changes[:-_MOST_CHANGES])
        self._changes = changes[-_MOST_CHANGES:]

    def _lines(self) -> list[str]:
        ranked = sorted(self._groups.values(), key=lambda group: -group.severity)
        differing = [g for g in ranked if g.worst.event.kind == "differs"]
        faulty = [g for g in ranked if g.worst.event.kind != "differs"]
        lines = ["No sensor was distrusted."]
        if fails := [g for g in faulty if g.worst.event.grade == "fail"]:
            lines = self._section(fails, "distrusted", self._counts[1], "worst first")
        lines += self._change_lines()
        if suspects := [g for g in faulty if g.worst.event.grade == "suspect"]:
            remark = "and their readings were kept; --strict would replace them"
            lines += self._section(suspects, "suspect", self._counts[2], remark)
        if differing:
            rows = [[self._names[g.worst.event.sensor], *_cells(g)] for g in differing]
            title = "Trusted, though each differs steadily from the others:"
            lines += [title, _listed([["sensor", "size", "time"], *rows], _MOST_DOUBTS)]
        return lines

    def _section(self, groups: list[_Group], word: str, counts: np.ndarray, end: str) -> list[str]:
        """A title and a table, in which each sensor's groups stand together."""
        by_sensor: dict[int, list[_Group]] = {}
        for group in groups:
            by_sensor.setdefault(group.worst.event.sensor, []).append(group)
        rows = [["sensor", word, "kind", "size", "time"]]
        for sensor, own in by_sensor.items():
            heads = [self._names[sensor], f"{counts[sensor]} of {self._counts[0, sensor]}"]
            for group in own:
                rows.append([*heads, group.worst.event.kind, *_cells(group)])
                heads = ["", ""]
        title = f"{len(by_sensor)} of {len(self._names)} sensors were {word}, {end}:"
        fails = groups[0].worst.event.grade == "fail"
        return [title, _listed(rows, _MOST_FAILS if fails else _MOST_DOUBTS)]

    def _change_lines(self) -> list[str]:
        lines = [
            printable(
                f"The field changed, {span(change.start[1], change.end[1])}: "
                f"{len(change.sensors)} of {len(self._names)} sensors left their usual relations "
                "at once, so their readings were kept."
            )
            for change in self._changes
        ]
        if count := self._earlier_changes:
            lines.append(f"It changed {count:,} time{'s' * (count > 1)} before that; {_MORE}")
        return lines


def span(start: str, end: str) -> str:
    return start if start == end else f"{start} to {end}"


def size(report: Report) -> str:
    rounded = float(f"{report.event.size:.3g}")
    return f"{rounded:g}" if report.event.kind == "noise" else f"{rounded:+g}"


def _cells(group: _Group) -> list[str]:
    when = span(group.worst.start, group.worst.end)
    if group.count > 1:
        when += f" (the worst of {group.count}, {group.start} to {group.end})"
    return [size(group.worst), when]


def _listed(rows: list[list[str]], most: int) -> str:
    hidden = len(rows) - 1 - most
    more = f"\nand {hidden} more lines; {_MORE}" if hidden > 0 else ""
    return aligned(rows[: 1 + most]) + more
