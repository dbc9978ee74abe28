"""The lines of a growing log as readings, with the guesses of its first lines held fixed."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from ..tables.messages import LineError, warn
from ..tables.table import NoRows
from .lines import LineReader, LogLine, NewHeader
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
    """Parses what a `Tail` reads. A bad line is skipped, and a new header starts a new reader."""

    def __init__(self, tail: Tail, options: dict[str, Any]) -> None:
        self.tail, self.options, self.skipped = tail, options, Skipped()
        #: None until the log has a row.
        self.reader: LineReader | None = None
        # The lines that the reader was made from, and a header that no row has followed yet.
        self._head = self._header = b""
        self._latest: float | None = None
        self._failed = False

    def read(self, wait: float) -> list[LogLine]:
        """The new lines. If there are none, wait up to `wait` seconds."""
        data, first = self.tail.read(wait)
        lines: list[LogLine] = []
        reader = None if self._header else self.reader
        while data or (self._failed and self.tail.ended):
            data, first = self._header + data, first - self._header.count(b"\n")
            if not (reader := reader or self._guess(data, first)):
                break
            try:
                for line in self._parse(reader, data.split(b"\n")[:-1], first):
                    lines.append(line)
                break
            except NewHeader as header:
                data = data.split(b"\n", header.line - first)[-1]
                first, reader = header.line, None
        return lines

    def state_dict(self) -> dict[str, Any]:
        texts = {"head": self._head.decode("latin-1"), "header": self._header.decode("latin-1")}
        return {**texts, "latest": self._latest}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._head, self._header = (state[name].encode("latin-1") for name in ("head", "header"))
        self.reader = LineReader(self.tail.name, self._head, **self.options)
        self._latest = state["latest"]

    def _guess(self, data: bytes, first: int) -> LineReader | None:
        """A reader for the table that begins here, unless it takes more lines to tell."""
        head = data[: data.find(b"\n", _HEAD) + 1 or len(data)]
        try:
            reader = LineReader(self.tail.name, head, **self.options)
        except NoRows:
            if head != data:
                raise
            self._header = data
            return None
        except ValueError as error:
            # A device may start with chatter, which only further lines tell from its table.
            waits = isinstance(self.tail, StreamTail) and not self.tail.ended
            if not waits or data.count(b"\n") >= _PATIENCE:
                raise
            if not self._failed:
                warn(f"{error}; waiting for more lines")
            self._header, self._failed = data, True
            return None
        if self.reader and (reader.grid, reader.long) != (self.reader.grid, self.reader.long):
            raise ValueError(
                f"{self.tail.name}, line {first}: another kind of table begins; follow it anew"
            )
        self.reader, self._head, self._header, self._failed = reader, head, b"", False
        return reader

    def _parse(self, reader: LineReader, text: list[bytes], first: int) -> Iterator[LogLine]:
        if not text:
            return
        data = b"\n".join([*text, b""])
        try:
            found = reader.read(data, first, after=self._latest)
        except LineError as error:
            bad = min(max(error.line - first, 0), len(text) - 1)
            yield from self._parse(reader, text[:bad], first)
            if isinstance(error, NewHeader):
                raise
            self.skipped.add("bad", str(error))
            half = (bad + 1 + len(text)) // 2  # so that many bad lines take no quadratic time
            yield from self._parse(reader, text[bad + 1 : half], first + bad + 1)
            yield from self._parse(reader, text[half:], first + half)
            return
        dateless = reader.grid.kind == "time of day" and isinstance(self.tail, StreamTail)
        if dateless and found and (found[0].number, found[0].label) == reader.opening:
            found = reader.read(data, first)  # The stream starts over, on its first day.
        self._latest = found[-1].tick if found else self._latest
        yield from found
