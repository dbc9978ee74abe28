"""The lines of a growing log as readings, with the guesses of its first lines held fixed."""

from collections import Counter
from itertools import pairwise
from typing import Any

from ..tables.messages import LineError, warn
from ..tables.table import NoRows
from .lines import Line, LineReader, NewHeader
from .tail import StreamTail, Tail

_HEAD, _MOST_WARNINGS = 2**17, 5
# After this many lines of a stream, a table that cannot be read is given up.
_PATIENCE = 20


class Skipped:
    """Counts the lines that are left out, and warns of the first few in each batch."""

    def __init__(self) -> None:
        self.totals: Counter[str] = Counter()
        self._batch: Counter[str] = Counter()

    def add(self, cause: str, message: str) -> None:
        self.totals[cause] += 1
        self._batch[cause] += 1
        if self._batch[cause] <= _MOST_WARNINGS:
            warn(f"skipped {message}")

    def end_batch(self) -> None:
        for cause, count in self._batch.items():
            if count > _MOST_WARNINGS:
                warn(f"skipped {count - _MOST_WARNINGS:,} more {cause} lines")
        self._batch.clear()


class Feed:
    """Parses what a `Tail` reads. A bad line is skipped, and a new header starts a new reader.

    Args:
        options: Those of `read_readings`.
    """

    def __init__(self, tail: Tail, options: dict[str, Any], skipped: Skipped) -> None:
        self.tail, self._options, self._skipped = tail, options, skipped
        #: None until the log has a row.
        self.reader: LineReader | None = None
        # The lines that the reader was made from, and a header that no row has followed yet.
        self._head = self._header = b""
        self._latest: float | None = None
        self._failed = False

    def read(self, wait: float) -> list[Line]:
        """The new lines. If there are none, wait up to `wait` seconds."""
        data, first = self.tail.read(wait)
        lines: list[Line] = []
        # What is yet to be parsed, the earliest last: text, its first line, and what is wrong.
        stack: list[tuple[bytes, int, LineError | None]] = []
        if data or (self._failed and self.tail.ended):
            stack.append((data, first, None))
        while stack:
            data, first, error = stack.pop()
            if error is not None and not isinstance(error, NewHeader):
                self._skipped.add("bad", str(error))
            elif error is not None or self.reader is None or self._header:
                rest = data + b"".join(text for text, _, _ in reversed(stack))
                stack = self._guess(self._header + rest, first - self._header.count(b"\n"))
            else:
                try:
                    lines += self._parse(self.reader, data, first)
                except LineError as bad:
                    stack += reversed(_around(bad, data, first))
        return lines

    def state_dict(self) -> dict[str, Any]:
        texts = {"head": self._head.decode("latin-1"), "header": self._header.decode("latin-1")}
        return {**texts, "latest": self._latest}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._head, self._header = (state[name].encode("latin-1") for name in ("head", "header"))
        self.reader = LineReader(self.tail.name, self._head, **self._options)
        self._latest = state["latest"]

    def _guess(self, data: bytes, first: int) -> list[tuple[bytes, int, LineError | None]]:
        head = data[: data.find(b"\n", _HEAD) + 1 or len(data)]
        try:
            reader = LineReader(self.tail.name, head, **self._options)
        except NoRows:
            if head != data:
                raise
            self._header = data
            return []
        except ValueError as error:
            # A device may start with chatter, which only further lines tell from its table.
            waits = isinstance(self.tail, StreamTail) and not self.tail.ended
            if not waits or data.count(b"\n") >= _PATIENCE:
                raise
            if not self._failed:
                warn(f"{error}; waiting for more lines")
            self._header, self._failed = data, True
            return []
        if self.reader and (reader.grid, reader.long) != (self.reader.grid, self.reader.long):
            raise ValueError(
                f"{self.tail.name}, line {first}: another kind of table begins; follow it anew"
            )
        self.reader, self._head, self._header = reader, head, b""
        self._failed = False
        return [(data, first, None)]

    def _parse(self, reader: LineReader, data: bytes, first: int) -> list[Line]:
        found = reader.read(data, first, after=self._latest)
        dateless = reader.grid.kind == "time of day" and isinstance(self.tail, StreamTail)
        if dateless and found and (found[0].number, found[0].label) == reader.opening:
            found = reader.read(data, first)  # The stream starts over, on its first day.
        self._latest = found[-1].tick if found else self._latest
        return found


def _around(error: LineError, data: bytes, first: int) -> list[tuple[bytes, int, LineError | None]]:
    """The text in pieces: before the bad line, that line, and the rest in halves."""
    lines = [line + b"\n" for line in data.split(b"\n")[:-1]]
    bad = min(max(error.line - first, 0), len(lines) - 1)
    cuts = [0, bad, bad + 1, (bad + 1 + len(lines)) // 2, len(lines)]
    return [
        (b"".join(lines[start:stop]), first + start, error if start == bad else None)
        for start, stop in pairwise(cuts)
        if start < stop
    ]
