"""Small messages between neighbours that belong to no round, and that nobody waits for."""

from collections.abc import Iterator
from enum import IntEnum

from .rounds.synchronizer import Synchronizer
from .transport.frames import Frame, FrameKind


class Topic(IntEnum):
    #: A digest of the parameters before the first step.
    START = 0
    #: A sketch of the parameters, for the logger.
    SKETCH = 1


def send(links: Synchronizer, topic: Topic, body: bytearray) -> None:
    """It arrives before this rank's message of the next round."""
    for other in links.neighbours.values():
        if other.present:
            other.send(Frame(FrameKind.POSTCARD, clock=topic, body=body))


def read(links: Synchronizer, topic: Topic) -> Iterator[tuple[int, bytearray]]:
    """Each neighbour's last few, with its rank."""
    for rank, other in sorted(links.neighbours.items()):
        yield from ((rank, f.body) for f in other.postcards.peek() if f.clock == topic and f.body)
