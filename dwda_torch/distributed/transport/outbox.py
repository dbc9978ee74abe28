"""The frames that wait for one link."""

import threading

from torch import Tensor

from .frames import GOODBYES, MAIL, ROUNDS, Frame, FrameKind, FrameQueue, wire_size


class Outbox(FrameQueue):
    """Sends a bulk once, though it is put in twice: early, and with its round's frame.

    Args:
        newest_only: Whether a message replaces those that have not begun to leave.

    Attributes:
        bytes_sent: The size of the frames that have left or are leaving, but for a goodbye.
    """

    def __init__(self, newest_only: bool = False, bytes_sent: int = 0) -> None:
        super().__init__()
        self.bytes_sent, self._newest_only = bytes_sent, newest_only
        self._early: Tensor | None = None
        self._changed, self._closed = threading.Condition(self._lock), False

    def successor(self) -> "Outbox":
        """An empty one, for the next connection."""
        return Outbox(self._newest_only, self.bytes_sent)

    def put(self, frame: Frame) -> None:
        with self._lock:
            if frame.kind == FrameKind.HEARTBEAT and self._frames:
                return  # Behind a long frame they would pile up, and push out those that matter.
            if frame.kind not in (FrameKind.HEARTBEAT, *MAIL):
                frame = self._without_early_bulk(frame)
            if self._newest_only and frame.kind in ROUNDS:
                self._make_way(frame)
            super().put(frame)
            # In step there are at most this round's, the next one's, and a correction of that.
            self.shed(keep=3)
            self._changed.notify()

    def get(self) -> Frame | None:
        """The oldest frame, as soon as there is one; None once this is closed."""
        with self._lock:
            self._changed.wait_for(lambda: self._frames or self._closed)
            if self._closed:
                return None
            frame = self._frames.popleft()
            self.bytes_sent += 0 if frame.kind in GOODBYES else wire_size(frame)
        return frame

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._changed.notify()

    def _without_early_bulk(self, frame: Frame) -> Frame:
        """Take back an early bulk that still waits, or else leave it out of its round's frame."""
        early, self._early = self._early, frame.bulk if frame.kind == FrameKind.EARLY else None
        if any(queued.kind == FrameKind.EARLY for queued in self._frames):
            self.keep([queued for queued in self._frames if queued.kind != FrameKind.EARLY])
        elif early is not None and frame.bulk is early and frame.kind != FrameKind.EARLY:
            return frame._replace(bulk=None, early=True)
        return frame

    def _make_way(self, new: Frame) -> None:
        kept, replaced = [], set()
        for frame in self._frames:
            if frame.kind == FrameKind.FOLLOW_UP and frame.round in replaced:
                continue
            # A frame whose bulk has left already is as good as sent.
            if frame.kind in ROUNDS and not frame.early and (new.body or not frame.body):
                replaced.add(frame.round)
                if frame.kind in (FrameKind.ROUND, new.kind):
                    continue
                frame = frame._replace(body=None, bulk=None)  # Its kind is still news.
            kept.append(frame)
        self.keep(kept)
