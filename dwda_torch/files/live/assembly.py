"""Rows from the lines of a growing log: each once, in time order, and as soon as it is complete."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable
from dataclasses import astuple
from typing import Any

import numpy as np
import pyarrow as pa

from ..tables.messages import warn
from ..tables.names import key, merge_spellings
from ..times.grid import MOST_EMPTY, Entries, Readings
from .coverage import LEAP, RETURN, Coverage
from .feed import Feed
from .lines import LineReader, LogLine

# The sensors of a long table are settled once one of them has reported this often.
_ROUNDS = 3
_MOST_ROWS, _MOST_STRANGERS = 8192, 1000
_LATE = "is earlier than a row that has been run"
_AHEAD = "is far ahead of the lines around it"
_AGAIN = "has come before; to merge such lines pass --duplicates"


class Assembly:
    """Takes lines in the order in which they were written, and gives `Readings`.

    A line is doubted if it leaps ahead, starts again, or goes back to a time that was passed over.
    The lines after it then bear it out or vote it down, so that a wrong clock does not make them
    all late.
    """

    def __init__(self, feed: Feed) -> None:
        self._feed, self._name = feed, feed.tail.name
        #: Empty until they are settled. Those that come later are left out.
        self.sensors: list[str] = []
        #: Whether the log is being read again, so that lines already taken are no surprise.
        self.rereading = False
        self._slots: dict[str, int | None] = {}
        self._pending: list[LogLine] = []
        # The doubted lines, and how many others have come since the first of them.
        self._doubted: list[LogLine] = []
        self._against = 0
        # Lines after a break in time, which wait until all rows before it are given out.
        self._beyond: list[LogLine] = []
        self._covered = Coverage()
        # Whether two lines have ever shared a time.
        self._shared = False
        self._start_clock()

    @property
    def _reader(self) -> LineReader:
        assert self._feed.reader is not None  # it has read the lines
        return self._feed.reader

    def _start_clock(self) -> None:
        # The time of each sensor's last line. The lines of a wide table are all under "".
        self._latest: dict[str, float] = {}
        # The greatest time and place so far, the last place given out, and the longest step.
        self._tick = self._place = self._given = -math.inf
        self._longest = 0.0

    def settle(self, names: Iterable[str]) -> None:
        """Fix the sensors of a long table, as `read_readings` spells and orders them."""
        self.sensors = merge_spellings(list(dict.fromkeys(names)), self._name, in_order=True)[0]

    def start_after(self, readings: Readings, rows: int) -> None:
        """Take the first `rows` of the log as given out already."""
        self.sensors, self.rereading = readings.sensors, True
        clock = readings.clock[:rows]
        ticks = clock if self._reader.grid.kind == "number" else clock.astype(np.int64)
        for place in self._reader.grid.places(ticks).tolist():
            self._covered.add(place)
            self._place = self._given = place

    def has(self, line: LogLine) -> bool:
        """Whether a line is no later than one that its sensor has sent, and in no gap of time."""
        latest = self._latest.get(self._sender(line))
        old = line.place <= self._given if latest is None else line.tick <= latest
        spans = self._covered.spans
        return old and not (self._covered.passed_over(line.place) and line.place > spans[0][0])

    def add(self, lines: Iterable[LogLine]) -> None:
        for line in lines:
            if not (self.sensors or self._reader.long):
                self.sensors = list(line.names)
            if self.sensors and self._reader.long and self._slot(line.names[0]) is None:
                continue
            if self._beyond:
                self._beyond.append(line)
            elif self.rereading and self._covered.was_left(line.place):
                continue
            elif not (self.rereading and self.has(line)):
                self._weigh(line)
            elif self._covered.passed_over(line.place):  # an older past, or a wrong clock
                if self._doubted:
                    self._weigh(line)
                else:
                    self._skip("late", line, _LATE)

    def take(self, *, final: bool = False) -> Readings | None:
        """The next complete rows, if there are any. With `final`, no more lines will come."""
        if final and self._doubted:
            first, *others = self._doubted
            near = self._reader.grid.step is None or first.place - self._place <= MOST_EMPTY
            self._resolve(len(others) > self._against or (near and first.place >= self._place))
        if self._beyond and not self._pending:
            lines, self._beyond = self._beyond, []
            self._start_clock()
            self._admit(lines[0])
            self.add(lines[1:])
            return self.take(final=final)
        final = final or bool(self._beyond)
        if not self._pending or not (self.sensors or self._sensors_are_known(final)):
            return None
        end = math.inf if final or self._last_row_is_complete() else self._place
        places = [line.place for line in self._pending]
        if self._reader.grid.step is None:
            rows = np.unique(places[: bisect_left(places, end)])
        else:
            start = places[0] if self._given == -math.inf else self._given + 1
            rows = start + np.arange(int(min(min(end, self._place + 1) - start, _MOST_ROWS)))
        if not len(rows):
            return None
        self._given = rows[-1].item()
        count = bisect_right(places, self._given)
        lines, self._pending = self._pending[:count], self._pending[count:]
        return self._reader.readings(rows, self._entries(lines), self.sensors)

    @property
    def waiting(self) -> bool:
        return bool(self._pending or self._doubted or self._beyond)

    def state_dict(self) -> dict[str, Any]:
        return {
            "sensors": self.sensors,
            "lines": [list(map(tuple, own)) for own in (self._pending, self._doubted)],
            "latest": self._latest,
            "clock": (self._tick, self._place, self._given, self._longest, self._shared),
            "rereading": self.rereading,
            "beyond": list(map(tuple, self._beyond)),
            "against": self._against,
            "covered": astuple(self._covered),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.sensors, self._latest = state["sensors"], state["latest"]
        self._pending, self._doubted = ([LogLine(*line) for line in own] for own in state["lines"])
        self._tick, self._place, self._given, self._longest, self._shared = state["clock"]
        self.rereading = state["rereading"]
        # Format 2 has none of these, and all its past counts as covered.
        self._beyond = [LogLine(*line) for line in state.get("beyond", ())]
        self._against = state.get("against", 0)
        self._covered = Coverage(*state.get("covered", [[[-math.inf, self._place]]]))

    def _weigh(self, line: LogLine) -> None:
        leaps = line.tick - self._tick > LEAP * self._longest > 0
        restarts = line.place < self._place and self._covered.restarts(line) and self.has(line)
        odd = leaps or restarts or self._covered.passed_over(line.place)
        if self._doubted and not (odd and self._sides_with_doubted(line)):
            self._against += 1
            if odd or self._against >= len(self._doubted):
                self._resolve(False)
        if not odd:
            return self._admit(line)
        self._doubted.append(line)
        # The longer the leap, the more times it takes: one for each factor of ten.
        leap = self._doubted[0].tick - self._tick
        needed = 1 + max(int(math.log10(leap / self._longest)), 1) if leaps else RETURN
        if len({doubted.tick for doubted in self._doubted}) >= needed:
            self._resolve(True)

    def _sides_with_doubted(self, line: LogLine) -> bool:
        first = self._doubted[0]
        if (line.place < self._place) != (first.place < self._place):
            return False
        return first.place < self._place or 2 * line.tick > self._tick + first.tick

    def _resolve(self, believed: bool) -> None:
        lines, self._doubted, self._against = self._doubted, [], 0
        first, behind = lines[0], lines[0].place < self._place
        if not believed:
            cause, problem = ("late", _LATE) if behind else ("bad", _AHEAD)
            for line in lines:
                self._skip(cause, line, problem)
        elif behind:
            self._break(lines, "goes back, and the log runs on from there; so do the rows")
        else:
            self._admit(first)
            self.add(lines[1:])

    def _break(self, lines: list[LogLine], problem: str) -> None:
        warn(f"{self._name}, line {lines[0].number}: {lines[0].label[:60]!r} {problem}")
        self._beyond = lines

    def _admit(self, line: LogLine) -> None:
        binned, self.rereading = self._reader.grid.step is not None, False
        if line.place < self._place + (binned and self._given == self._place):
            return self._skip("late", line, _LATE)
        if not (binned or self._reader.grid.duplicates) and self.has(line):
            return self._skip("late", line, _AGAIN)
        if binned and MOST_EMPTY < line.place - self._place < math.inf:
            return self._break([line], "is far ahead, so the empty bins before it are left out")
        self._shared |= line.tick == self._tick
        if line.tick > self._tick > -math.inf:
            self._longest = max(self._longest, line.tick - self._tick)
        sender = self._sender(line)
        self._latest[sender] = max(line.tick, self._latest.get(sender, line.tick))
        self._tick, self._place = max(self._tick, line.tick), line.place
        self._covered.note(line)
        self._pending.append(line)

    def _skip(self, cause: str, line: LogLine, problem: str) -> None:
        message = f"{self._name}, line {line.number}: a {cause} row; {line.label[:60]!r} {problem}"
        self._feed.skipped.add(cause, message)

    def _sensors_are_known(self, final: bool) -> bool:
        reports = Counter(name for name, _ in {(n.names[0], n.tick) for n in self._pending})
        if final or max(reports.values()) >= _ROUNDS:
            lines = (*self._pending, *self._doubted, *self._beyond)
            self.settle(line.names[0] for line in lines)
        return bool(self.sensors)

    def _last_row_is_complete(self) -> bool:
        if self._reader.grid.step is not None or self._reader.grid.duplicates:
            return False
        reported = sum(tick == self._tick for tick in self._latest.values())
        return not self._shared or reported == len(self.sensors)

    def _slot(self, name: str) -> int | None:
        if not self._slots:
            self._slots = {key(name): i for i, name in enumerate(self.sensors)}
            self._slots |= {name: i for i, name in enumerate(self.sensors)}
        if name not in self._slots and len(self._slots) < 2 * len(self.sensors) + _MOST_STRANGERS:
            self._slots[name] = self._slots.get(key(name))
            if self._slots[name] is None:
                warn(
                    f"{self._name}: the new sensor {name[:60]!r} is left out, as the network is "
                    "fixed; to take it in, start again without the old checkpoint"
                )
        return self._slots.get(name)

    def _entries(self, lines: list[LogLine]) -> Entries:
        layouts = dict.fromkeys(line.names for line in lines)
        slots_of = {names: [self._slot(name) for name in names] for names in layouts}
        slots = np.array([slot for line in lines for slot in slots_of[line.names]], float)
        values = np.array([value for line in lines for value in line.values], float)
        owners = np.repeat(np.arange(len(lines)), [len(line.values) for line in lines] or 0)
        keep = ~np.isnan(slots) & ~np.isnan(values)
        ticks = np.array([line.tick for line in lines])
        labels = pa.array([line.label for line in lines], pa.string())
        return Entries(ticks, labels, owners[keep], slots[keep].astype(np.int64), values[keep])

    def _sender(self, line: LogLine) -> str:
        return key(line.names[0]) if self._reader.long else ""
