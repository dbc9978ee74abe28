"""What an agent can tell about itself from its own gradients or residuals."""

from typing import NamedTuple

import torch
from torch import Tensor

from .base import Round

#: The rounds that evidence is averaged over, and the same for a quick look at residuals.
WINDOW, QUICK_WINDOW = 100, 10
# Evidence is clipped at this many times the typical size, so that any fault fades in bounded time.
_CLIP = 12.0
# A gradient's mean counts as at most this many times its noise. Among noiseless gradients, the
# ratio would only show whose happens to change least.
_CLEAREST = 8.0
# A sensor whose noise is this far below the typical is held to a stricter standard, up to a limit.
_QUIET, _QUIETEST = 4.0, 30.0


class Scores(NamedTuple):
    """Each is [n]. The first three are larger for an agent that fits the estimate worse."""

    #: The norm of this round's evidence.
    size: Tensor
    #: Its root mean square over the window.
    level: Tensor
    #: How far its mean is from zero, in units of two standard errors; at least one.
    bias: Tensor
    #: The share of its mean square that is its mean, less what chance explains.
    steadiness: Tensor
    #: For how many rounds the agent has had evidence, up to three windows.
    rounds: Tensor


def scores(round: Round, typical: Tensor, outdated: Tensor) -> Scores:
    """Add this round's evidence to each agent's record, and score the record.

    Args:
        typical: The network's typical level as each agent knows it; infinite if it does not.
        outdated: Where that is known to be far too low to clip by.
    """
    active = torch.ones_like(typical) if round.active is None else round.active.to(round.dtype)
    count = round.agent_state("count").add_(active).clamp_max_(3 * WINDOW)
    # A young record weighs round t by t^2, so that the start-up soon leaves it.
    rate = (3 / (count + 2)).clamp_(1 / WINDOW, 1)
    size = sum(round.squares.values(), torch.zeros_like(count)).sqrt_()
    power = round.agent_state("power")
    cap = (_CLIP * typical).masked_fill_(outdated, torch.inf)
    clip = _down_to(cap, size)
    if getattr(round, "resolution", None) is not None:
        # A wild first reading spoils everyone's first residuals, before any median can clip them.
        peak = round.agent_state("peak")
        torch.maximum(peak.mul_(1 - active / 4), size, out=peak)
        cap = torch.where(count < 3 * WINDOW, torch.minimum(cap, _CLIP * peak), cap)
        cap = torch.where(active * round.credence > 0, cap * round.credence, cap)
    shrink = _down_to(cap, power.sqrt())
    power.mul_(1 if shrink is None else shrink.square())
    power.lerp_((size if clip is None else size * clip).square(), rate * active)
    drift = _mean_square(round, "mean", rate * active, clip, shrink)

    # The last term stands in for the noise where there is none, or too few rounds to see it.
    noise = (power - drift).clamp_min_(0).addcmul_(power, rate.square())
    level = power.sqrt()
    if getattr(round, "resolution", None) is None:
        excess = drift / noise.add_(drift, alpha=1 / _CLEAREST**2).mul_(rate)
    else:
        # Residuals share a unit, so the typical sensor's noise is the yardstick. But a sensor that
        # has gone silent betrays itself by its lack of noise long before its bias is large.
        level = torch.maximum(level, round.resolution)
        scale = torch.where(typical.isinf(), level, typical).square()
        noise = (noise * _QUIET**2).clamp_(scale / _QUIETEST**2, scale)
        noise = torch.maximum(noise, (4 * round.resolution).square())
        quick = rate.clamp_min(1 / QUICK_WINDOW)
        recent = _mean_square(round, "recent", quick * active, clip, shrink)
        excess = torch.maximum(drift / rate, recent / quick) / noise
    # A mean with this rate has variance noise * rate / 2.
    bias = excess.nan_to_num_(0).mul_(0.5).add_(1).sqrt_()
    return Scores(size, level, bias, drift.div_(power).nan_to_num_(0).sub_(rate, alpha=2), count)


def _down_to(cap: Tensor, values: Tensor) -> Tensor | None:
    """The factors that bring values under the cap; None if all are."""
    over = values > cap
    return torch.where(over, cap / values, 1.0) if over.any() else None


def _mean_square(
    round: Round, name: str, rate: Tensor, clip: Tensor | None, shrink: Tensor | None
) -> Tensor:
    """Move the running mean of the evidence, and return its squared norm."""
    total = torch.zeros_like(rate)
    for key, part in round.gradients.items():
        mean = round.agent_state(f"{name}/{key}", part.size(1))
        if shrink is not None:
            mean.mul_(shrink.unsqueeze(1))
        part = part if clip is None else part * clip.unsqueeze(1)
        mean.lerp_(part.to(mean.dtype), rate.unsqueeze(1))
        total += torch.linalg.vector_norm(mean, dim=1).square_()
    return total
