"""The stretches of time that a followed log has covered."""

import zlib
from dataclasses import dataclass, field
from itertools import pairwise

from .lines import LogLine

#: A step this many times those before it is a leap.
LEAP = 10
#: This many times in a row show that the clock has gone back, and that these are no late lines.
RETURN = 10
_MOST_SPANS = 16


@dataclass
class Coverage:
    """Tells a line that comes again from one whose time no row has had.

    Attributes:
        spans: The first and last place of each stretch. A leap begins a new one.
        step: The last step between places.
        left: The latest spans that the clock has gone back from.
        opening: Checksums of the lines at the first few ticks since it last did so.
    """

    spans: list[list[float]] = field(default_factory=list)
    step: float = 0
    left: list[list[float]] = field(default_factory=list)
    opening: dict[float, list[int]] = field(default_factory=dict)

    def add(self, place: float) -> None:
        """Move on to a place, or go back to it."""
        spans = self.spans
        if spans and place < spans[-1][1]:
            self.opening = {}
        while spans and spans[-1][0] > place:
            self.left = [spans.pop(), *self.left][:_MOST_SPANS]
        step = place - spans[-1][1] if spans else 0
        if spans and step <= LEAP * self.step:
            spans[-1][1] = place
        else:
            spans.append([place, place])
        self.step = step if step > 0 else self.step
        if len(spans) > _MOST_SPANS:
            gaps = [later[0] - earlier[1] for earlier, later in pairwise(spans)]
            least = gaps.index(min(gaps))
            spans[least][1] = spans.pop(least + 1)[1]

    def note(self, line: LogLine) -> None:
        self.add(line.place)
        if line.tick in self.opening or len(self.opening) < 2 * RETURN:
            self.opening.setdefault(line.tick, []).append(_checksum(line))

    def restarts(self, line: LogLine) -> bool:
        """Whether a line has a time of the opening, but other readings: a board has rebooted."""
        if len(self.opening) < 2 * RETURN:
            return False
        first, second, *_, last = sorted(self.opening)
        early = first - (second - first) <= line.tick < last
        return early and _checksum(line) not in self.opening.get(line.tick, ())

    def passed_over(self, place: float) -> bool:
        """Whether a place lies before all the stretches, or between two."""
        if not self.spans or place >= self.spans[-1][0]:
            return False
        return not _within(place, self.spans)

    def was_left(self, place: float) -> bool:
        return _within(place, self.left)


def _checksum(line: LogLine) -> int:
    return zlib.crc32(repr((line.names, line.values)).encode())


def _within(place: float, spans: list[list[float]]) -> bool:
    return any(first <= place <= last for first, last in spans)
