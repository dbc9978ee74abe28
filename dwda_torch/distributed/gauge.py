"""What a rank can tell its logger about its neighbours."""

import numpy as np
import torch
from torch import Tensor

from . import postcards
from .postcards import Topic
from .rounds.synchronizer import Synchronizer
from .transport.neighbour import Presence

#: A distance between sketches is off by about 1 / sqrt(2 * _BINS) of itself.
_BINS = 256


class Gauge:
    """Neighbours swap count sketches of their vectors, since their rows need not show those: a
    row is a dual, and under `bits` a rounded difference."""

    def __init__(self, synchronizer: Synchronizer) -> None:
        self._links = synchronizer
        self.step, self._own = 0, np.zeros(0)

    def down(self) -> set[int]:
        return {r for r, other in self._links.neighbours.items() if other.presence is Presence.DOWN}

    def post(self, step: int, vector: Tensor) -> None:
        """Tell the neighbours where this rank is at a step."""
        self.step, self._own = step, np.append(float(step), _sketch(vector))
        # Before its first round, a rank under `Screen` accepts nothing.
        if self._links.has_traded and not self._links.closed:
            postcards.send(self._links, Topic.SKETCH, bytearray(self._own.tobytes()))

    def distance(self) -> float | None:
        """The root mean square over the neighbours that have posted the same step, if any has."""
        squares = {}
        for rank, body in postcards.read(self._links, Topic.SKETCH):
            if len(body) == self._own.nbytes and (theirs := np.frombuffer(body))[0] == self.step:
                squares[rank] = np.square(theirs - self._own).sum()
        return float(np.sqrt(np.mean(list(squares.values())))) if squares else None


def _sketch(vector: Tensor) -> np.ndarray:
    """Entries summed into bins, with signs that are the same on all ranks."""
    entries = vector.detach().flatten().cpu()
    if len(entries) <= _BINS:
        return entries.double().numpy()
    signs = 2 * np.random.default_rng(0).integers(2, size=len(entries), dtype=np.int8) - 1
    signed = torch.nn.functional.pad(entries * torch.from_numpy(signs), (0, -len(entries) % _BINS))
    return signed.view(-1, _BINS).sum(0, dtype=torch.float64).numpy()
