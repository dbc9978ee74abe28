"""The tests of an agent's gradients. docs/methods/faults.md explains them. All tensors are [n].

An agent is `known` to a test that it has failed lately, and must then do better to pass.
"""

import math
from typing import NamedTuple

from torch import Tensor

from . import constants
from .record import Record

# The growth at which a slow ascent fails, at first and once known, and to which it is then set.
_PLAIN, _AGAIN, _CAUGHT = 1.0, 0.2, 1.5
# The part of the gradients' size that their mean reaches if they hold one direction.
_AIMED = 0.8


class Standard(NamedTuple):
    """What each agent is measured by."""

    #: The typical agent's size, bias and curvature.
    size: Tensor
    bias: Tensor
    curvature: Tensor
    #: The peak of that size. As a model fits, easy agents' gradients vanish before the others'.
    peak: Tensor
    #: The trusted neighbours' size, if that is larger. It shows a common jump before the medians.
    nearby: Tensor
    #: The root of the factor between its degree and its neighbours'. A hub's leaves mix so slowly
    #: that each fits its own data, which hides how much they differ.
    uneven: Tensor
    #: The gradients' dimension. The fewer, the more is due to chance.
    columns: int


def tolerance(own: Record, by: Standard, small: bool) -> Tensor:
    """The multiple of the expected size beyond which one gradient is wild."""
    most = 1.5 * constants.LIMIT if small else constants.WILD
    return (own.age + constants.LIMIT).clamp_max_(most) * by.uneven


def scale(own: Record, by: Standard, known: Tensor) -> Tensor:
    """The gradients are all nearly wild."""
    return own.size > constants.WILD / 2 * by.size.where(known, _expected(by)) * by.uneven


def noise(own: Record, by: Standard, known: Tensor) -> Tensor:
    """The gradients are large, have no direction, and do not answer to the parameters."""
    aimless = own.size.square() - 10 * own.steady.square() * ~known
    # A sound agent whose steps overshoot has large gradients that cancel, too.
    deaf = known | (own.curvature < _slight(by))
    return deaf & (aimless > (constants.FAR * _expected(by) * by.uneven).square())


def bending(own: Record, by: Standard) -> Tensor:
    """The gradient changes a little against the parameters, so the loss may curve downwards."""
    return own.curvature < -_slight(by)


def saddle(by: Standard) -> Tensor:
    """The typical agent's loss bends too, so that ascent is no evidence."""
    return by.curvature < -_slight(by)


def ascent(own: Record, by: Standard, before: Tensor) -> Tensor:
    """The gradient plainly changes against the parameters, and is large.

    A muted agent's curvature still shows, so one that failed `before` stays out until that turns.
    """
    climbs = own.growing < constants.CLIMB - _chance_cosine(by)
    return (climbs & (own.size > constants.UNUSUAL * by.size)) | (before & (own.curvature < 0))


def slow_ascent(own: Record, by: Standard, known: Tensor, heard: Tensor, growth: Tensor) -> Tensor:
    """The gradients lead the others', hold their direction, and keep growing though they are heard.

    Adam's short steps show no curvature. `growth`, a logarithm, has a top speed, so that a jump to
    new data adds little. It drains at that speed otherwise, which lets a muted agent in again.
    """
    leads = (own.size > constants.UNUSUAL * by.size) & (own.steady > _AIMED * own.size)
    # A sound agent that is being pulled from its own optimum grows too, but its loss is convex.
    leads &= own.curvature < -constants.CLIMB
    most = constants.GROWTH * own.rounds
    growth.add_(own.rise.minimum(most).where(leads & heard, -most)).relu_()
    # The first time it must have outgrown the peak too, or the others may just be forgetting it.
    first = (growth > _PLAIN) & (own.size > constants.UNUSUAL * by.peak)
    fails = first | (known & (growth > _AGAIN))
    growth.masked_fill_(fails & heard, _CAUGHT)
    return fails


def hard(own: Record, by: Standard, known: Tensor) -> Tensor:
    """The gradients stay large while the others' fall: wrong labels, or data that differ."""
    return (own.size > constants.UNUSUAL * by.size) & (known | (own.size > by.nearby))


def offset(own: Record, by: Standard) -> Tensor:
    """The bias over the typical one; 1 unless it is beyond chance and recent gradients show it."""
    chance = 1.5 * (1 + by.columns**-0.5) * own.slow_rate.sqrt()
    clear = (own.bias > chance) & (own.steady > own.mean / 2)
    # Noise above the typical size marks data that are hard to fit.
    excuse = (own.noise / by.size).clamp_min_(1) * by.uneven
    return (own.bias / (by.bias * excuse)).clamp_min_(1).where(clear, 1)


def trial(own: Record, by: Standard, offset: Tensor, allowance: Tensor) -> Tensor:
    """The share of an agent with a mild offset, whose `allowance`, a logarithm, catches up.

    Faults that drag the model look mild until they are muted, and then pass the limit.
    """
    level = offset.log()
    # The more dimensions there are, the more honest agents differ in some.
    end = math.log(1.5**1.5 * by.columns**0.25)
    share = ((end - level + allowance) / math.log(1.5**0.5)).clamp_(0, 1)
    allowance.lerp_(level.where(offset < constants.LIMIT, 0), own.rounds / constants.TRIAL)
    return share


def _expected(by: Standard) -> Tensor:
    # Neighbours count by half, so that two with one fault do not vouch for each other.
    return by.peak.maximum(by.nearby / 2)


def _slight(by: Standard) -> float:
    return _chance_cosine(by) - constants.CLIMB / 6


def _chance_cosine(by: Standard) -> float:
    return 0.6 / math.sqrt(by.columns)
