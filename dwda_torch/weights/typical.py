"""The typical agent: the network's medians of the size, the bias and the curvature, by gossip.

Each agent averages its copy with its neighbours', then nudges it toward its own values by a bounded
step. The copies rest where the nudges cancel, however far off a faulty value is. A copy is one, the
logarithms of size and bias, and the curvature; or four zeros while the agent has none.
"""

import torch
from torch import Tensor

from . import constants
from .base import Round
from .record import Record

# Each nudge is higher by this part of a step. It settles a tie, so that of two equal camps neither
# is the outlier.
_RISE = 0.1


def copies(round: Round) -> Tensor:
    return round.agent_state("medians", 4)


def average(round: Round, theirs: Tensor) -> None:
    """Average each copy with the sum [n, 4] of the neighbours'."""
    copy = copies(round).add_(theirs)
    copy.div_(copy[:, :1].clamp_min(1))


def nudge(round: Round) -> None:
    """Move each copy toward the agent's vote. Do it last, so that nobody is their own standard."""
    copy, most = copies(round), constants.STEP
    step = torch.sub(round.agent_state("vote", 4), copy).clamp_(
        (_RISE - 1) * most, (_RISE + 1) * most
    )
    copy.addcmul_(step, round.agent_state("say", 1))


def vote(round: Round, own: Record, say: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Set the values that the nudges head for, with a weight `say`. Return the three medians.

    An agent's own values start its copy if it has none.
    """
    logs = torch.stack([own.size, own.bias]).clamp_min_(torch.finfo(round.dtype).tiny).log_()
    values = torch.stack([torch.ones_like(say), *logs, own.curvature], dim=1)
    round.agent_state("vote", 4).copy_(values)[:, 1:] += _RISE * constants.STEP
    say = round.agent_state("say", 1).copy_(say.unsqueeze(1))
    copy = copies(round)
    known, size, bias, curvature = copy.addcmul_(values, (1 - copy[:, :1]) * say.sign()).unbind(1)
    return size.exp() * known, bias.exp() * known, curvature
