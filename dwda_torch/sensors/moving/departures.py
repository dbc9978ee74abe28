"""Whether an error is the sensor's own doing: it jumped, or it drifted beyond all precedent.

Either is kept as a *jump*, for as long as the residual stays about where it went.
"""

import numpy as np

from ..compiled.jit import compiled
from ..compiled.scalars import clamp, towards
from .constants import EXCUSE, FAR, HEADROOM, LIMIT, MEMORY, SPIKE, WINDOW
from .habits import SLOW, Reading
from .state import Channel, Sensor

#: The readings after which a jump has outlasted a gust, a flood's peak or an hour of sun.
STANDING = SLOW / 2
#: The usual errors from which a jump is large: between the limits on a mean and on one reading.
LARGE = (LIMIT + SPIKE) / 2


@compiled
def follow_jump(me: Sensor, channel: Channel, now: Reading, widening: float) -> None:
    """Note a new jump, or the end of the last. Wild readings are skipped, so that it survives."""
    previous, change = channel.tame_residual, now.residual - channel.tame_residual
    # Only the sensor's own move counts, but the quantity's usual one may hide a part of it.
    own = min(abs(change), abs(now.value - channel.tame_value) + channel.pace)
    channel.tame_residual, channel.tame_value = now.residual, now.value
    if not me.failed:
        channel.excused_rise *= 1 - 1 / MEMORY
        channel.excused_fall *= 1 - 1 / MEMORY

    if channel.jump != 0:
        share = now.residual / channel.jump
        astray = clamp(max(1 - share, share - channel.landed / channel.jump), 0.0, 1.0)
        channel.since += 1
        channel.astray = towards(channel.astray, astray, 1 / min(channel.since + 2, 2 * WINDOW))
        if share < 0.25 and abs(change) > abs(channel.jump) / 2:
            channel.jump = 0.0
        elif channel.astray > 0.5:
            # Faults end with a jump back. What fades is a flood or a plume, and may come again.
            if channel.stature > 0 and channel.since <= STANDING and channel.run == 0:
                channel.excused_rise = max(channel.excused_rise, channel.jump)
                channel.excused_fall = max(channel.excused_fall, -channel.jump)
            channel.jump = 0.0

    # An error that was there before is not explained by a large step of the noise.
    own = min(own, abs(now.residual), abs(now.residual - channel.bias))
    sudden = own > LIMIT * max(now.error * now.briskness, now.grain)
    # A gust on top of an old offset must not take its place, and end it by fading.
    settled = channel.jump != 0 and me.failed and channel.since >= STANDING
    if sudden and abs(now.residual) > abs(previous) and own > abs(channel.jump) and not settled:
        excused = channel.excused_rise if change > 0 else channel.excused_fall
        usual = max(LIMIT * now.scale * now.briskness, EXCUSE * excused)
        channel.jump = np.sign(change) * min(abs(change), abs(now.residual))
        channel.landed, channel.since, channel.astray = now.residual, 0.0, 0.0
        channel.stature = own / now.error / max(widening * LIMIT / LARGE, 1.0)
        channel.plain = own > usual and channel.stature > LARGE


@compiled
def follow_excursion(me: Sensor, channel: Channel, now: Reading) -> None:
    """Hold the recent error against past *excursions*, each from one change of sign to the next."""
    if not now.mature or channel.farthest == 0:
        channel.farthest = now.error if now.mature else 0.0
        end_excursion(channel)
        return
    far = FAR * channel.farthest * caution(me)
    residual, before = clamp(now.residual, -LIMIT * far, LIMIT * far), channel.bias
    channel.bias = towards(channel.bias, residual, 1 / WINDOW)
    channel.extent = towards(channel.extent, abs(residual), 1 / WINDOW)
    if not me.failed:
        channel.farthest *= 1 - 1 / MEMORY
        if channel.bias * before <= 0:
            channel.farthest, channel.peak = max(channel.farthest, channel.peak, now.error), 0.0
        channel.peak = max(channel.peak, channel.extent)

    grows = abs(channel.bias) > far and abs(now.residual) >= channel.peak
    gross = channel.extent > far and (me.failed or (grows and 2 * now.span > abs(channel.bias)))
    if gross and not (channel.jump != 0 and channel.plain):
        channel.jump = channel.landed = now.residual
        channel.since = channel.astray = channel.stature = 0.0
        channel.plain = True


@compiled
def caution(me: Sensor) -> float:
    """A factor on limits, since a short history has seen little of what is possible."""
    return 1 + HEADROOM * WINDOW / max(me.count, 1.0)


@compiled
def end_excursion(channel: Channel) -> None:
    """Drop the present excursion without making it a precedent."""
    channel.bias = channel.extent = channel.peak = 0.0
