"""What a sensor remembers, what it sends, and what it works with during a round.

A sensor has p *channels*, one for each reading that it takes. Readings are in units of their noise.
"""

from typing import NamedTuple

import numpy as np

from ..compiled.algebra import Solver
from ..compiled.tables import Struct
from .constants import LIMIT


class Sensor(Struct):
    #: How many of its channels are not padding, and at least one.
    readings: float
    #: One more than the rounds since the first reading reached it.
    age: float = 1.0
    trust: float = 1.0
    #: The mean weight of the records in its sums.
    weight: float
    #: The ratio of the spread to the one a round earlier, or its inverse if that is less.
    steadiness: float = 1.0

    #: The yardsticks are the network's medians as this agent knows them, or NaN. All are squares:
    #: of half the step in which readings come;
    rounding: float = np.nan
    #: of a reading's noise, with the rounding;
    noise: float = np.nan
    #: of a record's distance from the estimate, which is no less than its standard error;
    spread: float = np.nan
    #: and of that standard error.
    error: float = np.nan


class Channel(Struct):
    #: Whether it is not padding, and the size of its noise.
    used: bool
    deviation: float
    #: The record: its length and its mean.
    count: float
    average: float
    #: The mean of the last readings, and their variance.
    recent: float
    variance: float
    #: How many readings in a row were held back, and how many were repeats.
    held: float
    repeats: float
    #: How often the reading has changed, the last one, and the square of the smallest change.
    changes: float
    last: float = np.nan
    step: float = np.nan
    #: What the estimate says that it should read, or NaN, and what it said a round earlier.
    expected: float = np.nan
    earlier: float = np.nan


class State(NamedTuple):
    #: [n] and [n, p]
    sensors: np.ndarray
    channels: np.ndarray
    #: [n, d, d + 1]: the mixed records; and their running mean, which gives the estimate.
    mixed: np.ndarray
    sums: np.ndarray
    #: The tally [n, 2, 4] of the votes on the yardsticks, and the logarithms [n, 4] that it gives.
    tally: np.ndarray
    medians: np.ndarray


class Message(NamedTuple):
    """An agent's `weight`, and its entries of the state, with its own record and votes in them."""

    weight: np.ndarray
    mixed: np.ndarray
    sums: np.ndarray
    tally: np.ndarray


class Scratch(NamedTuple):
    """What lasts only while one sensor is at work."""

    #: Each channel's leverage.
    leverage: np.ndarray
    #: The readings' equations [p, d + 1].
    rows: np.ndarray
    solver: Solver | None


class Settings(NamedTuple):
    sensitivity: float
    #: The square of the threshold.
    limit: float

    @classmethod
    def of(cls, sensitivity: float) -> "Settings":
        return cls(sensitivity, (LIMIT / sensitivity) ** 2)
