"""How well a record fits the estimate, and what that makes of its trust and its weight."""

import numpy as np

from ..compiled.jit import compiled
from ..compiled.scalars import at_least, at_most, clamp
from ..trace import DIFFERS, DRIFTING, FROZEN, NOISY, SHIFTED, SOUND, SPIKED
from .constants import FORGET, LIMIT, SHOULDER, WINDOW
from .medians import ERROR, NOISE, ROUNDING, SPREAD, vote
from .record import FEWEST, extend, restart_if_moved
from .state import Channel, Sensor, Settings

#: A variance that stands for none, and can still be divided by.
NONE = 1e-200
# The median of the square of a standard normal.
_MEDIAN_SQUARE = 0.455


@compiled
def judge(
    me: Sensor,
    channel: Channel,
    y: float,
    eps: float,
    leverage: float,
    settings: Settings,
    medians: np.ndarray,
    ballot: np.ndarray,
) -> tuple[float, float]:
    """Take in a reading or NaN, and vote. Return the record's trust and its weight in the sums."""
    # Young yardsticks are rough, so verdicts wait for clearer evidence. Weights do not.
    sure, limit = (max(me.age - FEWEST, 0.0) / (me.age + FORGET)) ** 2, settings.limit
    floor = (4 * eps * channel.average) ** 2 + NONE
    noise = at_least(floor, me.noise)
    variance = extend(channel, y, floor, noise, limit, sure)
    own_noise = max(channel.variance, noise)
    restart_if_moved(channel, own_noise, limit)

    # Rounding does not average out, except as far as noise dithers it.
    error = max(noise / channel.count, at_least(floor, 2 * me.rounding - noise))
    own_error = max(own_noise / channel.count, error)
    # Noise alone spreads the records by less than twice the usual error. The rest is a
    # difference between them, which no length of record shrinks.
    lasting = at_most(me.spread, me.spread - 2 * me.error)
    weight = at_most(channel.count, me.noise / at_least(lasting, own_error))
    # Or the noise is correlated in time, and a short record is as much further off.
    correlated = at_most(own_error * (me.spread / me.error), own_noise)
    scale = at_least(me.spread, at_least(own_error, correlated))
    # No verdict rests on an estimate that is still moving by as much.
    scale = at_least(scale, (channel.expected - channel.earlier) ** 2 * limit)
    channel.earlier = channel.expected

    # The estimate's own error must not put a record beyond the limit.
    square = (channel.average - channel.expected) ** 2
    misfit = square / (leverage * weight / LIMIT**2 + 1)
    loudness = at_least(0.0, channel.variance / me.noise)
    score = at_least(loudness, misfit / scale) * sure if sure > 0 else 0.0
    frozen = _frozen(me, channel, settings)
    trust = 0.0 if frozen or channel.held > 0 else clamp(1.5 - score / limit, 0.0, 1.0)

    # Where the records spread wider than noise explains, the far half loses weight at once:
    # faults that drag the estimate their way stand out only once it has swung back.
    doubt = at_least(0.0, misfit / at_least(me.spread, error * SHOULDER**2))
    doubt = (doubt + loudness / SHOULDER**2) * settings.sensitivity**2

    # One change may be the jump of a sensor that has just broken, so a step takes two.
    step = channel.step / 4 if channel.changes >= 2 else np.nan
    vote(ballot, medians, ROUNDING, step)
    if channel.count >= 2:
        vote(ballot, medians, NOISE, variance + np.fmin(me.rounding, step))
    vote(ballot, medians, SPREAD, at_least(square / _MEDIAN_SQUARE, error))
    if not np.isnan(me.noise):
        vote(ballot, medians, ERROR, error)
    return trust, 0.0 if frozen else weight * np.exp(-0.5 * doubt**2)


@compiled
def classify(me: Sensor, channels: np.ndarray, settings: Settings) -> int:
    """What the sensor is found to do, as an index into `KINDS`."""
    frozen = noisy = spiked = shifted = drifts = differs = False
    for c in range(len(channels)):
        channel = channels[c]
        misfit = channel.average - channel.expected
        differs |= misfit**2 > me.noise * settings.limit and channel.count > WINDOW
        if me.trust < 0.5:
            frozen |= _frozen(me, channel, settings)
            noisy |= channel.variance > me.noise * settings.limit
            spiked, shifted = spiked or channel.held == 1, shifted or channel.held > 1
            # The recent mean runs ahead of the record, by more than its own standard error.
            ahead = channel.recent - channel.average
            variance = at_least(channel.variance, me.noise)
            drifts |= ahead * misfit > 0 and ahead**2 * WINDOW > variance
    if me.trust >= 0.5:
        return DIFFERS if differs else SOUND
    if frozen:
        return FROZEN
    if noisy:
        return NOISY
    if spiked:
        return SPIKED
    return DRIFTING if drifts and not shifted else SHIFTED


@compiled
def _frozen(me: Sensor, channel: Channel, settings: Settings) -> bool:
    """Whether the reading has long been the same, although typical noise spans a step."""
    # `rounding` is the square of half a step, and `noise` includes it.
    return channel.repeats * settings.sensitivity > WINDOW and me.noise > me.rounding * (2**2 + 1)
