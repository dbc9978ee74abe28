"""What `dwda estimate` prints while it runs: notes, and a followed log's events."""

from __future__ import annotations

import json
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from .._text import printable
from ..monitor.job import Listener
from .common import tensorboard_command

if TYPE_CHECKING:
    from ..monitor.history import DatedEvent


class Terminal(Listener):
    """Prints a line when an event starts, turns out to be of another kind or grade, or ends.

    With `as_json` the events are JSON Lines, and all else goes to standard error.
    """

    def __init__(self, follow: bool, as_json: bool) -> None:
        self._follow, self._as_json = follow, as_json

    def note(self, text: str) -> None:
        print(printable(text), file=sys.stderr if self._as_json else sys.stdout, flush=True)

    def resumed(self, done: int, left: int | None) -> None:
        more = "" if left is None else f", with {left:,} more"
        print(f"Continuing after row {done:,}{more}.", file=sys.stderr)

    def following(
        self, log: str, nodes: list[str], ongoing: list[DatedEvent], folder: Path
    ) -> None:
        self._names = nodes
        # For each event that has not ended, what it has been called.
        self._said = {_identity(event): {(event.kind, event.grade)} for event in ongoing}
        self._change = _first_change(ongoing)
        if self._follow:
            self.note(f"Following {log}; Ctrl-C ends it.")
            self.note(f"See the curves: {tensorboard_command(folder)}")

    def events(self, ended: list[DatedEvent], ongoing: list[DatedEvent]) -> None:
        for event in ended:
            if self._said.pop(_identity(event), None) is None:
                self._announce("start", event)
            self._announce("end", event)
        for event in ongoing:
            said = self._said.setdefault(_identity(event), set())
            if (event.kind, event.grade) not in said:
                self._announce("update" if said else "start", event)
                said.add((event.kind, event.grade))
        if not self._as_json:
            self._announce_change(ended, ongoing)

    def _announce(self, stage: str, event: DatedEvent) -> None:
        name = self._names[event.sensor]
        if self._as_json:
            fields = {
                "event": stage,
                "sensor": name,
                "start": event.start_time,
                "end": event.end_time if stage == "end" else None,
                "kind": event.kind,
                "size": event.size if math.isfinite(event.size) else None,
                "grade": event.grade,
            }
            print(json.dumps(fields), flush=True)
        elif event.kind != "changed":
            when = event.when if stage == "end" else f"since {event.start_time}"
            doubt = "suspect " * (event.grade == "suspect" and event.kind != "differs")
            self.note(f"{stage:<6}  {name}: {doubt}{event.kind} {event.rounded_size}, {when}")

    def _announce_change(self, ended: list[DatedEvent], ongoing: list[DatedEvent]) -> None:
        """One line speaks for all the sensors that see the field change."""
        if self._change is None and (first := _first_change(ended + ongoing)):
            self._change = first
            self.note(f"start   the field changed, since {first.start_time}; readings are kept")
        if self._change is not None and _first_change(ongoing) is None:
            changes = (event for event in ended if event.kind == "changed")
            last = max(changes, key=lambda event: event.end, default=self._change)
            whole, self._change = self._change._replace(end_time=last.end_time), None
            self.note(f"end     the field changed, {whole.when}")


def _identity(event: DatedEvent) -> tuple[int, int | None, bool]:
    """What tells one sensor's events apart while they last."""
    return event.sensor, event.flagged_from, event.kind == "differs"


def _first_change(events: list[DatedEvent]) -> DatedEvent | None:
    changes = (event for event in events if event.kind == "changed")
    return min(changes, key=lambda event: event.start, default=None)
