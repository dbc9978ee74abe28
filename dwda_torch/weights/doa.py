"""Algorithm 2 of the paper."""

import math

import torch
from torch import Tensor

from ..graphs import chunks
from .base import Round, WeightRule

_LARGEST = torch.finfo(torch.float64).max


class DOA(WeightRule):
    """Distributed Online Allocation: w_ij = w_ij * beta ** loss_j, for each link that is up.

    A round mixes with the weights learned before it, and a link that is down keeps its weight.
    Weights never forget, so in a long run each agent ends up hearing one neighbour.

    Args:
        beta: In [0, 1]. One keeps equal weights; zero follows the leader.
    """

    needs_losses = True

    def __init__(self, beta: float = 0.9) -> None:
        if not 0 <= beta <= 1:
            raise ValueError(f"Expected beta in [0, 1] (got {beta})")
        self.beta = float(beta)

    def announce(self, round: Round) -> Tensor | None:
        return round.losses

    def weigh(self, round: Round, heard: Tensor) -> Tensor:
        # Logs cannot underflow as w would, and in float64 they keep a small loss that follows a
        # large one.
        logs = round.link_state("log_weight", dtype=torch.float64)
        weights = round.softmax(logs) if self.beta > 0 else _leaders(round, logs)
        chunks.add_(logs, round.incoming(heard), math.log(self.beta) if self.beta > 0 else -1)
        if heard.dtype == torch.float64:  # Only then can the sums overflow.
            logs.clamp_(-_LARGEST, _LARGEST)
        return weights


def _leaders(round: Round, logs: Tensor) -> Tensor:
    logs = logs if round.up is None else logs.where(round.up, -math.inf)
    leading = logs == round.links.spread(round.links.reduce(logs, "max"))
    return round.normalise(leading.to(round.dtype))
