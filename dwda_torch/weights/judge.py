"""The judge of gradients. docs/trust.md has its equations; sizes are scores, as in record.py."""

import math
from typing import NamedTuple

import numpy as np

from . import constants, record
from .arrays import Arrays

# A verdict and a further bound on the share, both [n] in [0, 1]. None clears everyone.
Verdicts = tuple[np.ndarray, np.ndarray] | None


class Standard(NamedTuple):
    """What each agent is measured by, [n].

    As a model fits, easy agents' gradients vanish long before the others'. So the typical agent of
    this round alone would be too strict a standard.
    """

    #: The typical mean and noise now [n, 2], and the larger of the two.
    typical: np.ndarray
    size: np.ndarray
    #: The highest that size has been, the start aside.
    peak: np.ndarray
    #: The typical mean, averaged over all rounds.
    history: np.ndarray
    #: How far the agent's mean stood above the typical one at the start.
    head_start: np.ndarray


def standard(state: Arrays, scores: np.ndarray, age: int, new: np.ndarray | None) -> Standard:
    """Bring the standard up to date. It starts afresh for the agents that are `new`."""
    typical, peak, history = state("typical", 2), state("peak"), state("history")
    first, head_start = state("first"), state("head start")
    mean = typical[:, 0]
    size = np.maximum(mean, typical[:, 1])
    if new is not None:
        for kept, start in ((peak, size), (history, mean), (first, scores[:, 2])):
            kept[new] = start[new]
    history += (mean - history) / age
    if (youth := record.rate_at(age) - 1 / constants.WINDOW) > 0:
        peak += youth * (size - peak)
        # Growth since the first gradient may be the agent's own doing, so it earns nothing.
        head_start += youth * (np.minimum(scores[:, 0], first) - mean - head_start)
        np.minimum(_positive(head_start), _score(constants.LIMIT), out=head_start)
    return Standard(typical, size, np.maximum(peak, size, out=peak), history, head_start)


def verdicts(
    state: Arrays,
    scores: np.ndarray,
    by: Standard,
    nearby: np.ndarray,
    uneven: np.ndarray,
    rate: float,
    dimension: int,
) -> Verdicts:
    """Put each agent to the tests.

    Args:
        nearby: The noise and newest gradient [n, 2] of its trusted neighbours; NaN if none.
        uneven: The log of the factor between its degree and theirs. A hub's leaves mix so slowly
            that each fits its own data, which hides how much they differ.
    """
    doubt, limit = _score(1 + constants.MARGIN), _score(constants.LIMIT)
    # What chance does not add to a norm. In many dimensions, norms hardly vary.
    chance = doubt + _score(1 + dimension**-0.5)
    (mean, noise, newest), (their_noise, their_newest) = scores.T, nearby.T
    previous, allowance = state("previous", fill=-math.inf), state("allowance")
    allowance *= 1 - 1 / constants.TRIAL
    lesser, previous[:] = np.minimum(newest, previous), newest

    # A jump that the trusted neighbours share is a change in the problem.
    expected = np.fmax(by.peak, their_newest)
    size = newest - expected
    steady = mean - np.maximum(noise, by.peak + math.log(np.finfo(scores.dtype).eps))
    clear = steady > math.log(rate) + chance
    biased = clear.any()
    if not (biased or size.max() > min(chance, limit - doubt / 2)):
        return None
    verdict = _falling(size - uneven, limit + doubt * (1 - rate))
    # One large gradient is how rare data are learned; two in a row start a runaway.
    bound = _falling(lesser - np.maximum(expected, np.maximum(mean, noise)), chance + doubt / 2)
    if not biased:
        return verdict, bound

    typical_mean, typical_noise = by.typical.T
    # Noise above the typical size, without its sliver of the mean, marks data that are hard to fit.
    hard = _positive(np.log1p(np.maximum(-rate * np.exp(steady), -1)) + noise - by.size)

    # Bias: the mean in units of the noise, over the same for the typical agent.
    bias = _positive(steady - typical_mean + typical_noise - hard - uneven) * clear
    sound = _falling(bias, limit)
    # Faults that drag the model look mild until they are muted, so a mild bias is muted on trial.
    # The more dimensions there are, the more honest agents differ in some.
    on_trial = _falling(bias - allowance, 1.5 * doubt + _score(dimension**0.25))
    allowance += bias * sound / constants.TRIAL

    # Pull: hard data that being heard does not fit. It is clipped and not cut, so that data which
    # only need more time keep a force that can teach them.
    pull = mean - np.maximum(typical_mean, by.history) - by.head_start - doubt
    # After a common jump every record is noisy, and the medians take a while to follow.
    hard -= np.fmax(their_noise - by.size - doubt, 0)
    pull = _positive(np.minimum(pull, (hard - doubt) / constants.MARGIN**2)) * clear
    verdict = np.minimum(np.minimum(verdict, sound), np.exp(-0.5 * pull))
    return verdict, np.minimum(bound, on_trial)


def _falling(score: np.ndarray, end: float) -> np.ndarray:
    """One, then a straight line down to zero at `end`, over a ratio of sqrt(1 + MARGIN)."""
    return np.minimum(_positive((end - score) / math.log1p(constants.MARGIN)), 1)


def _positive(values: np.ndarray) -> np.ndarray:
    return np.maximum(values, 0)


def _score(ratio: float) -> float:
    """A ratio of norms, as a difference of scores."""
    return 2 * math.log(ratio)
