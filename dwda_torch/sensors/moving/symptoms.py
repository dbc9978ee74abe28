"""The tests for each kind of fault, on one channel."""

import numpy as np

from ..compiled.jit import compiled
from ..compiled.scalars import clamp, towards
from ..compiled.tables import Record
from ..trace import KINDS
from .constants import HEADROOM, LIMIT, WINDOW
from .habits import SLOW, Reading
from .relations import Forecast
from .state import Channel, Sensor, Settings

SOUND, SPIKE, SHIFT, DRIFT, NOISE, FROZEN, DIFFERS = map(
    KINDS.index, ("", "spike", "shift", "drift", "noise", "frozen", "differs")
)


class Found(Record):
    """What the tests show of a reading."""

    kind: int
    #: Beyond the limit for a single reading, with a jump in the sensor's own readings.
    jumped: bool
    #: Far from the others, whatever the links have learned.
    wild: bool
    frozen: bool
    #: Steadily apart from the others, which is no fault.
    differs: bool
    #: The largest share of its limit that a running mean has reached.
    suspicion: float


@compiled
def find(
    me: Sensor, channel: Channel, now: Reading, told: Forecast, limits: Settings, found: Found
) -> None:
    """Test this round's reading."""
    size, spike = abs(now.residual), abs(now.score) > limits.spike
    if me.trusted:
        channel.onset = size
    if now.tested:
        _weigh(channel, now, told, limits)
    found.wild, found.frozen = _wild(me, channel, now, limits), _frozen(channel, now, told, limits)
    found.jumped = spike and now.moved > limits.spike * channel.pace
    # It takes less to go on differing than to begin, so that the word does not flicker.
    found.differs = me.apart * (HEADROOM if me.kind == DIFFERS else 1.0) > limits.spike * now.spread

    shift = max(abs(channel.shift), abs(channel.gain)) / limits.shift
    drift, gain = abs(channel.drift) / limits.drift, abs(channel.slow_gain) / limits.gain
    noise = channel.noise / limits.ratio
    found.suspicion = max(shift, drift, gain, noise)
    # A drift counts only while the recent readings bear it out.
    drifts = drift > 1 and abs(channel.shift) > limits.drift
    drifts |= gain > 1 and abs(channel.gain) > limits.gain
    if not now.taken:
        found.kind = SOUND
    elif found.frozen:
        found.kind = FROZEN
    elif noise > 1:
        found.kind = NOISE
    # A spike that stays where it was is a shift, and a shift that has grown is a drift.
    elif shift > 1 or ((spike or found.wild) and not me.trusted and now.step < size):
        found.kind = DRIFT if size > HEADROOM * channel.onset else SHIFT
    elif drifts:
        found.kind = DRIFT
    else:
        found.kind = SPIKE if spike or found.wild else SOUND


@compiled
def forget_symptoms(channel: Channel) -> None:
    """Drop the evidence against a sensor whose residuals no longer compare."""
    channel.shift = channel.gain = channel.drift = channel.slow_gain = channel.noise = 0.0
    channel.onset = np.inf


@compiled
def _wild(me: Sensor, channel: Channel, now: Reading, limits: Settings) -> bool:
    far = limits.wild * now.spread
    if now.mature:  # A site that has long been far off gets up to twice the room.
        far += min(me.apart, far)
    elif not me.trusted:  # One that was never believed must come well inside the limit.
        far /= HEADROOM
    return now.apart > far + channel.resolution


@compiled
def _weigh(channel: Channel, now: Reading, told: Forecast, limits: Settings) -> None:
    """Move the five running means that are the evidence."""
    score, step = now.score, now.step / now.scale
    # A jump back to the expected value ends a shift at once.
    if step > limits.spike and abs(score) < limits.shift:
        channel.shift = channel.gain = 0.0
    # A wrong gain moves the score signed by whether the quantity is high.
    signed = score * np.sign(told.level - channel.mean_level)
    channel.shift = _added(channel.shift, score, limits.shift, 1 / WINDOW)
    channel.gain = _added(channel.gain, signed, limits.shift, 1 / WINDOW)
    channel.noise = _added(channel.noise, step, limits.ratio, 1 / WINDOW)
    # What is plainly off needs no slow evidence, which would outlast it.
    if abs(score) > limits.spike:
        score = signed = 0.0
    channel.drift = _added(channel.drift, score, limits.drift, 1 / SLOW)
    channel.slow_gain = _added(channel.slow_gain, signed, limits.gain, 1 / SLOW)


@compiled
def _added(mean: float, news: float, limit: float, rate: float) -> float:
    return towards(mean, clamp(news, -HEADROOM * limit, HEADROOM * limit), rate)


@compiled
def _frozen(channel: Channel, now: Reading, told: Forecast, limits: Settings) -> bool:
    """Whether a reading has repeated for unusually long, counted as far as the others moved."""
    limit = limits.ratio * (channel.longest + HEADROOM)
    if now.taken:
        if now.value != channel.last:
            channel.longest = max(channel.longest * (1 - 1 / SLOW), min(channel.run, limit))
            channel.run, channel.anchor = 0.0, told.level
        elif abs(told.level - channel.level) > now.rounding:
            away = (abs(told.level - channel.anchor) - now.grain) / (LIMIT * now.scale)
            channel.run += clamp(away, 0.0, 1.0)
        channel.last, channel.level = now.value, told.level
    if not told.heard:
        channel.anchor = told.level
    return channel.run > limit
