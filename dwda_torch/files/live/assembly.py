"""Rows from the lines of a growing log: each once, in time order, and as soon as it is complete."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np

from ..readings import Readings, tabulate
from ..tables.names import key, natural
from ..times.ticks import Times, bin_of
from .feed import Line, Skipped, warn
from .lines import LineReader

# The sensors of a long table are settled once one of them has reported this often.
_ROUNDS = 3
# A step in time this many times the longest so far must be borne out by the next line. If a stray
# time were believed, every later line would be late.
_LEAP = 10
_MOST_ROWS, _MOST_STRANGERS = 8192, 1000


class Assembly:
    """Takes lines in the order in which they were written, and gives `Readings`.

    Args:
        name: The log's, for messages.
        duplicates: As in `read_readings`.
    """

    def __init__(self, name: str, duplicates: str | None, skipped: Skipped) -> None:
        self._name, self._duplicates, self._skipped = name, duplicates, skipped
        #: Empty until they are settled. Those that come later are left out.
        self.sensors: list[str] = []
        #: Whether the log is being read again, so that lines already taken are no surprise.
        self.rereading = False
        self._slots: dict[str, int | None] = {}
        self._pending: list[Line] = []
        self._doubted: list[Line] = []
        # The time of each sensor's last line. The lines of a wide table are all under "".
        self._latest: dict[str, float] = {}
        # The greatest time and place so far, the last place given out, and the longest step.
        self._tick = self._place = self._given = -math.inf
        self._longest = 0.0
        # Whether two lines have ever shared a time.
        self._shared = False

    def settle(self, names: Iterable[str], long: bool) -> None:
        """Fix the sensors, in the order that `read_readings` gives them."""
        names = list(names)
        if long:
            names = sorted({key(name): name for name in reversed(names)}.values(), key=natural)
        self.sensors = names

    def start_after(self, readings: Readings, rows: int, reader: LineReader) -> None:
        """Take the first `rows` of the log as given out already."""
        self.sensors, self.rereading = readings.sensors, True
        tick = readings.clock[rows - 1 : rows]
        tick = tick if reader.kind == "number" else tick.astype("datetime64[us]").astype(np.int64)
        place = tick if reader.step is None else bin_of(tick, reader.step, reader.kind)
        self._place = self._given = place.item()

    def has(self, line: Line, reader: LineReader) -> bool:
        """Whether a line is no later than one that its sensor has sent."""
        latest = self._latest.get(_sender(line, reader))
        return line.place <= self._given if latest is None else line.tick <= latest

    def add(self, lines: Iterable[Line], reader: LineReader) -> None:
        for line in lines:
            if not (self.sensors or reader.long):
                self.settle(line.names, long=False)
            if self.sensors and reader.long and self._slot(line.names[0]) is None:
                continue
            if self.rereading and self.has(line, reader):
                continue
            self.rereading = False
            if self._doubted and line.tick != self._doubted[0].tick:
                self._resolve(2 * line.tick > self._tick + self._doubted[0].tick, reader)
            if line.tick - self._tick > _LEAP * self._longest > 0:
                self._doubted.append(line)
            else:
                self._admit(line, reader)

    def take(self, reader: LineReader, *, final: bool = False) -> Readings | None:
        """The next complete rows, if there are any. With `final`, no more lines will come."""
        if final and self._doubted:
            gap = self._doubted[0].place - self._place
            self._resolve(reader.step is None or gap <= _MOST_ROWS, reader)
        if not self._pending or not (self.sensors or self._sensors_are_known(final)):
            return None
        end = math.inf if final or self._last_row_is_complete(reader) else self._place
        places = [line.place for line in self._pending]
        if reader.step is None:
            grid = np.unique(places[: bisect_left(places, end)])
        else:
            first = places[0] if self._given == -math.inf else self._given + 1
            grid = first + np.arange(int(min(min(end, self._place + 1) - first, _MOST_ROWS)))
        if not len(grid):
            return None
        self._given = grid[-1].item()
        count = bisect_right(places, self._given)
        lines, self._pending = self._pending[:count], self._pending[count:]
        return self._rows(lines, grid, reader)

    @property
    def waiting(self) -> bool:
        return bool(self._pending or self._doubted)

    def state_dict(self) -> dict[str, Any]:
        return {
            "sensors": self.sensors,
            "lines": [[tuple(line) for line in lines] for lines in (self._pending, self._doubted)],
            "latest": self._latest,
            "clock": (self._tick, self._place, self._given, self._longest, self._shared),
            "rereading": self.rereading,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.sensors, self._latest = state["sensors"], state["latest"]
        self._pending, self._doubted = ([Line(*line) for line in own] for own in state["lines"])
        self._tick, self._place, self._given, self._longest, self._shared = state["clock"]
        self.rereading = state["rereading"]

    def _admit(self, line: Line, reader: LineReader) -> None:
        sender, merged = _sender(line, reader), reader.step is not None or self._duplicates
        if line.place < self._place + (reader.step is not None and self._given == self._place):
            return self._skip("late", line, "is earlier than a row that has been run")
        if not merged and self.has(line, reader):
            return self._skip(
                "late", line, "has come before; to merge such lines pass --duplicates"
            )
        self._shared |= line.tick == self._tick
        if line.tick > self._tick > -math.inf:
            self._longest = max(self._longest, line.tick - self._tick)
        self._latest[sender] = max(line.tick, self._latest.get(sender, line.tick))
        self._tick, self._place = max(self._tick, line.tick), line.place
        self._pending.append(line)

    def _resolve(self, believed: bool, reader: LineReader) -> None:
        for line in self._doubted:
            if believed:
                self._admit(line, reader)
            else:
                self._skip("bad", line, "is far ahead of the lines around it")
        self._doubted = []

    def _skip(self, cause: str, line: Line, problem: str) -> None:
        message = f"{self._name}, line {line.number}: a {cause} row; {line.label[:60]!r} {problem}"
        self._skipped.add(cause, message)

    def _sensors_are_known(self, final: bool) -> bool:
        reports = Counter(name for name, _ in {(n.names[0], n.tick) for n in self._pending})
        if final or max(reports.values()) >= _ROUNDS:
            self.settle([line.names[0] for line in self._pending], long=True)
        return bool(self.sensors)

    def _last_row_is_complete(self, reader: LineReader) -> bool:
        if reader.step is not None or self._duplicates:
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

    def _rows(self, lines: list[Line], grid: np.ndarray, reader: LineReader) -> Readings:
        layouts = dict.fromkeys(line.names for line in lines)
        slots_of = {names: [self._slot(name) for name in names] for names in layouts}
        widths = np.array([len(line.values) for line in lines], np.int64)
        line_rows = np.searchsorted(grid, [line.place for line in lines])
        slots = np.array([*chain.from_iterable(slots_of[line.names] for line in lines)], float)
        values = np.array([*chain.from_iterable(line.values for line in lines)], float)
        keep = ~np.isnan(slots) & ~np.isnan(values)
        table = tabulate(
            np.repeat([line.tick for line in lines], widths)[keep],
            np.repeat(line_rows, widths)[keep],
            slots[keep].astype(np.int64),
            values[keep],
            (len(grid), len(self.sensors)),
            self._duplicates,
        )
        if reader.step is None:
            times = Times(grid, reader.kind)
            labels = [lines[i].label for i in np.unique(line_rows, return_index=True)[1]]
        else:
            times = Times(grid * reader.step, reader.kind)
            # With the next bin among them, a lone bin is written as precisely as the others.
            labels = Times(np.append(grid, grid[-1] + 1) * reader.step, reader.kind).labels()[:-1]
        notice = reader.notice_for(self.sensors)
        header, clock = reader.time_header, times.clock()
        return Readings(header, labels, clock, self.sensors, table, notice, reader.long, times.kind)


def _sender(line: Line, reader: LineReader) -> str:
    return key(line.names[0]) if reader.long else ""
