"""Keeping rounds in step with the neighbouring ranks.

In every round a rank sends each neighbour one frame, with a message or without, and waits for one
of the same or a later round. So it only ever waits for a rank that is behind it, and waits cannot
form a cycle, whatever graphs the ranks were given. While it waits it sends heartbeats, so only the
rank at the end of a chain of waits is silent, and only that one is given up on.
"""

import math
import time
from collections.abc import Callable, Collection, Iterable
from typing import ClassVar

from ..transport import buffers
from ..transport.connection import activity
from ..transport.frames import SLACK, Frame, FrameKind, Payload
from ..transport.neighbour import Neighbour, Presence, Trigger, log
from ..transport.rendezvous import Rendezvous, require_reached
from ..transport.world import Patience, poll
from .claims import Claims
from .delivery import Delivery

#: The seconds that closing gives a goodbye after an error, and then the threads.
_LINGER = 1.0


class Synchronizer:
    """One optimizer's neighbours.

    Args:
        screens: Whether a neighbour may lie. A claim then counts only if most neighbours make it.
    """

    _open: ClassVar[list["Synchronizer"]] = []
    _clock: ClassVar[int] = 0

    def __init__(self, patience: Patience, screens: bool) -> None:
        self.neighbours: dict[int, Neighbour] = {}
        self.closed = False
        self._timeout, self._max_wait, self._screens = patience.timeout, patience.max_wait, screens
        self._claims = Claims(self.neighbours, screens)
        self._waiting = self._started = False
        self.reset(0)

    def start(self, rendezvous: Rendezvous, ranks: Collection[int]) -> None:
        self._rendezvous, self._started = rendezvous, True
        self._open.append(self)
        try:
            rendezvous.start(ranks, self.neighbours)
        except BaseException:
            self.close(failed=True)
            raise

    def reset(self, round: int) -> None:
        """Go on from this round, with a state that may be out of date."""
        #: The last round that the neighbours were sent.
        self.round, self._first = round, True
        for other in self.neighbours.values():
            other.round = other.expected = other.told = round

    def present(self, ranks: Iterable[int]) -> set[int]:
        """Add any new ones of these ranks, and return all neighbours that are not down."""
        for rank in ranks:
            if rank not in self.neighbours:
                self.neighbours[rank] = self._rendezvous.neighbour(rank)
        for other in self.neighbours.values():
            if other.refresh():
                other.expected = self.round
        return {other.rank for other in self._present()}

    def send_again(self, payloads: dict[int, Payload]) -> None:
        """Replace the last round's payloads, for neighbours that go on with the latest."""
        self._send(FrameKind.ROUND, payloads)

    def trade(self, payloads: dict[int, Payload], limit: Callable[[int], float]) -> Delivery:
        """Run the next round: send these payloads, and collect the neighbours'.

        Args:
            limit: The most bytes that a frame from each rank may have.
        """
        Synchronizer._clock += 1
        self._limit, self.round = limit, self.round + 1
        if self._in_a_hurry:
            newest = self._claims.newest_round()  # First, or a REJOIN could come in between.
            if not self._claims.far_ahead(self.round, FrameKind.REJOIN):
                self.round = max(self.round, newest)
        self._send(FrameKind.ROUND, payloads)
        delivery = Delivery(self.round, self.round)
        self._await(lambda: self._collect(delivery))
        self._finish(delivery)
        return delivery

    def follow_up(
        self, round: int, bodies: dict[int, bytearray], wanted: dict[int, int]
    ) -> dict[int, bytearray]:
        """Send the second message of a round, and collect those of the `wanted` ranks' rounds."""
        for other in self._present():
            if other.rank in bodies:
                other.send(Frame(FrameKind.FOLLOW_UP, round, body=bodies[other.rank]))
        found: dict[int, bytearray] = {}

        def behind() -> list[Neighbour]:
            late = []
            for rank in wanted.keys() - found.keys():
                other = self.neighbours[rank]
                gone_on = bool(other.inbox)  # Look here first: its follow-up came before.
                frame = other.follow_ups.take(wanted[rank])
                if frame is not None and frame.body is not None:
                    found[rank] = frame.body
                elif wanted[rank] == self.round and not gone_on:
                    late.append(other)
            return late

        self._await(behind)
        return found

    def stand_by(self, resting: Collection[int]) -> None:
        """Keep all links alive outside a round, and answer the rounds of ranks that still step.

        Args:
            resting: The neighbours that are known to have stopped stepping too.
        """
        for each in list(self._open):
            each._welcome()
            for other in each._present():
                if other.rank not in resting and other.inbox.newest() > other.told:
                    each.round = max(each.round, other.inbox.newest())
                    each._send_to(other, FrameKind.ROUND)
                other.keep_alive(each._timeout)

    def close(self, failed: bool = False) -> None:
        """Deliver what is still on its way, and disconnect. After an error, do not wait long."""
        if self.closed:
            return
        self.closed = True
        if self in self._open:
            self._open.remove(self)
        others = self.neighbours.values()
        try:
            for other in others:
                other.say_goodbye(failed)
            self._await_hang_ups(hurry=failed or self._waiting)
        finally:
            end = time.monotonic() + _LINGER
            for other in others:
                other.close(end)
            buffers.release()

    @property
    def joined_late(self) -> bool:
        """Whether the other ranks were running when this one started."""
        return self._started and self._rendezvous.joined_late

    @property
    def has_traded(self) -> bool:
        """Whether a round has run since the start or the last `reset`."""
        return not self._first

    @property
    def _in_a_hurry(self) -> bool:
        """Whether `max_wait` applies. The first round has no earlier rows to go on with."""
        return self._max_wait is not None and not self._first

    def _present(self) -> list[Neighbour]:
        return [other for other in self.neighbours.values() if other.present]

    def _send(self, kind: FrameKind, payloads: dict[int, Payload]) -> None:
        for other in self._present():
            self._send_to(other, kind, payloads.get(other.rank, (None, None)))

    def _send_to(self, other: Neighbour, kind: FrameKind, payload: Payload = (None, None)) -> None:
        if kind == FrameKind.ROUND and other.round < other.expected - SLACK:
            kind = FrameKind.REJOIN
        other.told = self.round
        other.send(Frame(kind, self.round, self._clock, *payload))

    def _welcome(self) -> None:
        """Tell the neighbours that have just come back which round it is."""
        for other in self.neighbours.values():
            if other.refresh():
                other.expected = self.round
                self._send_to(other, FrameKind.ROUND)

    def _await(self, behind: Callable[[], list[Neighbour]]) -> None:
        """Wait until none of the neighbours that are behind is up."""
        # Heartbeats vouch for a wait of `timeout` somewhere else. A liar's would never end.
        most = 2 * self._timeout if self._screens else math.inf
        if self._in_a_hurry and self._max_wait is not None:
            most = min(most, self._max_wait)
        start, self._waiting = time.monotonic(), True
        while True:
            activity.clear()
            for other in self.neighbours.values():
                other.admit(self._limit(other.rank))
            self._welcome()
            late, now = [other for other in behind() if other.present], time.monotonic()
            left = [start + most - now, *(other.missed(now, self._timeout) for other in late)]
            if left[0] <= 0:
                for other in late:
                    other.on(Trigger.LATE)
            if not any(other.presence is Presence.UP for other in late):
                break
            self._serve(now - max(start, *(other.last_arriving for other in late)))
            activity.wait(min(*left, self._timeout / 8))
        self._waiting = False  # An interrupt leaves it set, so that closing does not wait again.

    def _await_hang_ups(self, hurry: bool) -> None:
        """A goodbye may queue behind rows on a slow link. Who waits for those sends heartbeats."""
        others, heard = self.neighbours.values(), -1
        patience = min(_LINGER, self._timeout) if hurry else self._timeout
        while heard != (heard := sum(other.frames_received for other in others)):
            gone = poll(lambda: not any(o.listening for o in others), time.monotonic() + patience)
            if gone or hurry or self._screens:
                return

    def _collect(self, delivery: Delivery) -> list[Neighbour]:
        """Read the frames of earlier rounds, and return the neighbours that are still behind."""
        newest = self._claims.newest_round()
        if newest > self.round + SLACK and (
            not self._in_a_hurry or self._claims.far_ahead(self.round, FrameKind.REJOIN)
        ):
            self._jump(newest, delivery)
        behind = []
        for other in self.neighbours.values():
            for frame in other.inbox.take_before(self.round):
                self._read(other, frame, delivery)
            if other.inbox.newest() < self.round:
                behind.append(other)
        return behind

    def _jump(self, round: int, delivery: Delivery) -> None:
        merged = self._claims.far_ahead(self.round, FrameKind.MERGED) or self._claims.agreed(
            lambda other: other.apart > 0 and other.inbox.newest() > self.round + SLACK
        )
        log.info("Rank %d jumps to round %d", self._rendezvous.world.rank, round)
        self.round = delivery.round = round
        if not merged:
            delivery.missed = True
            for other in self.neighbours.values():  # Those that were with it are as out of date.
                other.expected = round
        self._send(FrameKind.MERGED if merged else FrameKind.ROUND, {})

    def _read(self, other: Neighbour, frame: Frame, delivery: Delivery) -> None:
        other.round, other.expected = frame.round, max(other.expected, frame.round)
        if frame.round >= other.expected - SLACK:
            other.apart = max(other.apart - 1, 0)
        if frame.body is not None:
            delivery.arrivals.append((other.rank, frame))

    def _finish(self, delivery: Delivery) -> None:
        clocks = {}
        for other in self.neighbours.values():
            if frame := other.inbox.take(self.round):
                self._read(other, frame, delivery)
                clocks[other.rank] = frame.clock
            if frame or other.inbox.newest() > self.round:
                delivery.answered.add(other.rank)
            other.record_pace(other.rank in delivery.answered or other.round >= self.round - 1)
            # A slow rank may lag by any number of rounds, as long as it does not go backwards.
            due = self.round if self._max_wait is None else other.expected
            delivery.oldest[other.rank] = due - SLACK
            if other.broken:
                other.broken = False
                delivery.broken.add(other.rank)
        delivery.present = {other.rank for other in self._present()}
        # Without a graph at the start, the first neighbours come only now.
        if not delivery.present and any(o.handshake.failure for o in self.neighbours.values()):
            require_reached(self.neighbours.values())
        agreed = self._claims.agreed(lambda other: clocks.get(other.rank, 0))
        Synchronizer._clock, self._first = max(self._clock, agreed), False

    def _serve(self, waited: float) -> None:
        """See to it that nobody gives up on this process, or waits for it, while it waits."""
        for each in list(self._open):
            if each is not self:
                each._welcome()
            # Waits in different optimizers can form a cycle, so those heartbeats have an end.
            if each is self or waited < 2 * self._timeout:
                for other in each._present():
                    other.keep_alive(each._timeout)
            if each is not self and each._skipped((self._clock, self._rendezvous.number)):
                each.round += 1
                each._send(FrameKind.ROUND, {})
                Synchronizer._clock += 1

    def _skipped(self, now: tuple[int, int]) -> bool:
        """Whether a neighbour is in a round that came before `now`: one this process skipped."""

        def in_it(other: Neighbour) -> bool:
            return other.present and any(
                frame.round == self.round + 1 and (frame.clock, self._rendezvous.number) < now
                for frame in other.inbox.peek()
            )

        return bool(self._claims.agreed(in_it))
