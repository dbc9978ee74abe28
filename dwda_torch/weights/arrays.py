"""The agents' state as NumPy arrays.

`Trust` runs many operations on one number an agent, which NumPy starts several times as fast.
"""

import numpy as np
import torch
from torch import Tensor

from .base import Round


def array(values: Tensor) -> np.ndarray:
    """The same memory on the CPU, and a copy elsewhere."""
    return (values if values.is_cpu else values.cpu()).numpy()


class Arrays:
    """Call it as `Round.agent_state`. Within its `with` block, writes to the results last."""

    def __init__(self, round: Round) -> None:
        self._round = round
        self._open: dict[str, np.ndarray] = {}
        # A missing neighbour or gradient gives NaN or infinity, on purpose.
        self._quiet = np.errstate(all="ignore")

    def __call__(self, name: str, *shape: int, fill: float = 0.0) -> np.ndarray:
        if name not in self._open:
            self._open[name] = array(self._round.agent_state(name, *shape, fill=fill))
        return self._open[name]

    def __enter__(self) -> "Arrays":
        self._quiet.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._quiet.__exit__(None, None, None)
        if not self._round.source.is_cpu:
            for name, values in self._open.items():
                self._round.per_agent[name].copy_(torch.from_numpy(values))
