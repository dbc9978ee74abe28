"""The network's medians of a few positive numbers, found by gossip.

This is Weiszfeld's iteration on their logarithms: the median is the mean in which a vote weighs one
over its distance from it. So it crosses many orders of magnitude in a few steps, and a far-off vote
pulls no harder than a near one. A tally is the sums of weight * log and of weight, side by side.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from . import constants


class Yardsticks(NamedTuple):
    """The network's medians [n, 1] as each agent knows them, or NaN. All are squares."""

    #: Half the step in which readings come.
    rounding: Tensor
    #: A reading's noise, with the rounding.
    noise: Tensor
    #: A record's distance from the estimate; no less than its standard error.
    spread: Tensor
    #: That standard error.
    error: Tensor


def ballot(votes: Tensor, medians: Tensor) -> Tensor:
    """The tally [n, 8] of each agent's own votes [n, p, 4]; NaN and infinity abstain.

    Args:
        medians: The logarithms [n, 1, 4] as each agent knows them, or NaN.
    """
    logs = votes.log()
    distance = (logs - medians.where(medians == medians, logs)).abs_()
    weights = distance.clamp_min_(constants.TIE).reciprocal_()
    return torch.cat([logs.mul_(weights), weights], dim=2).nan_to_num_(0).sum(1)


def count(tally: Tensor) -> Tensor:
    """The logarithms [n, 1, 4] of the medians; NaN where no vote has arrived."""
    logs, weights = tally.unsqueeze(1).chunk(2, dim=2)
    return logs / weights
