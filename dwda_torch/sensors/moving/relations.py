"""Each link's regression of its receiver's readings on its sender's, and their joint forecast."""

import numpy as np

from ..compiled.jit import compiled
from ..compiled.scalars import TINY, clamp, quartiles
from ..compiled.tables import Struct
from ..observation import FINEST
from .constants import LIMIT, MEMORY, SPIKE, WINDOW
from .state import Channel, Heard, Link


class Forecast(Struct):
    """What the neighbours say about a reading."""

    expected: float
    #: The usual error of a link's guess.
    error: float
    #: How far this round's guesses lie apart, in units of their usual errors.
    unrest: float
    #: Whether even the closer half of them lies far further apart than the links' gaps ever varied.
    scattered: bool
    #: The median of the reports as they are, without what the links have learned.
    level: float
    #: The usual distance between sensors nearby; zero while it is unknown.
    yardstick: float
    #: The distance between sensors that this round's level is judged by.
    spread: float
    #: The factor by which the neighbours' own moves widen every scale.
    widening: float
    #: The number of recent, trusted neighbours, and of readings that they have learned from.
    voices: float
    experience: float
    #: Whether any report arrived.
    heard: bool
    #: The number of recent neighbours, trusted or not, and of those accused, and gravely so.
    peers: float
    accused: float
    grave: float


@compiled
def forecast(
    channel: Channel,
    links: np.ndarray,
    heard: np.ndarray,
    own: int,
    order: np.ndarray,
    told: Forecast,
) -> None:
    """Combine the links' guesses at a reading. `own` is the place of the agent's own report."""
    votes = voices = experience = senders = peers = accused = grave = active = 0.0
    for k in range(len(heard)):
        word = heard[k]
        _guess(links[k], word)
        if word.vote > 0:
            senders += 1
            votes += word.vote
            voices += word.voices
            experience += word.voices * word.count
            peers += word.peers
            accused += word.peers * (word.accused > 0)
            grave += word.peers * (word.accused > 1)
            active += word.peers * (word.activity > LIMIT)
    told.peers, told.accused, told.grave, told.widening = peers, accused, grave, 1.0
    # Faults are independent, so when a quarter of the neighbours move fast too, the field moves.
    if 4 * active > peers:
        told.widening = quartiles(heard["activity"], heard["peers"], order)[2] / LIMIT

    # An agent's own report has half a vote, so that it breaks ties and decides nothing else.
    heard[own].vote = votes / (2 * senders + TINY) + TINY
    below, centre, above = quartiles(heard["guess"], heard["vote"], order)
    low, level, high = quartiles(heard["value"], heard["vote"], order)
    yardstick = quartiles(heard["distance"], heard["vote"], order)[1]
    heard[own].vote = 0.0
    # The narrower side is still sound when nearly half of the neighbours fail together.
    near = min(centre - below, above - centre)
    spread = max(min(level - low, high - level), yardstick) if yardstick > 0 else high - low

    # No guess is finer than floats. Else the last bits of equal guesses would count as unrest.
    least, precision, gaps = max(FINEST * abs(centre), TINY) ** 2, 0.0, 0.0
    for k in range(len(heard)):
        word = heard[k]
        if word.vote > 0:
            # A new link is as uncertain as sites differ. Rounding adds a twelfth of a step squared.
            prior = (yardstick / (links[k].count + 1)) ** 2 + channel.resolution**2 / 12
            word.square = max(word.square + prior, least)
            precision += word.vote / word.square
            gaps += word.vote * max(links[k].gap_variance + prior, least)
    usual = (votes + TINY) / (precision + TINY**2)

    # A guess counts less the further it is from the median. The usual error is part of that
    # scale, or a precise link would be an outlier among rough ones.
    weights, shift, unrest = TINY**2, 0.0, 0.0
    for k in range(len(heard)):
        word = heard[k]
        if word.vote > 0:
            away, width = word.guess - centre, (word.square + usual + near**2) * LIMIT**2
            weight = word.vote / word.square * usual / (away**2 / width + 1)
            # Many links that know little would pull the forecast to the sensor's own mean.
            weight *= (word.explained + 1 / WINDOW) ** 2
            weights += weight
            shift += weight * away
            unrest += weight * abs(away) / np.sqrt(word.square)

    told.expected = centre + shift / weights
    told.error, told.unrest = np.sqrt(usual), unrest / weights
    told.scattered = voices > 2 and near**2 * votes > SPIKE**2 * gaps
    told.level, told.yardstick, told.spread = level, yardstick, spread
    told.heard = senders > 0
    told.voices, told.experience = voices, experience if yardstick > 0 else 0.0


@compiled
def relate(link: Link, theirs: float, mine: float, weight: float) -> None:
    """Take in a pair of readings. Regressing the gap makes "both move alike" the first guess."""
    link.count = min(link.count + weight, MEMORY)
    rate = weight / (link.count + TINY)
    value, gap = theirs - link.level, mine - theirs - link.gap
    link.level += rate * value
    link.gap += rate * gap
    link.variance = (link.variance + rate * value * value) * (1 - rate)
    link.gap_variance = (link.gap_variance + rate * gap * gap) * (1 - rate)
    link.covariance = (link.covariance + rate * value * gap) * (1 - rate)


@compiled
def forget_relation(link: Link) -> None:
    link.count = link.level = link.gap = 0.0
    link.variance = link.gap_variance = link.covariance = 0.0


@compiled
def _guess(link: Link, word: Heard) -> None:
    """Complete a word with the link's guess at its receiver's reading."""
    slope = link.covariance / (link.variance + TINY)
    gained, belief = slope * link.covariance, link.count / (link.count + WINDOW)
    own = link.variance + 2 * link.covariance + link.gap_variance
    word.explained = belief * clamp(1 - (link.gap_variance - gained) / (own + TINY), 0.0, 1.0)
    # The slope is shrunk by what it leaves unexplained, and holds only in the range seen.
    slope *= belief * (link.variance + gained) / (link.variance + link.gap_variance + TINY)
    offset, span = word.value - link.level, LIMIT * np.sqrt(link.variance)
    inside = clamp(offset, -span, span)
    word.guess = word.value + link.gap + slope * inside
    square = max(link.gap_variance + slope * (slope * link.variance - 2 * link.covariance), 0.0)
    word.square += square + (slope * (offset - inside)) ** 2
    # A sensor with a larger gain sees the sender's distances magnified.
    word.distance *= max(1 + slope, 1.0)
