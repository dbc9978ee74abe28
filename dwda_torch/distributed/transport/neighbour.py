"""One neighbouring rank: its state machine, and the connection that drives it."""

import logging
import math
import threading
import time
from enum import Enum, auto

from .connection import Connection, activity
from .frames import MAIL, SLACK, Frame, FrameKind, FrameQueue
from .handshake import Handshake, Pair
from .outbox import Outbox
from .world import pauses

log = logging.getLogger("dwda_torch.distributed")

# No rank that has finished is started again within so many seconds.
_RESTART = 2.0


class Presence(Enum):
    #: It is sent every round, and waited for.
    UP = auto()
    #: It is sent every round, but not waited for.
    SLOW = auto()
    #: It is sent nothing. If it is only silent its connection is kept, so it can return without
    #: the store.
    DOWN = auto()
    #: As DOWN, but it went on purpose.
    FINISHED = auto()


class Trigger(Enum):
    """Each leads to its first state from the others. docs/reference/architecture.md draws it."""

    #: A frame has come from it.
    HEARD = Presence.UP, Presence.DOWN, Presence.FINISHED
    #: A round has waited `max_wait` for it.
    LATE = Presence.SLOW, Presence.UP
    #: It has been at most a round behind, twice in a row.
    KEPT_PACE = Presence.UP, Presence.SLOW
    #: It has been silent for `timeout`, its connection has ended, or it has reported an error.
    LOST = Presence.DOWN, Presence.UP, Presence.SLOW
    #: It has said that its work is done.
    GOODBYE = Presence.FINISHED, Presence.UP, Presence.SLOW, Presence.DOWN


class Neighbour:
    """Only the stepping thread changes its state. Another one offers it new connections."""

    def __init__(self, handshake: Handshake, limit: float, newest_only: bool) -> None:
        self.rank, self.handshake = handshake.other, handshake
        self.presence = Presence.UP
        self._inboxes = {kind: FrameQueue() for kind in (FrameKind.ROUND, *MAIL)}
        self.inbox, self.follow_ups, self.letters, self.postcards = self._inboxes.values()
        self._outbox = Outbox(newest_only)
        #: Those of ended connections too. One that leaves gloo while Python exits aborts it.
        self._threads: list[threading.Thread] = []
        #: How often it has gone down or finished.
        self.absences = 0
        #: The most bytes that one of its frames may have.
        self.limit = limit
        #: Whether there has ever been a connection.
        self.reached = False
        #: Set when frames to it may have been lost.
        self.broken = False
        #: Positive if this rank has lately worked on without it.
        self.apart = 0
        #: The round of its last frame that was read, and the round that it should have reached.
        self.round = self.expected = 0
        #: The round of the last frame that it was sent.
        self.told = 0
        #: When it was last sent a frame, and when a long one was last seen to be arriving from it.
        self._last_sent, self.last_arriving = time.monotonic(), -math.inf
        self._silence = 0.0
        self._missed_at = -math.inf
        self._on_time = False
        self._connection: Connection | None = None
        self._offer: Pair | None = None
        self._error: Exception | None = None
        self._received = 0
        self._stop = threading.Event()
        self._connector = threading.Thread(target=self._connect, name="dwda-connect", daemon=True)
        self._connector.start()

    @property
    def present(self) -> bool:
        return self.presence in (Presence.UP, Presence.SLOW)

    @property
    def bytes_sent(self) -> int:
        return self._outbox.bytes_sent

    @property
    def frames_received(self) -> int:
        """Over the present connection."""
        return 0 if self._connection is None else self._connection.received

    def on(self, trigger: Trigger, why: str = "") -> None:
        """Make the transition for a trigger. `why` is for the log."""
        was_present, (target, *sources) = self.present, trigger.value
        if self.presence not in sources:
            return
        self.presence = target
        names = self.handshake.rank, self.rank
        if self.present and not was_present:
            log.warning("Rank %d: rank %d is back", *names)
        elif was_present and not self.present:
            level = logging.WARNING if self.presence is Presence.DOWN else logging.INFO
            log.log(level, "Rank %d: rank %d %s; going on without it", *names, why)
            self.apart, self.absences = SLACK, self.absences + 1
            if self._connection is None:
                self._outbox, self.broken = self._outbox.successor(), True
        else:
            log.debug("Rank %d: rank %d is %s", *names, self.presence.name.lower())

    def send(self, frame: Frame) -> None:
        """Queue a frame. If there is no connection yet, it waits for the first."""
        self._last_sent = time.monotonic()
        self._outbox.put(frame)

    def keep_alive(self, timeout: float) -> None:
        if time.monotonic() - self._last_sent > timeout / 4:
            self.send(Frame(FrameKind.HEARTBEAT))

    def refresh(self) -> bool:
        """Turn what the threads have seen into triggers; return whether it has just come back."""
        connection = self._connection
        if error := self._error or (connection and connection.error):
            raise error
        if connection is not None and (connection.ended or self._offer):
            connection.close()
            self._connection, self._outbox, self.broken = None, self._outbox.successor(), True
            trigger = Trigger.GOODBYE if connection.finished else Trigger.LOST
            self.on(trigger, connection.ended or "")
        self._take_offer()
        if self._connection is None or self.frames_received == self._received:
            return False
        self._received, self._silence = self.frames_received, 0.0
        self._missed_at, was_present = -math.inf, self.present
        self.on(Trigger.HEARD)
        return not was_present

    def admit(self, limit: float) -> None:
        self.limit = limit
        if self._connection is not None:
            self._connection.admit(limit)

    def missed(self, now: float, timeout: float) -> float:
        """Note that a round still lacks its frame; return the seconds left until it is lost."""
        if self._connection is not None:
            self._connection.refuse_oversized()
        # A long gap means that this process was the frozen one.
        if now - self._missed_at < timeout / 2:
            self._silence += now - self._missed_at
        self._missed_at = now
        if self._silence > timeout / 16 and self._connection and self._connection.is_arriving():
            self._silence, self.last_arriving = 0.0, now
        if self._silence >= timeout:
            self.on(Trigger.LOST, f"has been silent for {timeout:g} s")
        return timeout - self._silence

    def record_pace(self, on_time: bool) -> None:
        if on_time and self._on_time:
            self.on(Trigger.KEPT_PACE)
        self._on_time = on_time and self.presence is Presence.SLOW

    def say_goodbye(self, failed: bool) -> None:
        self._stop.set()
        if self._connection is None:
            self._take_offer()
        self._outbox.put(Frame(FrameKind.FAILED if failed else FrameKind.FINISHED))

    @property
    def listening(self) -> bool:
        """Whether it has yet to hang up, which it does once it has read a goodbye."""
        return self.present and self._connection is not None and not self._connection.ended

    def close(self, end: float) -> None:
        """Cut the connection, and wait for the threads until the time `end`."""
        self._stop.set()
        if self._connection is not None:
            self._connection.close()
        # Bounded, as a call to a frozen store never returns.
        for thread in (*self._threads, self._connector):
            if thread is not threading.current_thread():
                thread.join(max(end - time.monotonic(), 0))
        self._connection = self._offer = None
        for inbox in (self.inbox, self.follow_ups, self.letters):
            inbox.keep([])
        self._outbox = self._outbox.successor()

    def _take_offer(self) -> None:
        if self._connection is not None or self._offer is None:
            return
        self._connection = Connection(self._offer, self._outbox, self._inboxes, self.limit)
        self._threads = [each for each in self._threads if each.is_alive()]
        self._threads += self._connection.threads
        self._offer, self._received, self.reached = None, 0, True
        if not self.present:  # If each side has given up on the other, one has to speak first.
            self._outbox.put(Frame(FrameKind.HEARTBEAT))

    def _connect(self) -> None:
        wait, paused = pauses(), False
        try:
            while not self._stop.wait(next(wait)):
                connected, finished = self._status()
                if finished and not paused:
                    # The job is likely to be ending, and torch is loud about a store that has.
                    paused = True
                    self._stop.wait(_RESTART)
                # A silent neighbour's host may be gone, and its successor can only ask the store.
                elif not (connected and (self.present or self._offer)):
                    self._offer = self.handshake.attempt(ask=not connected)
                    if self._offer:
                        paused = False
                        activity.set()
        except Exception as error:
            self._error = error
            activity.set()

    def _status(self) -> tuple[bool, bool]:
        """Whether there is a connection, and whether the last one ended with a goodbye."""
        if self._offer:
            return True, False
        if (connection := self._connection) is None:
            return False, self.presence is Presence.FINISHED
        return not connection.ended, connection.finished
