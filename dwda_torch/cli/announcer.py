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
        # For each event that has not ended, what it has been called.
        self._said = {_track(report): {_verdict(report)} for report in ongoing}
        self._changed = sum(report.event.kind == "changed" for report in ongoing)

    def announce(self, ended: list[Report], ongoing: list[Report]) -> None:
        for report in ended:
            if self._said.pop(_track(report), None) is None:
                self._print("start", report)
            self._print("end", report)
        for report in ongoing:
            verdicts = self._said.setdefault(_track(report), set())
            if _verdict(report) not in verdicts:
                self._print("update" if verdicts else "start", report)
                verdicts.add(_verdict(report))

    def _print(self, stage: str, report: Report) -> None:
        line = self._json(stage, report) if self._as_json else self._text(stage, report)
        if line is not None:
            print(line, file=self._file, flush=True)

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

    def _text(self, stage: str, report: Report) -> str | None:
        event = report.event
        when = span(report.start, report.end) if stage == "end" else f"since {report.start}"
        if event.kind == "changed":  # The first sensor to see it, and the last, speak for all.
            self._changed += -1 if stage == "end" else 1
            if self._changed != (stage != "end"):
                return None
            return printable(f"{stage:<6}  the field changed, {when}; the readings are kept")
        doubt = "suspect " * (event.grade == "suspect" and event.kind != "differs")
        name = self._names[event.sensor]
        return printable(f"{stage:<6}  {name}: {doubt}{event.kind} {size(report)}, {when}")


def _track(report: Report) -> tuple[int, int | None, bool]:
    """What tells one sensor's events apart while they last."""
    event = report.event
    return event.sensor, event.flagged_from, event.kind == "differs"


def _verdict(report: Report) -> tuple[str, str]:
    return report.event.kind, report.event.grade
