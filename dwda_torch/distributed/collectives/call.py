"""One collective call's letters to and from the neighbouring ranks.

Letters share an optimizer's connections, but not its rounds. So a call needs no store, knows who is
down, and can wait for a neighbour that is still training. Calls are numbered, and so are the steps
within one. A neighbour that drops out stays out until the call ends.
"""

import json
import math
import struct
import time
from collections.abc import Collection
from typing import Any, NamedTuple

from ..rounds.synchronizer import Synchronizer
from ..transport.connection import activity
from ..transport.frames import Frame, FrameKind
from ..transport.neighbour import Neighbour

#: The steps of the letter that says "you are out of this call", and of a call's first one.
_DROPPED, _OPENING = 0, 1
_LENGTH = struct.Struct("<q")


class Letter(NamedTuple):
    #: Anything that JSON holds.
    header: Any
    data: bytes | bytearray | memoryview = b""


class BehindError(Exception):
    """A neighbour is in a later call: this rank was restarted, or has missed some."""

    def __init__(self, number: int) -> None:
        self.number = number


class Call:
    """Calls count from 1."""

    def __init__(self, synchronizer: Synchronizer, number: int, timeout: float) -> None:
        self._synchronizer, self._number, self._timeout = synchronizer, number, timeout
        self._neighbours, self._step = synchronizer.neighbours, _DROPPED
        #: The neighbours that take part, and how often each had been absent when the call began.
        self._members = {r: self._neighbours[r].absences for r in synchronizer.present(())}
        #: Those of them that have written in this call, and so have stopped stepping.
        self._arrived: set[int] = set()
        self._limits = {other: other.limit for other in self._neighbours.values()}

    def __enter__(self) -> "Call":
        for other in self._limits:
            other.admit(math.inf)
        return self

    def __exit__(self, *_: object) -> None:
        for other, limit in self._limits.items():
            other.admit(limit)

    def trade(self, header: Any) -> dict[int, Any]:
        """A step in which all neighbours tell each other something."""
        self.advance()
        self.send(Letter(header), self._members)
        return {rank: letter.header for rank, letter in self.receive(self._members).items()}

    def advance(self) -> None:
        """Begin the next step."""
        self._step += 1

    def send(self, letter: Letter, ranks: Collection[int]) -> None:
        frame = _sealed(self._number, self._step, letter)
        for rank in self._members.keys() & ranks:
            self._neighbours[rank].send(frame)

    def receive(self, ranks: Collection[int]) -> dict[int, Letter]:
        """This step's letter from each of these ranks that does not drop out."""
        ranks = set(ranks)
        letters: dict[int, Letter] = {}
        while True:
            activity.clear()
            self._synchronizer.stand_by(self._arrived)
            self._turn_away()
            pause = self._timeout / 8
            for rank in sorted((ranks & self._members.keys()) - letters.keys()):
                other = self._neighbours[rank]
                pause = min(pause, other.missed(time.monotonic(), self._timeout))
                if (frame := self._next(other)) is not None and frame.clock == self._step:
                    letters[rank] = _opened(frame)
                    self._arrived.add(rank)
                elif frame is not None or other.absences != self._members[rank]:
                    self._drop(other)
            if ranks & self._members.keys() <= letters.keys():
                return dict(sorted(letters.items()))
            activity.wait(pause)

    def _next(self, other: Neighbour) -> Frame | None:
        """Its next letter of this call."""
        while other.letters:
            frame = other.letters.peek()[0]
            if frame.round > self._number and frame.clock == _OPENING:
                raise BehindError(frame.round)
            other.letters.take(frame.round)
            if frame.round == self._number:
                return frame
        return None

    def _drop(self, other: Neighbour) -> None:
        self._members.pop(other.rank, None)
        self._arrived.discard(other.rank)
        if other.frames_received:  # Without a connection, its successor would get this.
            other.send(_sealed(self._number, _DROPPED, Letter(None)))

    def _turn_away(self) -> None:
        """A latecomer must not wait for this rank, as others may be waiting for the latecomer."""
        for rank in self._neighbours.keys() - self._members.keys():
            other = self._neighbours[rank]
            unread = other.letters.take_before(self._number + 1)
            if any(frame.clock == _OPENING for frame in unread):
                self._drop(other)


def is_calling(other: Neighbour) -> bool:
    """Whether a neighbour waits for this rank to join a call."""
    return bool(other.letters) and other.letters.peek()[-1].clock == _OPENING


def _sealed(number: int, step: int, letter: Letter) -> Frame:
    header = json.dumps(letter.header).encode()
    body = bytearray(_LENGTH.pack(len(header)) + header)
    body += letter.data
    return Frame(FrameKind.LETTER, number, step, body)


def _opened(frame: Frame) -> Letter:
    body = memoryview(frame.body or b"")
    end = _LENGTH.size + _LENGTH.unpack_from(body)[0]
    return Letter(json.loads(bytes(body[_LENGTH.size : end])), body[end:])
