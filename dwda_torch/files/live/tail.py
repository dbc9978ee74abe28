"""The whole lines of a log as they are written: a file that may be rotated, or a stream."""

import os
import queue
import re
import sys
import threading
import time
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

from ..tables.messages import warn

BATCH = 2**19
# How many bytes before the place reached show that a file is still the same.
_MARK = 256
_LONGEST_LINE = 2**24


class Tail:
    """Cuts what `_more` finds into whole lines, and numbers them."""

    def __init__(self, name: str) -> None:
        self.name, self.line, self.rest = name, 1, b""
        #: Whether `read` will give no more, and whether that is only because of `stop`.
        self.ended = self.stopped = False

    def read(self, wait: float) -> tuple[bytes, int]:
        """Some lines and the number of the first. If there are none, wait up to `wait` seconds."""
        more = self._more(wait)  # It may begin a new file.
        data, first = self.rest + more, self.line
        cut = data.rfind(b"\n") + 1
        self.line, self.rest = first + data.count(b"\n"), data[cut:]
        if len(self.rest) > _LONGEST_LINE or (self.line == 1 and self.rest.count(b"\r") > 1):
            raise ValueError(
                f"{self.name}, line {self.line}: no line feed ends it; follow only plain text "
                "with Unix or Windows line ends"
            )
        return data[:cut], first

    def stop(self) -> None:
        """Take no more from the source. What has been taken from a stream is still given out."""
        self.stopped = True

    def at_end(self) -> bool:
        """Whether all is read that has been written so far."""
        return self.ended

    def state_dict(self) -> dict[str, Any] | None:
        """The place reached, if one can go back to it."""
        return None

    def close(self) -> None:
        """Let go of the file."""

    def _more(self, wait: float) -> bytes:
        raise NotImplementedError


def open_tail(path: str, outputs: Collection[str] = ()) -> Tail:
    """Follow a file, a named pipe, or standard input (`-`)."""
    if path == "-" or Path(path).is_fifo() or Path(path).is_char_device():
        return StreamTail(path)
    return FileTail(path, outputs)


class StreamTail(Tail):
    """A thread does the reading, since not every system can wait on a pipe with a timeout."""

    def __init__(self, path: str) -> None:
        super().__init__("standard input" if path == "-" else path)
        self._blocks: queue.Queue[bytes | OSError] = queue.Queue(64)
        threading.Thread(target=self._pump, args=(path,), daemon=True).start()

    def _pump(self, path: str) -> None:
        try:
            # Python cannot exit while a thread waits inside a buffered reader.
            source: Any = sys.stdin.buffer if path == "-" else open(path, "rb")  # noqa: SIM115
            raw = getattr(source, "raw", source)
            while block := raw.read(2**16):
                self._blocks.put(block)
                if self.stopped:
                    return
            self._blocks.put(b"")
        except OSError as error:
            self._blocks.put(error)

    def _more(self, wait: float) -> bytes:
        data = bytearray()
        while len(data) < BATCH and not self.ended:
            try:
                block = self._blocks.get(timeout=0 if data else wait)
            except queue.Empty:
                self.ended = self.stopped and not data
                break
            if isinstance(block, OSError):
                raise block
            data += block
            self.ended = not block
        return bytes(data)


class FileTail(Tail):
    """When the file is replaced or cut short, the rest of the old one is read first."""

    def __init__(self, path: str, outputs: Collection[str] = ()) -> None:
        super().__init__(path)
        self._path, self._outputs = Path(path), {Path(name).resolve() for name in outputs}
        # The file being read, and those that are to follow it.
        self._files: list[IO[bytes]] = [_open(self._path)]
        # Of the whole lines that have been returned: their length, checksum and last bytes.
        self._offset, self._checksum, self._mark = 0, 0, b""
        #: Whether a new file has been begun, and whether the end of the last one was not seen.
        self.rotated = self.lost = False

    def read(self, wait: float) -> tuple[bytes, int]:
        data, first = super().read(wait)
        self._offset += len(data)
        self._checksum = zlib.crc32(data, self._checksum)
        self._mark = (self._mark + data[-_MARK:])[-_MARK:]
        return data, first

    def at_end(self) -> bool:
        size = os.fstat(self._files[0].fileno()).st_size
        return len(self._files) == 1 and size <= self._offset + len(self.rest)

    def state_dict(self) -> dict[str, Any]:
        place = {"offset": self._offset, "line": self.line, "checksum": self._checksum}
        return {**place, "mark": self._mark.hex()}

    def load_state_dict(self, state: dict[str, Any]) -> bool:
        """Go to a saved place. Return whether the file under the log's name still has it."""
        self._offset, self.line, self._checksum = state["offset"], state["line"], state["checksum"]
        self._mark = bytes.fromhex(state["mark"])
        if self._begins_alike(self._files[0]):
            return True
        self._find_the_rest()
        return False

    def close(self) -> None:
        for file in self._files:
            file.close()

    def _more(self, wait: float) -> bytes:
        if self.stopped:
            self.ended = True
            return b""
        if not self._has_mark(self._files[0]):  # It was cut short, perhaps after being copied.
            self._find_the_rest()
        # Look for a successor first: the writer is done with the old file once it has begun it.
        if len(self._files) == 1 and (successor := self._successor()):
            if self._begins_alike(successor):  # The same log, written out afresh.
                self._files.pop().close()
            self._files.append(successor)
        self._files[0].seek(self._offset + len(self.rest))
        if data := self._files[0].read(BATCH):
            return data
        if len(self._files) == 1:
            time.sleep(wait)
            return b""
        self._files.pop(0).close()
        self._begin(lost=False)
        return self._more(wait)

    def _successor(self) -> IO[bytes] | None:
        """Another file under the log's name, once something has been written to it."""
        try:
            status = self._path.stat()
            same = os.path.samestat(status, os.fstat(self._files[0].fileno()))
            return None if same or not status.st_size else _open(self._path)
        except FileNotFoundError:
            return None

    def _find_the_rest(self) -> None:
        """Go on in the file that the log's old contents were moved to, or else from line 1."""
        beside = [
            path
            for path in self._path.parent.iterdir()
            if path.name.startswith(self._path.stem) and path.name != self._path.name
            if path.is_file() and os.access(path, os.R_OK) and path.resolve() not in self._outputs
        ]
        beside.sort(key=lambda path: path.stat().st_mtime_ns)
        for i, path in enumerate(beside):
            with _open(path) as file:
                if not self._begins_alike(file):
                    continue
            # It may have been rotated several times: log.csv.2, then log.csv.1.
            numbered = re.escape(self._path.name) + r"[-._\d]+"
            later = [other for other in beside[i + 1 :] if re.fullmatch(numbered, other.name)]
            self._files[:0] = map(_open, [path, *later])
            return
        self._begin(lost=True)

    def _begin(self, lost: bool) -> None:
        if self.rest:
            warn(f"{self.name}, line {self.line}: the old log ends in mid-line; skipped")
        self._offset, self._checksum, self._mark = 0, 0, b""
        self.line, self.rest, self.rotated, self.lost = 1, b"", True, lost

    def _has_mark(self, file: IO[bytes]) -> bool:
        mark = self._mark + self.rest
        file.seek(self._offset - len(self._mark))
        return file.read(len(mark)) == mark

    def _begins_alike(self, file: IO[bytes]) -> bool:
        if not self._has_mark(file):
            return False
        file.seek(0)
        checksum = 0
        for start in range(0, self._offset, BATCH):
            checksum = zlib.crc32(file.read(min(BATCH, self._offset - start)), checksum)
        return checksum == self._checksum


def _open(path: Path) -> IO[bytes]:
    return open(path, "rb", buffering=0)
