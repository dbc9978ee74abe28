"""Push-sum: the mean loss on any strongly connected directed graph."""

import torch
from torch import Tensor

from .base import Round, WeightRule


class PushSum(WeightRule):
    """Each agent splits its dual and a mass, at first one, equally among those that hear it.

    The iterate comes from the dual divided by the mass, which cancels the imbalance of the graph.
    Duals are stored already divided, so the layer mixes them with rows that sum to one, while
    `mixing_matrix` shows the shares, whose columns do.

    Args:
        silent_loss: By default a sender knows which of its links are up. If true it does not: it
            sends on every link of the graph, and running sums deliver the shares that were lost
            with the next message that arrives. Between processes, late messages keep their mass
            either way.
    """

    conserves_mass = True

    def __init__(self, *, silent_loss: bool = False) -> None:
        self.silent_loss = bool(silent_loss)

    @property
    def sends_blind(self) -> bool:  # type: ignore[override]
        return self.silent_loss

    def mass(self, round: Round) -> Tensor:
        return round.agent_state("mass", fill=1.0)

    def announce(self, round: Round) -> Tensor:
        """The mass of each share, and the fraction of the whole that it is."""
        degree = round.out_degree()
        return torch.stack([self.mass(round) / degree, 1 / degree], dim=1)

    def weigh(self, round: Round, heard: Tensor) -> Tensor:
        arrived, mass = round.incoming(heard[:, 0]), self.mass(round)
        # An agent that hears nobody gives away ever more of its mass; keep it above underflow.
        mass.copy_(round.links.reduce(arrived, "sum")).clamp_min_(torch.finfo(round.dtype).eps)
        return round.normalise(arrived)

    def shown(self, round: Round, heard: Tensor, weights: Tensor) -> Tensor:
        return round.incoming(heard[:, 1])
