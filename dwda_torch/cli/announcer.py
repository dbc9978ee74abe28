"""The events of a followed log, as lines of text or of JSON."""

import json
import math
from collections.abc import Sequence
from typing import TextIO

from .._text import printable
from ..monitor.history import Report
from ..monitor.summary import size, span


class Announcer:
    """Prints a line when an event starts, turns out to be of another kind, or ends.

    Args:
        ongoing: The events whose start has been announced already.
    """

    def __init__(
        self, names: Sequence[str], ongoing: list[Report], file: TextIO, as_json: bool
    ) -> None:
        self._names, self._file, self._as_json = names, file, as_json
        # For each event that has not ended, the kinds that it has been called.
        self._said = {_track(report): {report.event.kind} for report in ongoing}
        self._changed_since = _first(_changes(ongoing))

    def announce(self, ended: list[Report], ongoing: list[Report]) -> None:
        for report in ended:
            if self._said.pop(_track(report), None) is None:
                self._print("start", report)
            self._print("end", report)
        for report in ongoing:
            kinds = self._said.setdefault(_track(report), set())
            if report.event.kind not in kinds:
                self._print("update" if kinds else "start", report)
                kinds.add(report.event.kind)
        if not self._as_json:
            self._announce_change(_changes(ended), _changes(ongoing))

    def _announce_change(self, ended: list[Report], ongoing: list[Report]) -> None:
        """One line speaks for all the sensors that see the field change."""
        if self._changed_since is None and (ended or ongoing):
            self._changed_since = _first(ended + ongoing)
            self._write(
                f"start   the field changed, since {self._changed_since}; readings are kept"
            )
        if self._changed_since is not None and ended and not ongoing:
            end = max(ended, key=lambda report: report.event.end).end
            self._write(f"end     the field changed, {span(self._changed_since, end)}")
            self._changed_since = None

    def _print(self, stage: str, report: Report) -> None:
        if self._as_json:
            self._write(self._json(stage, report))
        elif report.event.kind != "changed":
            self._write(self._text(stage, report))

    def _write(self, line: str) -> None:
        print(printable(line), file=self._file, flush=True)

    def _json(self, stage: str, report: Report) -> str:
        event = report.event
        fields = {
            "event": stage,
            "sensor": self._names[event.sensor],
            "start": report.start,
            "end": report.end if stage == "end" else None,
            "kind": event.kind,
            "size": event.size if math.isfinite(event.size) else None,
            "grade": event.grade,
        }
        return json.dumps(fields)

    def _text(self, stage: str, report: Report) -> str:
        event = report.event
        when = span(report.start, report.end) if stage == "end" else f"since {report.start}"
        doubt = "suspect " * (event.grade == "suspect" and event.kind != "differs")
        name = self._names[event.sensor]
        return f"{stage:<6}  {name}: {doubt}{event.kind} {size(report)}, {when}"


def _track(report: Report) -> tuple[int, int | None, bool]:
    """What tells one sensor's events apart while they last."""
    event = report.event
    return event.sensor, event.flagged_from, event.kind == "differs"


def _changes(reports: list[Report]) -> list[Report]:
    return [report for report in reports if report.event.kind == "changed"]


def _first(reports: list[Report]) -> str | None:
    return min(reports, key=lambda report: report.event.start).start if reports else None
