"""What `dwda estimate` tells the operator: a summary at the end, and events as they happen."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TextIO

import numpy as np
import torch

from .common import printable, table
from .history import Report

_MOST_LISTED = 40


@dataclass(frozen=True)
class _Group:
    """One sensor's events of one kind."""

    worst: Report
    count: int
    severity: float
    start: str
    end: str


class Summary:
    """The worst event of each sensor and kind, in memory that does not grow with the rows."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._groups: dict[tuple[int, str], _Group] = {}
        # Each sensor's readings, and those of them that were distrusted.
        self._counts = np.zeros((2, len(names)), np.int64)

    def add(self, present: np.ndarray, trust: np.ndarray, reports: Iterable[Report]) -> None:
        self._counts += present.sum(0), (present & (trust < 0.5)).sum(0)
        _gather(self._groups, reports)

    def text(self, ongoing: Iterable[Report]) -> str:
        """The faults, worst first, and then the sensors that merely differ."""
        groups = dict(self._groups)
        _gather(groups, ongoing)
        ranked = sorted(groups.items(), key=lambda item: -item[1].severity)
        faults: dict[int, list[_Group]] = {}
        for (sensor, kind), group in ranked:
            if kind != "differs":
                faults.setdefault(sensor, []).append(group)
        lines = ["No sensor was distrusted."]
        if faults:
            title = f"{len(faults)} of {len(self._names)} sensors were distrusted, worst first:"
            rows = [["sensor", "distrusted", "kind", "size", "time"]]
            for sensor, own in faults.items():
                readings, distrusted = self._counts[:, sensor]
                heads = [self._names[sensor], f"{distrusted} of {readings}"]
                for group in own:
                    rows.append([*heads, group.worst.event.kind, *_cells(group)])
                    heads = ["", ""]
            lines = [title, _listed(rows)]
        others = [[self._names[i], *_cells(g)] for (i, kind), g in ranked if kind == "differs"]
        if others:
            title = "Trusted, though each differs steadily from the others:"
            lines += [title, _listed([["sensor", "size", "time"], *others])]
        return "\n".join(lines)

    def state_dict(self) -> dict[str, Any]:
        groups = [
            (g.worst.plain(), g.count, g.severity, g.start, g.end) for g in self._groups.values()
        ]
        return {"groups": groups, "counts": torch.tensor(self._counts)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        groups = (_Group(Report.from_plain(worst), *rest) for worst, *rest in state["groups"])
        self._groups = {(g.worst.event.sensor, g.worst.event.kind): g for g in groups}
        self._counts = state["counts"].numpy()


class Announcer:
    """Prints a line when an event starts, turns out to be of another kind, or ends.

    Args:
        ongoing: The events whose start has been announced already.
    """

    def __init__(
        self, names: Sequence[str], ongoing: Iterable[Report], file: TextIO, as_json: bool
    ) -> None:
        self._names, self._file, self._as_json = names, file, as_json
        self._said = {_track(report): {report.event.kind} for report in ongoing}

    def announce(self, ended: Iterable[Report], ongoing: Iterable[Report]) -> None:
        news = []
        for report in ended:
            if self._said.pop(_track(report), None) is None:
                news.append(("start", report))
            news.append(("end", report))
        for report in ongoing:
            kinds = self._said.setdefault(_track(report), set())
            if report.event.kind not in kinds:
                news.append(("update" if kinds else "start", report))
                kinds.add(report.event.kind)
        for stage, report in news:
            print(self._line(stage, report), file=self._file, flush=True)

    def _line(self, stage: str, report: Report) -> str:
        event, end = report.event, report.end if stage == "end" else None
        name = self._names[event.sensor]
        if self._as_json:
            size = event.size if math.isfinite(event.size) else None
            fields = {"start": report.start, "end": end, "kind": event.kind, "size": size}
            return json.dumps({"event": stage, "sensor": name, **fields})
        when = _span(report.start, end) if end else f"since {report.start}"
        return printable(f"{stage:<6}  {name}: {event.kind} {_size(report)}, {when}")


def _track(report: Report) -> tuple[int, bool]:
    return report.event.sensor, report.event.kind == "differs"


def _gather(groups: dict[tuple[int, str], _Group], reports: Iterable[Report]) -> None:
    for report in reports:
        key, severity = (report.event.sensor, report.event.kind), report.event.severity
        group = groups.get(key, _Group(report, 0, 0.0, report.start, report.end))
        groups[key] = replace(
            group,
            worst=report if severity > group.worst.event.severity else group.worst,
            count=group.count + 1,
            severity=group.severity + severity,
            end=report.end,
        )


def _cells(group: _Group) -> list[str]:
    when = _span(group.worst.start, group.worst.end)
    if group.count > 1:
        when += f" (the worst of {group.count}, {group.start} to {group.end})"
    return [_size(group.worst), when]


def _span(start: str, end: str) -> str:
    return start if start == end else f"{start} to {end}"


def _size(report: Report) -> str:
    size = float(f"{report.event.size:.3g}")
    return f"{size:g}" if report.event.kind == "noise" else f"{size:+g}"


def _listed(rows: list[list[str]]) -> str:
    hidden = len(rows) - 1 - _MOST_LISTED
    more = f"\nand {hidden} more lines; --events-out writes every event." if hidden > 0 else ""
    return table(rows[: 1 + _MOST_LISTED]) + more
