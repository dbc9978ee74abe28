"""Small messages between neighbours that belong to no round, and that nobody waits for."""

from enum import IntEnum

from .rounds.synchronizer import Synchronizer
from .transport.frames import Frame, FrameKind


class Topic(IntEnum):
    #: A digest of the parameters before the first step.
    START = 0
    #: A sketch of the parameters, for the logger.
    SKETCH = 1


class Postcards:
    """A postcard arrives before the sender's message of the next round."""

    def __init__(self, synchronizer: Synchronizer) -> None:
        self._neighbours = synchronizer.neighbours

    def send(self, topic: Topic, body: bytearray) -> None:
        for other in self._neighbours.values():
            if other.present:
                other.send(Frame(FrameKind.POSTCARD, clock=topic, body=body))

    def read(self, topic: Topic) -> list[tuple[int, bytearray]]:
        """Each neighbour's last few, with its rank."""
        return [
            (rank, frame.body)
            for rank, other in sorted(self._neighbours.items())
            for frame in other.postcards.peek()
            if frame.clock == topic and frame.body
        ]
