"""Frames over one gloo connection, without ever blocking the caller.

gloo cannot poll, and a wait that expires closes every connection of its group. So each pair of
ranks has groups of its own, two threads do the waiting, and deadlines are left to the caller.

On the wire a frame is a packet of fixed size, with the header and the start of the body; then the
rest of the body and the bulk, if any; and after those a trailer. So each receive has exactly the
size of its message, as gloo needs on macOS and Windows.

gloo never wakes a thread that waits for a message which broke off half way. So the reader waits
for the small one that comes next: the trailer or, after an EARLY frame, the next packet. The
writer has no such way out, and waits for a limited time.
"""

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any

import torch
from torch import Tensor

from .buffers import allocate
from .frames import GOODBYES, HEADER, INLINE, MAIL, PACKET, ROUNDS, Frame, FrameKind, Inboxes
from .handshake import Pair
from .outbox import Outbox
from .watermarks import Watermarks

_FOREVER = timedelta(days=3650)
# Only its expiry ends the wait for a send that broke off. It also cuts off a rank frozen so long.
_SEND_PATIENCE = timedelta(hours=1)
# A tag that nothing is sent with. gloo picks an interface by the remainder, so it must leave none.
_CUT = math.lcm(*range(1, 17))

#: Set whenever anything happens on any connection of this process.
activity = threading.Event()


class Connection:
    """Sends the frames of `outbox` in order, and sorts those that arrive into the inboxes.

    Args:
        limit: The most bytes that a frame may have. A larger one waits for `admit`.

    Attributes:
        received: How many frames have arrived.
        ended: Why the connection has ended, as words about the other rank; None while it lasts.
        finished: Whether the other rank ended it because its work is done.
        error: What went wrong in this process, if that is the reason.
    """

    def __init__(self, pair: Pair, outbox: Outbox, inboxes: Inboxes, limit: float) -> None:
        self.received = 0
        self.ended: str | None = None
        self.finished = False
        self.error: Exception | None = None
        self._pair, self._other = pair, 1 - pair.sending.rank()
        self._outbox, self._inboxes = outbox, inboxes
        self._limit, self._wanted, self._admitted = limit, 0, threading.Condition()
        #: The last EARLY frame, until the one that it belongs to, and its unfinished receive.
        self._early: Frame | None = None
        self._unfinished: list[Any] = []
        self._watermarks = Watermarks([])
        self.threads = [
            threading.Thread(target=self._run, args=(work,), name="dwda-connection", daemon=True)
            for work in (self._read, self._write)
        ]
        for thread in self.threads:
            thread.start()

    def admit(self, limit: float) -> None:
        """Change the limit."""
        if limit != self._limit:
            with self._admitted:
                self._limit = limit
                self._admitted.notify()

    def is_arriving(self) -> bool:
        """Whether more of an unfinished frame has come since the last call."""
        return self._watermarks.advanced()

    def refuse_oversized(self) -> None:
        """End the connection if a frame waits for a higher limit."""
        if (wanted := self._wanted) > self._limit:
            self.close(f"sent a frame of {wanted:,} bytes, far more than its rows take")

    def close(self, why: str = "has lost its connection") -> None:
        """Cut the connection now."""
        with self._admitted:
            if self.ended:
                return
            self.ended = why
            self._admitted.notify()
        self._outbox.close()
        # The group's abort() and shutdown() do not wake a thread that waits; an expired wait does.
        for group in (self._pair.receiving, self._pair.sending):
            with suppress(RuntimeError):
                group.recv([allocate(1)], self._other, _CUT).wait(timedelta(milliseconds=1))
        activity.set()

    def _run(self, work: Callable[[], None]) -> None:
        try:
            while not self.ended:
                work()
        except ConnectionError:
            # After a last word the other side hangs up, which the writer may notice first.
            if work == self._write:
                self.threads[0].join(0.1)
        except Exception as error:
            self.error = error
        finally:
            self.close()

    def _write(self) -> None:
        if (frame := self._outbox.get()) is None:
            return
        body, bulk_size = frame.body or b"", 0 if frame.bulk is None else frame.bulk.numel()
        header = HEADER.pack(
            frame.kind, frame.round, frame.clock, frame.early, len(body), bulk_size
        )
        packet = bytearray(header + body[:INLINE]).ljust(PACKET, b"\0")
        parts = [_tensor(packet), *_rest(frame)]
        _wait(self._start(self._pair.sending.send, parts), _SEND_PATIENCE)

    def _read(self) -> None:
        packet = bytearray(PACKET)
        self._unfinished += self._start(self._pair.receiving.recv, [_tensor(packet)])
        self._finish()
        kind, round, clock, early, size, bulk_size = fields = HEADER.unpack_from(packet)
        if min(fields) < 0 or kind >= len(FrameKind):
            self.close("sent a malformed frame")
        elif kind in GOODBYES:
            self.finished = kind == FrameKind.FINISHED
            self.close("has finished" if self.finished else "has stopped with an error")
        elif size + bulk_size <= self._limit or self._await_admission(size + bulk_size):
            body = packet[HEADER.size : HEADER.size + size].ljust(size, b"\0") or None
            frame = Frame(FrameKind(kind), round, clock, body, self._room(bulk_size), bool(early))
            self._watermarks = Watermarks(rest := _rest(frame))
            self._unfinished = self._start(self._pair.receiving.recv, rest)
            self._deliver(frame)

    def _finish(self) -> None:
        _wait(self._unfinished)
        self._unfinished, self._watermarks = [], Watermarks([])

    def _await_admission(self, size: int) -> bool:
        with self._admitted:
            self._wanted = size
            activity.set()
            self._admitted.wait_for(lambda: self.ended or size <= self._limit)
            self._wanted = 0
        return not self.ended

    def _room(self, size: int) -> Tensor | None:
        if not size:
            return None
        # Ranks in step are at most a round apart, so they never hold more than two bulks.
        self._early = None
        self._inboxes[FrameKind.ROUND].shed(keep=1)
        return allocate(size)

    def _deliver(self, frame: Frame) -> None:
        if frame.kind == FrameKind.EARLY:
            self._early = frame
            return
        self._finish()
        if frame.kind in MAIL:
            self._inboxes[frame.kind].put(frame._replace(bulk=None))
        elif frame.kind in ROUNDS:
            early, self._early = self._early, None
            if frame.early and early:
                frame = frame._replace(bulk=early.bulk)
            if frame.early and frame.bulk is None:  # Its bulk gave way in the sender's queue.
                frame = frame._replace(body=None)
            self._inboxes[FrameKind.ROUND].put(frame)
        self.received += 1
        activity.set()

    def _start(self, operation: Callable[..., Any], parts: list[Tensor]) -> list[Any]:
        try:
            return [operation([part], self._other, 0) for part in parts]
        except RuntimeError as error:
            raise ConnectionError from error


def _wait(started: list[Any], patience: timedelta = _FOREVER) -> None:
    try:
        for work in reversed(started):  # If the last has come, so have all before it.
            work.wait(patience)
    except RuntimeError as error:
        raise ConnectionError from error


def _rest(frame: Frame) -> list[Tensor]:
    """What follows a frame's packet."""
    parts = [_tensor(frame.body, INLINE)] if frame.body and len(frame.body) > INLINE else []
    parts += [] if frame.bulk is None else [frame.bulk]
    return [*parts, _tensor(bytearray(1))] if parts and frame.kind != FrameKind.EARLY else parts


def _tensor(data: bytearray, start: int = 0) -> Tensor:
    return torch.frombuffer(data, dtype=torch.uint8, offset=start)
