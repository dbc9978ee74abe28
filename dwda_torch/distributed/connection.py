"""Frames over one gloo connection, without ever blocking the caller.

gloo cannot poll, and a wait that expires closes every connection of its group. So each pair of
ranks has a group of its own, two threads do the waiting, and deadlines are left to the caller.

On the wire a frame is a packet of fixed size, with the header and the start of the body; then the
rest of the body and the bulk, if any; and after those a trailer. So each receive has exactly the
size of its message, as gloo needs on macOS and Windows.
"""

import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any

import torch
from torch import Tensor

from .buffers import allocate
from .frames import Frame, FrameQueue, Kind
from .handshake import Pair

PACKET = 256
#: The kind, the round, the clock, and the sizes of the body and the bulk.
HEADER = struct.Struct("<i4x4q")
_INLINE = PACKET - HEADER.size
#: In place of a bulk's size: it is the one that was sent early.
_SENT_EARLY = -1
_FOREVER = timedelta(days=3650)

#: Set whenever anything happens on any connection of this process.
activity = threading.Event()


class Connection:
    """Sends the frames of `outbox` in order, and sorts those that arrive into the two inboxes.

    Args:
        limit: The most bytes that a frame may have. A larger one waits for `admit`.

    Attributes:
        received: How many frames have arrived.
        ended: Why the connection has ended, as words about the other rank; None while it lasts.
        finished: Whether the other rank ended it because its work is done.
        error: What went wrong in this process, if that is the reason.
    """

    def __init__(
        self,
        pair: Pair,
        outbox: FrameQueue,
        inbox: FrameQueue,
        follow_ups: FrameQueue,
        limit: float,
    ) -> None:
        self.received = 0
        self.ended: str | None = None
        self.finished = False
        self.error: Exception | None = None
        self._pair, self._other = pair, 1 - pair.group.rank()
        self._outbox, self._inbox, self._follow_ups = outbox, inbox, follow_ups
        self._limit, self._wanted, self._admitted = limit, 0, threading.Condition()
        # The last bulk sent early, in each direction, until the frame that it belongs to.
        self._early_out: Tensor | None = None
        self._early_in: Tensor | None = None
        self._threads = [
            threading.Thread(target=self._run, args=(work,), name="dwda-connection", daemon=True)
            for work in (self._read, self._write)
        ]
        for thread in self._threads:
            thread.start()

    def admit(self, limit: float) -> None:
        """Change the limit."""
        if limit != self._limit:
            with self._admitted:
                self._limit = limit
                self._admitted.notify()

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
        self._outbox.put(Frame(Kind.HEARTBEAT))  # It wakes the writer.
        # The group's abort() and shutdown() do not wake a thread that waits; an expired wait does.
        with suppress(RuntimeError):
            self._pair.group.recv([allocate(1)], self._other, 1).wait(timedelta(milliseconds=1))
        activity.set()

    def join(self, end: float) -> None:
        """Wait for the threads of a closed connection, at most until the time `end`."""
        for thread in self._threads:
            if thread is not threading.current_thread():
                thread.join(max(end - time.monotonic(), 0))

    def _run(self, work: Callable[[], None]) -> None:
        try:
            while not self.ended:
                work()
        except ConnectionError:
            # After a last word the other side hangs up, which the writer may notice first.
            if work == self._write:
                self._threads[0].join(0.1)
        except Exception as error:
            self.error = error
        finally:
            self.close()

    def _write(self) -> None:
        frame = self._outbox.get()
        body, bulk = frame.body, frame.bulk
        size, bulk_size = (0 if part is None else len(part) for part in (body, bulk))
        if bulk is not None and bulk is self._early_out:
            bulk, bulk_size = None, _SENT_EARLY
        if frame.kind != Kind.HEARTBEAT:
            self._early_out = bulk if frame.kind == Kind.EARLY else None
        packet = bytearray(PACKET)
        HEADER.pack_into(packet, 0, frame.kind, frame.round, frame.clock, size, bulk_size)
        if body is not None:
            packet[HEADER.size : HEADER.size + min(size, _INLINE)] = body.numpy()[:_INLINE].data
        self._move(self._pair.group.send, [_tensor(packet), *_rest(body, bulk)])

    def _read(self) -> None:
        packet = bytearray(PACKET)
        self._move(self._pair.group.recv, [_tensor(packet)])
        kind, round, clock, size, bulk_size = HEADER.unpack_from(packet)
        if not 0 <= kind < len(Kind) or min(round, clock, size, bulk_size - _SENT_EARLY) < 0:
            self.close("sent a malformed frame")
        elif kind in (Kind.FINISHED, Kind.FAILED):
            self.finished = kind == Kind.FINISHED
            self.close("has finished" if self.finished else "has stopped with an error")
        else:
            self._await_admission(size + max(bulk_size, 0))
            body, bulk = self._payload(packet, size, bulk_size)
            self._deliver(Frame(Kind(kind), round, clock, body, bulk))

    def _await_admission(self, size: int) -> None:
        with self._admitted:
            self._wanted = size
            if size > self._limit:
                activity.set()
            self._admitted.wait_for(lambda: self.ended or size <= self._limit)
            self._wanted = 0
        if self.ended:
            raise ConnectionError

    def _payload(
        self, packet: bytearray, size: int, bulk_size: int
    ) -> tuple[Tensor | None, Tensor | None]:
        body = bulk = None
        if size:
            body = allocate(size)
            body.numpy()[:_INLINE] = memoryview(packet)[HEADER.size : HEADER.size + size]
        if bulk_size > 0:
            # Ranks in step are at most a round apart, so they never hold more than two bulks.
            self._early_in = None
            self._inbox.shed(keep=1)
            bulk = allocate(bulk_size)
        self._move(self._pair.group.recv, _rest(body, bulk))
        if bulk_size != _SENT_EARLY:
            return body, bulk
        return (None, None) if self._early_in is None else (body, self._early_in)

    def _deliver(self, frame: Frame) -> None:
        self.received += 1
        if frame.kind == Kind.EARLY:
            self._early_in = frame.bulk
            return
        if frame.kind == Kind.FOLLOW_UP:
            self._follow_ups.put(frame._replace(bulk=None))
        elif frame.kind != Kind.HEARTBEAT:
            self._early_in = None
            self._inbox.put(frame)
        activity.set()

    def _move(self, operation: Callable[..., Any], parts: list[Tensor]) -> None:
        """Send or receive these tensors, in order."""
        try:
            started = [operation([part], self._other, 0) for part in parts]
            # gloo never wakes a thread that waits for a message which broke off half way. So wait
            # for the trailer first: if that has come, so has all before it.
            for work in reversed(started):
                work.wait(_FOREVER)
        except RuntimeError as error:
            raise ConnectionError from error


def wire_size(frame: Frame) -> int:
    """The bytes that a frame takes, if its bulk has not been sent early."""
    rest = 0 if frame.body is None else max(len(frame.body) - _INLINE, 0)
    rest += 0 if frame.bulk is None else len(frame.bulk)
    return PACKET + rest + (rest > 0)


def _rest(body: Tensor | None, bulk: Tensor | None) -> list[Tensor]:
    """What follows a frame's packet."""
    parts = [body[_INLINE:]] if body is not None and len(body) > _INLINE else []
    parts += [] if bulk is None else [bulk]
    return [*parts, _tensor(bytearray(1))] if parts else []


def _tensor(data: bytearray) -> Tensor:
    return torch.frombuffer(data, dtype=torch.uint8)
