"""The typical agent: the network's medians of the mean and the noise, which are found by gossip.

Each agent averages its copy with its neighbours', then nudges it toward its own scores by a bounded
step. The copies rest where the nudges cancel, however far off a faulty score is.
"""

import math

import torch
from torch import Tensor

from . import constants, record
from .base import Round


def offered(round: Round, scores: Tensor) -> list[Tensor]:
    """Whether each agent has a copy [n], and the copy or zeros [n, 2]. Its own scores start one."""
    known, copy = round.agent_state("known"), round.agent_state("typical", 2)
    if known.all():
        return [known, copy]
    copy = torch.where(known.unsqueeze(1) > 0, copy, scores[:, :2])
    known = known.maximum(_has_gradient(scores))
    return [known, copy * known.unsqueeze(1)]


def average(round: Round, sums: Tensor) -> Tensor | None:
    """Take the sums [n, 3] of what was offered. Return which agents had no copy, if any."""
    known, copy = round.agent_state("known"), round.agent_state("typical", 2)
    count, total = sums.split_with_sizes([1, 2], dim=1)
    torch.div(total, count, out=copy)
    if known.all():
        return None
    copy.masked_fill_(count == 0, record.nothing(round.dtype))
    new = known == 0
    known.copy_(count[:, 0] > 0)
    return new


def nudge(round: Round, scores: Tensor, say: Tensor, rate: float) -> None:
    """Move each copy toward the agent's own scores. `say` [n] is the weight of its vote."""
    copy = round.agent_state("typical", 2)
    # A score moves by about this much in a round, by chance alone.
    step = 2 * math.sqrt(rate)
    # The slight rise settles a tie, so that of two equal camps neither is the outlier.
    vote = (scores.narrow(1, 0, 2) - copy).clamp_(-step, step).add_(2 / constants.WINDOW)
    copy.addcmul_(vote, (say * _has_gradient(scores)).unsqueeze(1))


def _has_gradient(scores: Tensor) -> Tensor:
    """An agent that only relays has no vote."""
    return scores.select(1, 2) > record.nothing(scores.dtype)
