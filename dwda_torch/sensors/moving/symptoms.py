"""The tests for each kind of fault, on one channel."""

import numpy as np

from ..compiled.jit import compiled
from ..compiled.scalars import TINY, clamp, towards
from ..compiled.tables import Struct
from ..trace import DIFFERS, DRIFTING, FROZEN, NOISY, SHIFTED, SOUND, SPIKED
from .constants import HEADROOM, LIMIT, WINDOW
from .departures import STANDING, caution, end_excursion, follow_excursion, follow_jump
from .habits import SLOW, Reading
from .relations import Forecast
from .state import Channel, Sensor, Settings


class Found(Struct):
    """What the tests show of a reading."""

    kind: int
    #: The sensor's own readings give it away. Without that, a symptom only makes it suspect.
    plain: bool
    #: Beyond the limit for a single reading, with a jump in the sensor's own readings.
    jumped: bool
    #: Far from the others, whatever the links have learned.
    wild: bool
    frozen: bool
    #: Steadily apart from the others, which is no fault.
    differs: bool
    #: The largest share of its limit that a running mean has reached.
    suspicion: float
    #: At its ceiling, a sensor can only say that the quantity is at least as high.
    clipped: bool


@compiled
def find(
    me: Sensor, channel: Channel, now: Reading, told: Forecast, limits: Settings, found: Found
) -> None:
    """Test this round's reading."""
    size, spike = abs(now.residual), abs(now.score) > limits.spike
    fresh = me.kind == SOUND or me.kind == DIFFERS
    if fresh:
        channel.onset = size
    # The very first reading at a ceiling may have failed, before a repeat showed what it was.
    ceiling = now.value == channel.highest or now.value == channel.last > channel.highest
    clipped = ceiling and channel.resolution > 0 and now.residual < 0 and me.confirmed < 2
    found.clipped = clipped
    if now.tested:
        _weigh(me, channel, now, told, limits)
    found.wild = _wild(me, channel, now, told, limits)
    found.frozen = _frozen(channel, now, told, limits, clipped)
    if now.taken and told.heard and not (found.wild or clipped):
        follow_jump(me, channel, now, told.widening)
    if now.tested and not clipped:
        follow_excursion(me, channel, now)
    lasting = channel.jump != 0 and channel.since > WINDOW and now.residual / channel.jump > 0.25
    lasting &= channel.stature > (limits.shift + limits.spike) / 2
    found.jumped = spike and now.moved > limits.spike * channel.pace
    # It takes less to go on differing than to begin, so that the word does not flicker.
    found.differs = me.apart * (HEADROOM if me.kind == DIFFERS else 1.0) > limits.spike * now.spread

    shift = max(abs(channel.shift), abs(channel.gain)) / limits.shift
    drift, gain = abs(channel.drift) / limits.drift, abs(channel.slow_gain) / limits.drift
    noise = channel.noise / limits.ratio
    found.suspicion = max(shift, drift, gain, noise)
    # A drift counts only while the recent readings bear it out.
    drifts = drift > 1 and abs(channel.shift) > limits.drift
    drifts |= gain > 1 and abs(channel.gain) > limits.drift
    if not now.taken:
        found.kind = SOUND
    elif found.frozen:
        found.kind = FROZEN
    elif noise > 1:
        found.kind = NOISY
    # A spike that stays where it was is a shift, and a shift that has grown is a drift.
    elif shift > 1 or lasting or ((spike or found.wild) and not fresh and now.step < size):
        found.kind = DRIFTING if size > HEADROOM * channel.onset else SHIFTED
    elif drifts:
        found.kind = DRIFTING
    else:
        found.kind = SPIKED if spike or found.wild else SOUND

    # A sensor that stayed where it always was is not to blame for being left behind.
    blamed = not now.mature or (me.failed and me.wild) or 2 * now.span > min(now.apart, size)
    stands = lasting and channel.since > STANDING
    departed = (found.wild and blamed) or (channel.jump != 0 and channel.plain) or stands
    noisy = noise > caution(me)
    found.plain = found.kind != SOUND and (found.frozen or noisy or (departed and not clipped))

    # Scales grow along with a slow drift, and can keep the means just below their limits.
    unprecedented = channel.extent > HEADROOM * channel.farthest * caution(me)
    leans = abs(channel.shift) > HEADROOM * limits.drift
    if now.taken and found.kind == SOUND and unprecedented and leans:
        found.kind = DRIFTING


@compiled
def accuses(kind: int) -> bool:
    """Whether a change of the field could explain this finding."""
    return kind != SOUND and kind != FROZEN and kind != DIFFERS


@compiled
def forget_symptoms(channel: Channel) -> None:
    """Drop the evidence against a sensor whose residuals no longer compare."""
    channel.shift = channel.gain = channel.drift = channel.slow_gain = channel.noise = 0.0
    channel.onset, channel.jump = np.inf, 0.0
    channel.excused_rise = channel.excused_fall = 0.0


@compiled
def _wild(me: Sensor, channel: Channel, now: Reading, told: Forecast, limits: Settings) -> bool:
    far = limits.wild * now.spread
    if now.mature:  # A site may have been far off for long.
        return min(now.apart, abs(now.residual)) > far * told.widening + channel.resolution
    if now.tested and _proportional(channel, now, told) and not limits.strict:
        return False
    if me.failed:  # One that was never believed must come well inside the limit.
        far /= HEADROOM
    return now.apart > far + channel.resolution


@compiled
def _proportional(channel: Channel, now: Reading, told: Forecast) -> bool:
    """Whether a new sensor is far off only as a larger river or solar string is: by its gain."""
    if np.isnan(channel.early_value):
        channel.early_value, channel.early_level = now.value, told.level
        channel.multiple_error = now.apart
    own, theirs = now.value - channel.early_value, told.level - channel.early_level
    gain = clamp(channel.early_value / (channel.early_level + TINY), 0.0, 1 / TINY)
    multiple, plain = abs(now.value - gain * told.level), min(abs(own), abs(own - theirs))
    channel.multiple_error = towards(channel.multiple_error, multiple, 1 / WINDOW)
    channel.plain_error = towards(channel.plain_error, plain, 1 / WINDOW)
    channel.early_value += own / SLOW
    channel.early_level += theirs / SLOW
    return LIMIT * channel.multiple_error + now.rounding < channel.plain_error


@compiled
def _weigh(me: Sensor, channel: Channel, now: Reading, told: Forecast, limits: Settings) -> None:
    """Move the five running means that are the evidence."""
    score, step = now.score, now.step / now.scale
    # A jump back to the expected value ends a shift at once.
    if step > limits.spike and abs(score) < limits.shift:
        channel.shift = channel.gain = 0.0
        if me.failed:
            end_excursion(channel)
    news = now.briskness  # A residual that wanders brings less with each reading.
    # A wrong gain moves the score signed by whether the quantity is high.
    signed = score * np.sign(told.level - channel.mean_level)
    channel.shift = _added(channel.shift, score, limits.shift, news / WINDOW)
    channel.gain = _added(channel.gain, signed, limits.shift, news / WINDOW)
    # Noise turns back at two readings in three, where a flood goes on rising or falling.
    move = now.value - channel.last
    zigzag = 4 / 3 * step / np.sqrt(now.briskness) if move * channel.move < 0 else 0.0
    channel.noise = _added(channel.noise, zigzag, HEADROOM * limits.ratio, 1 / WINDOW)
    if abs(move) > 0:
        channel.move = move
    # What is plainly off needs no slow evidence, which would outlast it.
    if abs(score) > limits.spike:
        score = signed = 0.0
    channel.drift = _added(channel.drift, score, limits.drift, news / SLOW)
    channel.slow_gain = _added(channel.slow_gain, signed, limits.drift, news / SLOW)


@compiled
def _added(mean: float, news: float, limit: float, rate: float) -> float:
    return towards(mean, clamp(news, -HEADROOM * limit, HEADROOM * limit), rate)


@compiled
def _frozen(
    channel: Channel, now: Reading, told: Forecast, limits: Settings, clipped: bool
) -> bool:
    """Whether a reading has repeated for unusually long, counted as far as the others moved."""
    limit = limits.ratio * (channel.longest + HEADROOM)
    if now.taken:
        if now.value != channel.last:
            channel.longest = max(channel.longest * (1 - 1 / SLOW), min(channel.run, limit))
            channel.run, channel.anchor = 0.0, told.level
        elif abs(told.level - channel.level) > now.rounding:
            away = (abs(told.level - channel.anchor) - now.grain) / (LIMIT * now.still_scale)
            channel.run += clamp(away, 0.0, 1.0) / (SLOW if clipped else 1.0)
        channel.last, channel.level = now.value, told.level
    if not told.heard:
        channel.anchor = told.level
    return channel.run > limit
