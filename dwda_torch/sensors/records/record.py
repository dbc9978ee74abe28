"""What a channel keeps of its own readings. Nothing here depends on the estimate."""

import numpy as np

from ..compiled.jit import compiled
from ..compiled.scalars import at_most, clamp, towards
from .constants import WINDOW
from .state import Channel

#: It takes this many readings to tell a step from a jump, and so to know the noise.
FEWEST = 3


@compiled
def note_change(channel: Channel, y: float, floor: float) -> float:
    """Keep track of repeats and steps. Return the squared change since the last reading, or NaN."""
    change = (y - channel.last) ** 2
    channel.last = y
    if change > floor:
        channel.step = at_most(change, channel.step)
        channel.changes += 1
        channel.repeats = 0.0
    else:
        channel.repeats += 1
    return change


@compiled
def extend(
    channel: Channel, y: float, floor: float, noise: float, limit: float, sure: float
) -> float:
    """Add a reading to the record, unless it jumps. Return the variance before it is capped.

    Args:
        y: The reading, or NaN.
        floor: The square of the floats' rounding error.
        noise: The variance of a typical sensor.
        limit: The square of the threshold.
        sure: How far the noise is known yet, up to one.
    """
    # Two readings, each within the limit, differ by up to twice its square.
    reach, variance, known = 2 * limit, channel.variance, channel.count >= FEWEST
    if np.isnan(y):
        channel.variance = min(variance, noise * reach) if known else variance
        return variance

    change, square = note_change(channel, y, floor), (y - channel.recent) ** 2
    jumped = known and square * sure > max(variance, noise) * reach
    channel.held = channel.held + 1 if jumped else 0.0
    # A jump that outlasts the window, or the record itself, starts a new record.
    if channel.held >= clamp(channel.count, 1.0, WINDOW):
        channel.held = channel.count = 0.0
    if channel.held == 0:
        channel.count += 1
    rate = 1 / clamp(channel.count, 1.0, WINDOW)
    if channel.held == 0:
        channel.recent = towards(channel.recent, y, rate)
        channel.average = towards(channel.average, y, 1 / channel.count)

    # A jump counts as noise once, not for as long as it lasts, and only up to the reach. So a
    # spike does not make its sensor noisy, and any noise is forgotten in bounded time.
    if jumped:
        square = at_most(square, change)
    channel.variance = uncapped = towards(variance, square - square * rate, rate)
    if known:
        channel.variance = min(uncapped, towards(variance, noise * reach, rate), noise * reach)
    return uncapped


@compiled
def restart_if_moved(channel: Channel, variance: float, limit: float) -> None:
    """Start again from the recent mean where that has left the record's."""
    if (channel.recent - channel.average) ** 2 * WINDOW > variance * limit:
        channel.count, channel.average = WINDOW, channel.recent
