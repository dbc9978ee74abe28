"""What a sensor remembers, what it sends, and what it works with during a round.

A sensor has p *channels*, one for each reading that it takes. Readings are in units of their noise.
"""

from typing import NamedTuple

import numpy as np

from ..compiled.algebra import Solver
from ..compiled.tables import Struct
from .constants import DRIFT, LIMIT, SPIKE, WILD


class Sensor(Struct):
    #: Whether it takes no readings, and else how much x changes with them.
    relay: bool
    reach: float

    #: The weight of its report, the rounds since that was made, and how many were made.
    standing: float
    age: float
    reports: float
    #: The mean log of the rounds between two reports, which an outage hardly moves.
    interval: float

    #: The readings learned from, and their mean distance from the neighbours' level.
    count: float
    apart: float
    #: What it tells of that distance, and its largest recent move as a multiple of its usual one.
    distance: float
    activity: float
    #: A relay's word on the sensors that it hears: see `Status`.
    peers: float
    accused: float

    #: Whether the evidence against it is plain, and whether its last readings were wild.
    failed: bool
    wild: bool
    #: Whether a jump that nothing excuses still stands, with a symptom or without.
    departed: bool
    #: One that fails is distrusted, and under `strict` so is one that is suspect.
    trusted: bool = True
    #: An index into `KINDS`.
    kind: int
    #: Whether it was just found out, and may have been faulty from the start.
    exposed: bool
    #: The weight of its last readings in what its neighbours learn.
    calm: float = 1.0
    #: For how many readings trusted neighbours have confirmed that it is faulty, and for how many
    #: on end it has heard none of them.
    confirmed: float
    alone: float

    #: The usual distance of its past sums from the new readings, and of sensors from each other.
    misfit: float
    yardstick: float
    #: The weight of its channels' `offset`.
    offset_weight: float


class Channel(Struct):
    #: The size of its noise, and how much it changes with x.
    deviation: float
    response: float
    #: This round's reading or NaN, and its weight in what is learned.
    value: float
    learning: float
    #: How far the last trusted reading lay from the next estimate.
    offset: float

    #: The mean of the neighbours' level, the last trusted reading, and the mean step between those.
    mean_level: float
    good: float = np.nan
    pace: float
    #: The variance of the residual, over that of a link's guess.
    variance: float = 1.0
    #: The smallest step (zero while it is unknown), the unrest of late, and the last residual.
    resolution: float
    unrest: float
    residual: float
    #: The residual's usual step as a share of its usual size, and the range of the readings.
    stride: float = 1.0
    lowest: float = np.inf
    highest: float = -np.inf

    #: The last reading, the neighbours' level then, and the last change of the reading.
    last: float = np.nan
    level: float
    move: float
    #: For how long the reading has repeated, the neighbours' level when that began, and the
    #: longest that it repeated lately.
    run: float
    anchor: float
    longest: float
    #: The size of the residual at the first symptom.
    onset: float
    #: The evidence is five running means: of the score; of the score signed by whether the quantity
    #: is high, which a wrong gain moves; the same two, slowly; and of its steps.
    shift: float
    gain: float
    drift: float
    slow_gain: float
    noise: float

    #: While it has no habits: the means of its readings and of the neighbours' level, and the
    #: error in taking it for a multiple of that level, and for a constant or an offset one.
    early_value: float = np.nan
    early_level: float
    multiple_error: float
    plain_error: float

    #: The last reading that was not wild, and its residual.
    tame_value: float
    tame_residual: float
    #: The jump that still stands, or zero; the residual that it led to; the readings since; and
    #: the residual's mean distance from those two, as a share of the jump.
    jump: float
    landed: float
    since: float
    astray: float
    #: Its size in usual errors, which widen while the field moves, or zero for a drift; and
    #: whether nothing excuses it.
    stature: float
    plain: bool
    #: The largest jumps that have faded.
    excused_rise: float
    excused_fall: float
    #: The recent means of the residual and of its size, the peak of the latter in the present
    #: excursion, and its peak in past ones.
    bias: float
    extent: float
    peak: float
    farthest: float


class Link(Struct):
    """Running moments of a neighbour's report, and of the gap from it to a channel's reading."""

    count: float
    level: float
    gap: float
    variance: float
    gap_variance: float
    covariance: float
    #: The readings that the sender had learned from, when it was last heard.
    senders_count: float
    #: The report to learn from in this round, or NaN.
    value: float


class State(NamedTuple):
    #: [n], [n, p] and [p, links]
    sensors: np.ndarray
    channels: np.ndarray
    links: np.ndarray
    #: [n, d, d + 1]: the projection on what the latest readings see, and the x that fits them.
    fits: np.ndarray
    sums: np.ndarray


class Status(Struct):
    """What a sensor tells of itself, beside its fit. A message holds only floats."""

    #: The fit's weight, which is less if it is old or distrusted, and the variance of its age.
    vote: float
    blur: float
    #: For how many recent, trusted sensors it speaks: 0, 1, or 2 if it comes from a relay.
    voices: float
    #: One, or zero if the next fit is overdue.
    current: float
    count: float
    distance: float
    activity: float
    reach: float
    #: For how many recent sensors it speaks, trusted or not, and whether they are accused: 1 if
    #: they have a symptom, and 2 if they also fail or are wild.
    peers: float
    accused: float


class First(NamedTuple):
    """The message before the verdicts."""

    statuses: np.ndarray
    fits: np.ndarray
    #: The discounted sums.
    past: np.ndarray


class Verdict(Struct):
    #: The share of a sensor's readings that enters the sums, and what its neighbours may learn.
    gain: float
    calm: float


class Second(NamedTuple):
    """The message after the verdicts, so that a reading is judged before it enters any sum."""

    verdicts: np.ndarray
    #: The sums of the readings that passed, and of their change that is not yet in x.
    fresh: np.ndarray
    change: np.ndarray


class Heard(Struct):
    """A neighbour's report, in the terms of one of the receiver's channels."""

    #: What the channel would read in the sender's place, and the share of it that the sender sees.
    value: float
    share: float
    vote: float
    voices: float
    count: float
    distance: float
    activity: float
    peers: float
    accused: float
    #: The link's guess at the reading, its error's variance, and the share of the reading's
    #: variance that it explains.
    guess: float
    square: float
    explained: float


class Scratch(NamedTuple):
    """What lasts only while one sensor is at work."""

    #: `Heard` [p, links], and room to sort it.
    heard: np.ndarray
    order: np.ndarray
    #: Each channel's `Forecast`, `Reading` and `Found`.
    told: np.ndarray
    now: np.ndarray
    found: np.ndarray
    #: The readings' equations [p, d + 1].
    rows: np.ndarray
    #: Three sums, and an x.
    past: np.ndarray
    fresh: np.ndarray
    change: np.ndarray
    x: np.ndarray
    solver: Solver | None


class Settings(NamedTuple):
    memory: float
    follow_changes: bool
    strict: bool
    #: The limits, divided by the sensitivity.
    spike: float
    wild: float
    shift: float
    drift: float
    #: The limit on a ratio to the usual, which must stay above one.
    ratio: float

    @classmethod
    def of(cls, memory: float, follow: bool, strict: bool, sensitivity: float) -> "Settings":
        spike, wild, shift, drift = (limit / sensitivity for limit in (SPIKE, WILD, LIMIT, DRIFT))
        return cls(memory, follow, strict, spike, wild, shift, drift, 1 + (LIMIT - 1) / sensitivity)
