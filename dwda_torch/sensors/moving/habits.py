"""What is usual for a sensor, and how far a reading lies from that."""

import numpy as np

from ..compiled.jit import compiled
from ..compiled.scalars import TINY, clamp, towards
from ..compiled.tables import Struct
from .constants import HEADROOM, LIMIT, MEMORY, SPIKE, WILD, WINDOW
from .relations import Forecast
from .state import Channel, Scratch, Sensor

#: The readings in the running means that find a drift: midway between the other two spans.
SLOW = (WINDOW * MEMORY) ** 0.5


class Reading(Struct):
    """This round's reading, in units of its noise where that is known."""

    #: A missing one is replaced by the expected value.
    value: float
    #: Whether there is one, and whether a recent, trusted neighbour can speak to it.
    taken: bool
    tested: bool
    #: Whether the sensor has learned from enough readings to have habits.
    mature: bool
    #: The reading less the expected value, the usual size of that, and their ratio.
    residual: float
    scale: float
    score: float
    #: How far the residual has moved since the last reading.
    step: float
    #: The usual size, were the neighbours no further apart in this round than lately.
    calm_scale: float
    #: The same, were they not moving fast either; and were they all agreed.
    still_scale: float
    error: float
    #: The news in one reading: one if the residual is white, and less if it is smooth.
    briskness: float
    #: The distance from the neighbours' level, and the usual one between sensors (or infinity).
    apart: float
    spread: float
    #: The distance from the last trusted reading; zero if there is none.
    moved: float
    #: The distance from the farthest trusted reading, which is as much as it may have moved.
    span: float
    #: The rounding error of floats, and the smallest difference that means anything.
    rounding: float
    grain: float


@compiled
def measure(me: Sensor, channel: Channel, told: Forecast, d: int, eps: float, now: Reading) -> None:
    """Set a reading against the forecast. x has d entries, and eps is the relative rounding."""
    now.taken, now.mature = not np.isnan(channel.value), me.count >= HEADROOM * WINDOW
    now.tested = now.taken and told.voices > 0
    now.value = clamp(channel.value, -1 / TINY, 1 / TINY) if now.taken else told.expected
    now.rounding = (abs(told.level) + told.yardstick) * eps + TINY
    # Until a sensor's step is known, it may be as large as the distance between sensors.
    grain = channel.resolution if channel.resolution > 0 else max(told.yardstick, me.distance)
    # Student's t to first order. Among constant readings, only a long calm makes a change suspect.
    youth = np.exp(SPIKE**2 / 4 / me.count) if grain > 0 or now.mature else np.inf
    now.grain = max(grain, now.rounding)

    # No history excuses an error that is far beyond the distance between sensors.
    error = min(np.sqrt(channel.variance) * told.error, LIMIT * _bound(told))
    lately = channel.unrest**2 + 1
    now.error = max(error, now.grain) * youth
    now.still_scale = max(error * np.sqrt(lately), now.grain) * youth
    error *= told.widening
    now.calm_scale = max(error * np.sqrt(lately), now.grain) * youth
    now.scale = max(error * np.sqrt(lately + told.unrest**2), now.grain) * youth
    now.briskness = clamp(channel.stride, WINDOW / SLOW, 1.0)
    now.residual = now.value - told.expected
    now.score, now.step = now.residual / now.scale, abs(now.residual - channel.residual)

    # Far in its tails, Student's t grows as a power of one over the degrees of freedom.
    tails = np.exp(np.log(WILD) / max(told.voices + told.experience - d, TINY))
    now.spread = told.spread * tails if told.spread > now.rounding else np.inf
    now.apart = max(abs(now.value - told.level) - now.rounding, 0.0)
    now.moved = 0.0 if np.isnan(channel.good) else abs(now.value - channel.good)
    now.span = max(channel.highest - now.value, now.value - channel.lowest)


@compiled
def learn(me: Sensor, channels: np.ndarray, scratch: Scratch) -> None:
    """Take in the readings, with their weights `learning`. A sensor is as far off as its worst."""
    apart, calm, tested = 0.0, 0.0, False
    for c in range(len(channels)):
        now, told = scratch.now[c], scratch.told[c]
        if now.tested:
            apart, tested = max(apart, min(now.apart, WILD * _bound(told))), True
        calm = max(calm, channels[c].learning)
    if tested and not me.failed:
        me.apart = towards(me.apart, apart, 1 / min(me.count + 1, SLOW))
        me.count = min(me.count + calm, MEMORY)

    distance = 0.0
    for c in range(len(channels)):
        channel = channels[c]
        _learn_channel(me, channel, scratch.now[c], scratch.told[c])
        # Sensors around a faulty one are far from their neighbours too, which must not excuse it.
        apart = min(me.apart, LIMIT * _bound(scratch.told[c]))
        distance = max(distance, apart, channel.pace, channel.resolution)
    # A single distance may be next to nothing by chance.
    me.distance = distance if me.count > 1 else 0.0


@compiled
def forget_habits(me: Sensor, channel: Channel) -> None:
    """Start again. At a count of zero, so do the sensor's links."""
    me.count = me.apart = channel.mean_level = channel.pace = 0.0
    channel.good, channel.variance = np.nan, 1.0
    channel.lowest, channel.highest = np.inf, -np.inf


@compiled
def _learn_channel(me: Sensor, channel: Channel, now: Reading, told: Forecast) -> None:
    if now.taken:
        channel.residual = now.residual
    if told.heard:
        unrest = min(told.unrest, SPIKE * (channel.unrest + 1))
        channel.unrest = towards(channel.unrest, unrest, 1 / WINDOW)
    if now.tested and not me.failed:
        rate = channel.learning / (me.count + TINY)
        channel.mean_level = towards(channel.mean_level, told.level, rate)
        if now.moved > now.rounding:
            channel.stride = towards(channel.stride, min(now.step / now.scale, LIMIT), rate)
        channel.pace = towards(channel.pace, min(now.moved, WILD * _bound(told)), rate)
    if now.taken and not me.failed:
        channel.good = now.value
        channel.lowest = min(channel.lowest, now.value)
        channel.highest = max(channel.highest, now.value)
        # A repeated reading says nothing of the error: dry hours would shrink it to zero.
        if now.moved > now.rounding:
            surplus = min(now.score**2, LIMIT**2) - 1
            channel.variance *= 1 + surplus * channel.learning / (me.count + WINDOW)
            if channel.resolution == 0 or now.moved < channel.resolution:
                channel.resolution = now.moved


@compiled
def _bound(told: Forecast) -> float:
    """The usual distance between sensors as a bound, which is infinite while it is unknown."""
    return told.yardstick if told.yardstick > 0 else np.inf
