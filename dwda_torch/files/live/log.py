"""A log that is still being written, read a few rows at a time."""

import warnings
from collections.abc import Collection
from contextlib import closing
from typing import Any

from ..tables.messages import warn
from ..times.grid import Readings
from .assembly import Assembly
from .feed import Feed
from .lines import LogLine
from .tail import FileTail, open_tail


class PastChanged(ValueError):
    """The log no longer begins with the rows that a checkpoint was made from."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"the log's past has changed since the checkpoint: {reason}; "
            "restore the log, or remove the checkpoint to start again"
        )


class LiveLog:
    """Gives the rows that `read_readings` would, as far as the log's lines come in time order.

    Args:
        path: A plain-text file, a named pipe, or `-` for standard input.
        options: Those of `read_readings`.
        outputs: Files that may lie beside the log and are no older part of it.
    """

    def __init__(self, path: str, options: dict[str, Any], outputs: Collection[str] = ()) -> None:
        self.tail = open_tail(path, outputs)
        self.feed = Feed(self.tail, options)
        self.skipped, self._assembly = self.feed.skipped, Assembly(self.feed)
        #: Whether `read` has taken in a line since this was last cleared.
        self.moved = False
        # Rows that were read another way, and whether the file is not the checkpoint's.
        self._taken: tuple[Readings, int] | None = None
        self._replaced = False

    def read(self, wait: float) -> Readings | None:
        """The next complete rows, if any. Without a new line, wait up to `wait` seconds."""
        if rows := self._assembly.take():
            return rows
        if lines := self.feed.read(wait):
            if self._taken is not None:
                self._assembly.start_after(*self._taken)
            if isinstance(self.tail, FileTail):
                self._check_file(self.tail, lines[0])
            self._assembly.add(lines)
            self._taken, self.moved = None, True
        self.skipped.end_batch()
        return self._assembly.take()

    def rest(self) -> Readings | None:
        """The next rows, complete or not, for when no more lines will be read."""
        # The last line of a stream that has ended needs no line end.
        if self.tail.rest and self.tail.ended and not self.tail.stopped:
            self.tail.rest += b"\n"
            if rows := self.read(0):
                return rows
        return self._assembly.take(final=True)

    @property
    def waiting(self) -> bool:
        """Whether lines have been read whose row is not complete."""
        return self._assembly.waiting

    def start_after(self, readings: Readings, rows: int) -> None:
        """Pass over the first `rows` of the log, which `read_readings` gave as `readings`."""
        self._taken = readings, rows

    def state_dict(self) -> dict[str, Any]:
        parts: dict[str, Any] = {"tail": self.tail, "feed": self.feed, "assembly": self._assembly}
        return {name: part.state_dict() for name, part in parts.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.feed.load_state_dict(state["feed"])
        self._assembly.load_state_dict(state["assembly"])
        if isinstance(self.tail, FileTail) and state["tail"] is not None:
            self._replaced = not self.tail.load_state_dict(state["tail"])
        else:  # A stream may start over, or go on where it stopped.
            self._assembly.rereading = True

    def close(self) -> None:
        self.tail.close()

    def _check_file(self, tail: FileTail, line: LogLine) -> None:
        """Before new lines are taken in: speak of a rotation, and look ahead for sensors."""
        if tail.rotated:
            if self._replaced and self._assembly.has(line):
                raise PastChanged(
                    f"{tail.name} goes back to {line.label}, but not with the lines it had"
                )
            tail.rotated = self._replaced = False
            doubt = ". The old one was not found, so its last lines may be missed" * tail.lost
            warn(f"{tail.name} was rotated; going on with the new file at {line.label}{doubt}")
        long = self.feed.reader and self.feed.reader.long
        if long and not (self._assembly.sensors or tail.at_end()):
            self._assembly.settle(self._all_sensors())

    def _all_sensors(self) -> list[str]:
        """Those that the file names so far, wherever in it they first report."""
        names: dict[str, None] = {}
        with closing(FileTail(self.tail.name)) as tail, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            feed = Feed(tail, self.feed.options)
            while not tail.at_end():
                names |= dict.fromkeys(line.names[0] for line in feed.read(0))
        return list(names)
