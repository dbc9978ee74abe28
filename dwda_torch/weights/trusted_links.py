"""What trust does to the links, whoever judged the agents."""

from typing import Any

import torch
from torch import Tensor

from . import constants
from .base import Round, WeightRule
from .metropolis import complete_rows, neighbour_weights


class TrustedLinks(WeightRule):
    """`Metropolis` weights, each scaled by its sender's `agent_state("trust")`, down to a floor.

    A subclass may announce more columns after the degree and the trust.
    """

    def announce(self, round: Round) -> Tensor:
        return torch.stack([round.in_degree(), round.agent_state("trust", fill=1.0)], dim=1)

    def weigh(self, round: Round, heard: Tensor) -> Tensor:
        kept = round.incoming(_kept(heard))
        return complete_rows(round, kept.mul_(neighbour_weights(round, heard[:, 0])))

    def symmetric(self, round: Round, heard: Tensor) -> Tensor:
        kept = _kept(heard)
        less = round.incoming(kept).minimum(round.links.spread(kept))
        return less.mul_(neighbour_weights(round, heard[:, 0]))


class JudgedByCaller(TrustedLinks):
    """A rule's twin without its judge. Checkpoints and other ranks know it as the rule itself."""

    def __init__(self, rule: WeightRule) -> None:
        self._rule = rule

    @property
    def strict(self) -> bool:
        return getattr(self._rule, "strict", False)

    def describe(self) -> dict[str, Any]:
        return self._rule.describe()


def _kept(heard: Tensor) -> Tensor:
    return heard[:, 1].mul(1 - constants.RELAY).add_(constants.RELAY)
