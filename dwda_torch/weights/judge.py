"""The judge of gradients. docs/trust.md has its equations; sizes are scores, as in record.py."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from . import constants, record
from .base import Round

# A verdict and a further bound on the share, both [n] in [0, 1]. None clears everyone.
Verdicts = tuple[Tensor, Tensor] | None


class Standard(NamedTuple):
    """What each agent is measured by, [n].

    As a model fits, easy agents' gradients vanish long before the others'. So the typical agent of
    this round alone would be too strict a standard.
    """

    #: The typical mean and noise now [n, 2], and the larger of the two.
    typical: Tensor
    size: Tensor
    #: The highest that size has been, the start aside.
    peak: Tensor
    #: The typical mean, averaged over all rounds.
    history: Tensor
    #: How far the agent's mean stood above the typical one at the start.
    head_start: Tensor


def standard(round: Round, scores: Tensor, age: int, new: Tensor | None) -> Standard:
    """Bring the standard up to date. It starts afresh for the agents that are `new`."""
    typical = round.agent_state("typical", 2)
    peak, history = round.agent_state("peak"), round.agent_state("history")
    first, head_start = round.agent_state("first"), round.agent_state("head start")
    mean, size = typical.select(1, 0), typical.amax(1)
    if new is not None:
        for kept, start in ((peak, size), (history, mean), (first, scores[:, 2])):
            torch.where(new, start, kept, out=kept)
    history.lerp_(mean, 1 / age)
    if (youth := record.rate_at(age) - 1 / constants.WINDOW) > 0:
        peak.lerp_(size, youth)
        # Growth since the first gradient may be the agent's own doing, so it earns nothing.
        head_start.lerp_(scores.select(1, 0).minimum(first).sub_(mean), youth)
        head_start.clamp_(0, _score(constants.LIMIT))
    return Standard(typical, size, peak.clamp_min_(size), history, head_start)


def verdicts(
    round: Round, scores: Tensor, by: Standard, nearby: Tensor, uneven: Tensor, rate: float
) -> Verdicts:
    """Put each agent to the tests.

    Args:
        nearby: The noise and newest gradient [n, 2] of its trusted neighbours; NaN if none.
        uneven: The log of the factor between its degree and theirs. A hub's leaves mix so slowly
            that each fits its own data, which hides how much they differ.
    """
    doubt, limit = _score(1 + constants.MARGIN), _score(constants.LIMIT)
    dimension = record.dimension(round)
    # What chance does not add to a norm. In many dimensions, norms hardly vary.
    chance = doubt + _score(1 + dimension**-0.5)
    mean, noise, newest = scores.unbind(1)
    previous = round.agent_state("previous", fill=record.nothing(round.dtype))
    allowance = round.agent_state("allowance").mul_(1 - 1 / constants.TRIAL)

    # A jump that the trusted neighbours share is a change in the problem.
    expected = by.peak.fmax(nearby.select(1, 1))
    size = newest - expected
    rounding = by.peak + math.log(torch.finfo(round.dtype).eps)
    steady = mean - noise.maximum(rounding)
    large = float(size.max()) > min(chance, limit - doubt / 2)
    biased = float(steady.max()) > math.log(rate) + chance

    if large or biased:
        verdict = _falling(size - uneven, limit + doubt * (1 - rate))
        # One large gradient is how rare data are learned; two in a row start a runaway.
        runaway = newest.minimum(previous).sub_(expected.maximum(mean).maximum(noise))
        bound = _falling(runaway, chance + doubt / 2)
    previous.copy_(newest)
    if not biased:
        return (verdict, bound) if large else None

    clear = steady > math.log(rate) + chance
    typical_mean, typical_noise = by.typical.unbind(1)
    # Noise above the typical size, without its sliver of the mean, marks data that are hard to fit.
    hard = steady.exp().mul_(-rate).clamp_min_(-1).log1p_().add_(noise).sub_(by.size).relu_()

    # Bias: the mean in units of the noise, over the same for the typical agent.
    bias = (steady - typical_mean).add_(typical_noise).sub_(hard).sub_(uneven).relu_().mul_(clear)
    sound = _falling(bias, limit)
    # Faults that drag the model look mild until they are muted, so a mild bias is muted on trial.
    # The more dimensions there are, the more honest agents differ in some.
    on_trial = _falling(bias - allowance, 1.5 * doubt + _score(dimension**0.25))
    allowance.addcmul_(bias, sound, value=1 / constants.TRIAL)

    # Pull: hard data that being heard does not fit. It is clipped and not cut, so that data which
    # only need more time keep a force that can teach them.
    pull = mean.sub(typical_mean.maximum(by.history)).sub_(by.head_start).sub_(doubt)
    # After a common jump every record is noisy, and the medians take a while to follow.
    hard -= (nearby.select(1, 0) - by.size).sub_(doubt).relu_().nan_to_num_(0)
    pull = pull.minimum(hard.sub_(doubt).div_(constants.MARGIN**2)).relu_().mul_(clear)
    return verdict.minimum(sound).minimum(pull.mul_(-0.5).exp_()), bound.minimum(on_trial)


def _falling(score: Tensor, end: float) -> Tensor:
    """One, then a straight line down to zero at `end`, over a ratio of sqrt(1 + MARGIN)."""
    width = math.log1p(constants.MARGIN)
    return torch.rsub(score, end / width, alpha=1 / width).clamp_(0, 1)


def _score(ratio: float) -> float:
    """A ratio of norms, as a difference of scores."""
    return 2 * math.log(ratio)
