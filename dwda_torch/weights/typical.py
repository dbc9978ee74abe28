"""The typical agent: the network's medians of the size and the bias, which are found by gossip.

Each agent averages its copy with its neighbours', then nudges it toward its own values by a bounded
step. The copies rest where the nudges cancel, however far off a faulty value is. A copy is one and
two logarithms, or three zeros while the agent has none.
"""

import torch
from torch import Tensor

from . import constants
from .base import Round


def average(round: Round, theirs: Tensor) -> None:
    """Average each copy with the sum [n, 3] of the neighbours'."""
    copy = round.agent_state("medians", 3).add_(theirs)
    copy.div_(copy[:, :1].clamp_min(1))


def nudge(round: Round) -> None:
    """Move each copy toward the agent's vote. Do it last, so that nobody is their own standard."""
    copy = round.agent_state("medians", 3)
    step = torch.sub(round.agent_state("vote", 3), copy).clamp_(-constants.STEP, constants.STEP)
    # The slight rise settles a tie, so that of two equal camps neither is the outlier.
    step[:, 1:] += constants.STEP / 10
    copy.addcmul_(step, round.agent_state("say", 1))


def vote(round: Round, size: Tensor, bias: Tensor, say: Tensor) -> Tensor:
    """Set the values that the nudges head for, with a weight `say`. Return the medians [n, 2].

    An agent's own values start its copy if it has none.
    """
    tiny = torch.finfo(round.dtype).tiny
    own = round.agent_state("vote", 3)
    own[:, 0], own[:, 1:] = 1, torch.stack([size, bias], dim=1).clamp_min_(tiny).log_()
    say = round.agent_state("say", 1).copy_(say.unsqueeze(1))
    copy = round.agent_state("medians", 3)
    copy.addcmul_(own, (1 - copy[:, :1]) * say.sign())
    return copy[:, 1:].exp() * copy[:, :1]
