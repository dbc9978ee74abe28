"""The network's medians of a few positive numbers, found by gossip.

This is Weiszfeld's iteration on their logarithms: the median is the mean in which a vote weighs one
over its distance from it. So it crosses many orders of magnitude in a few steps, and a far-off vote
pulls no harder than a near one. A tally has the sums of weight * log, and under them of weight.
"""

import numpy as np

from ..compiled.jit import compiled
from ..compiled.scalars import at_least, at_most
from .constants import TIE
from .state import Sensor

#: The yardsticks' columns in a tally.
ROUNDING, NOISE, SPREAD, ERROR = range(4)


@compiled
def vote(tally: np.ndarray, medians: np.ndarray, column: int, value: float) -> None:
    """Add a vote to a tally. Zero, NaN and infinity abstain."""
    if 0 < value < np.inf:
        log = np.log(value)
        weight = 1 / at_least(TIE, abs(log - medians[column]))
        tally[0, column] += weight * log
        tally[1, column] += weight


@compiled
def read_tally(me: Sensor, tally: np.ndarray, medians: np.ndarray) -> None:
    """Set the medians' logarithms, and the yardsticks. They are NaN until a vote has arrived."""
    for column in range(len(medians)):
        medians[column] = tally[0, column] / tally[1, column]
    before = me.spread
    me.rounding, me.noise = np.exp(medians[ROUNDING]), np.exp(medians[NOISE])
    me.spread, me.error = np.exp(medians[SPREAD]), np.exp(medians[ERROR])
    me.steadiness = at_most(1.0, at_most(before, me.spread) / at_least(me.spread, before))
