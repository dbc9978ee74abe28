"""What travels between two ranks, and the queues where it waits."""

import struct
import threading
from collections import deque
from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

#: The rounds by which ranks may differ and still count as being in step.
SLACK = 8
#: A frame starts with a packet of this size, which has the header and the start of the body.
PACKET = 256
#: A frame's kind, round, clock and `early`, and the sizes of its body and its bulk.
HEADER = struct.Struct("<6q")
INLINE = PACKET - HEADER.size


class FrameKind(IntEnum):
    #: The sender has reached a round. The body, if there is one, is its message.
    ROUND = 0
    #: The same, to a rank whose state is out of date.
    REJOIN = 1
    #: The same, and the sender jumped there because two parts of a split network met.
    MERGED = 2
    #: The bulk of the next round's frame, sent early.
    EARLY = 3
    #: A round's second message.
    FOLLOW_UP = 4
    #: The sender is alive, and waiting for somebody.
    HEARTBEAT = 5
    FINISHED = 6
    FAILED = 7
    #: Part of no round: `round` is the number of a collective call, and `clock` its step.
    LETTER = 8
    #: Part of no round, and nobody waits for it. `clock` says what it is about.
    POSTCARD = 9


ROUNDS = FrameKind.ROUND, FrameKind.REJOIN, FrameKind.MERGED
GOODBYES = FrameKind.FINISHED, FrameKind.FAILED
#: The kinds that have a queue of their own, and only a body.
MAIL = FrameKind.FOLLOW_UP, FrameKind.LETTER, FrameKind.POSTCARD


class Frame(NamedTuple):
    kind: FrameKind
    round: int = 0
    #: A Lamport clock, which orders the rounds of all the optimizers in a job.
    clock: int = 0
    #: Bytes. Neither may change while the frame is on its way.
    body: bytearray | None = None
    bulk: Tensor | None = None
    #: Whether its bulk is that of the last EARLY frame.
    early: bool = False


#: The body and the bulk of a frame.
Payload = tuple[bytearray | None, Tensor | None]


def wire_size(frame: Frame) -> int:
    """The bytes that a frame takes."""
    rest = max(len(frame.body or b"") - INLINE, 0)
    rest += 0 if frame.bulk is None else frame.bulk.numel()
    return PACKET + rest + (rest > 0 and frame.kind != FrameKind.EARLY)


class FrameQueue:
    """A queue between threads whose memory is bounded: the oldest frames give way."""

    def __init__(self) -> None:
        self._frames: deque[Frame] = deque(maxlen=4 * SLACK)
        self._lock = threading.RLock()

    def __bool__(self) -> bool:
        return bool(self._frames)

    def put(self, frame: Frame) -> None:
        with self._lock:
            self._frames.append(frame)

    def keep(self, frames: list[Frame]) -> None:
        """Hold these frames, and no others."""
        with self._lock:
            self._frames = deque(frames, self._frames.maxlen)

    def peek(self) -> list[Frame]:
        with self._lock:
            return list(self._frames)

    def newest(self) -> int:
        """The highest round of any frame; zero if there is none."""
        with self._lock:
            return max([frame.round for frame in self._frames], default=0)

    def take_before(self, round: int) -> list[Frame]:
        """The frames up to the first of this round or a later one."""
        taken = []
        with self._lock:
            while self._frames and self._frames[0].round < round:
                taken.append(self._frames.popleft())
        return taken

    def take(self, round: int) -> Frame | None:
        """The first frame of this round, if there is one. Those before it are dropped."""
        with self._lock:
            for place, frame in enumerate(self._frames):
                if frame.round == round:
                    for _ in range(place + 1):
                        self._frames.popleft()
                    return frame
        return None

    def shed(self, keep: int) -> None:
        """Of the frames with a bulk, all but the newest `keep` lose their message."""
        with self._lock:
            heavy = [place for place, frame in enumerate(self._frames) if frame.bulk is not None]
            for place in heavy[:-keep]:
                self._frames[place] = self._frames[place]._replace(body=None, bulk=None)


#: One for each kind of `MAIL`, and under ROUND one for all of `ROUNDS`.
Inboxes = dict[FrameKind, FrameQueue]
