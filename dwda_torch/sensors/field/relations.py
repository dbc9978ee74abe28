"""Each link's regression of its receiver's readings on its sender's, and their joint forecast."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..mode import Post
from . import constants
from .quartiles import quartiles
from .reports import TINY, Heard


class Forecast(NamedTuple):
    """What the neighbours say about each reading [n, p]."""

    expected: Tensor
    #: The usual error of a link's guess.
    error: Tensor
    #: How far this round's guesses lie apart, in units of their usual errors.
    unrest: Tensor
    #: The median of the reports as they are, without what the links have learned.
    level: Tensor
    #: The usual distance between sensors nearby; zero while it is unknown.
    yardstick: Tensor
    #: The distance between sensors that this round's level is judged by.
    spread: Tensor
    #: The mean size of the recent steps in the neighbours' own residuals, trusted or not.
    jitter: Tensor
    #: The number of recent, trusted neighbours, and of readings that they have learned from.
    voices: Tensor
    experience: Tensor
    #: Whether any report arrived.
    heard: Tensor


class Relations:
    """One round's use of what the links have learned.

    A link keeps running moments of the report v and of the gap g = reading - v. Regressing g, not
    the reading, makes "both ends move alike" the guess wherever the data say little.
    """

    def __init__(self, post: Post, heard: Heard, count: Tensor) -> None:
        self._post, self._heard, self._links = post, heard, post.round.links
        # The count; the means of v and g; the variances of v and g, and their covariance.
        self._saved = post.round.link_state("relation", 6, heard.value.size(1))
        # An end that has started afresh takes the link with it.
        start = heard.count.minimum(self._links.spread(count)).unsqueeze(1) == 0
        self._moments = self._saved.masked_fill(start & (heard.vote > 0).unsqueeze(1), 0)

    def forecast(self, resolution: Tensor) -> Forecast:
        """Combine the links' guesses. `resolution` [n, p] is zero where it is unknown."""
        heard, links, total = self._heard, self._links, self._post.total
        count, mean, gap, variance, gap_variance, covariance = self._moments.unbind(1)
        # The slope is shrunk by what it leaves unexplained, and holds only in the range seen.
        slope = covariance * count / ((variance + gap_variance + TINY) * (count + constants.WINDOW))
        reach = constants.LIMIT * variance.sqrt()
        offset = heard.value - mean
        inside = offset.clamp(-reach, reach)
        guess = (heard.value + gap).addcmul(slope, inside)
        beyond = slope * (offset - inside)
        square = gap_variance.addcmul(slope, slope * variance - 2 * covariance).clamp_min(0)
        square = square.addcmul(beyond, beyond)

        vote, p = heard.vote.expand_as(guess), guess.size(1)
        voices = heard.voices.expand_as(guess)
        sent = vote > 0
        tally = torch.cat([vote, sent, voices, voices * heard.count, sent * heard.jitter], dim=1)
        votes, senders, voices, experience, jitter = total(tally).split(p, dim=1)
        # An agent's own report has half a vote, so that it breaks ties and decides nothing else.
        ballot = vote.index_copy(0, links.loops, votes / (2 * senders + TINY) + TINY)
        values = torch.cat([guess, heard.value, heard.distance.expand_as(guess)], dim=1)
        low, middle, high = quartiles(links, values, torch.cat([ballot] * 3, dim=1))
        centre, level, yardstick = middle.split(p, dim=1)
        # The narrower side is still sound when nearly half of the neighbours fail together.
        near, spread, _ = (middle - low).minimum(high - middle).split(p, dim=1)
        spread = spread.maximum(yardstick).where(yardstick > 0, (high - low)[:, p : 2 * p])

        shared = links.spread(torch.cat([yardstick, resolution, centre, near], dim=1))
        prior, step, centre, near = shared.split(p, dim=1)
        # Rounding to a step adds a twelfth of its square.
        square = (square + heard.blur + (prior / (count + 1)).square()).addcmul(
            step, step, value=1 / 12
        ) + TINY**2
        precision = vote / square
        usual = (votes + TINY) / (total(precision) + TINY**2)
        away = guess - centre
        # Adding the usual error keeps a precise link from being an outlier among rough ones.
        width = (square + links.spread(usual)).addcmul(near, near) * constants.LIMIT**2
        weight = precision / links.spread(1 / usual) / (away.square() / width + 1)
        terms = torch.cat([weight, weight * away, weight * away.abs() / square.sqrt()], dim=1)
        weights, shift, unrest = total(terms).split(p, dim=1)
        weights = weights + TINY**2
        return Forecast(
            expected=middle[:, :p].addcdiv(shift, weights),
            error=usual.sqrt(),
            unrest=unrest / weights,
            level=level,
            yardstick=yardstick,
            spread=spread,
            jitter=jitter / (senders + TINY),
            voices=voices,
            experience=experience * (yardstick > 0),
            heard=senders > 0,
        )

    def learn(self, readings: Tensor, own: Tensor, theirs: Tensor) -> None:
        """Take in the readings [n, p], as far as their weights [n, p] and the senders' allow."""
        heard, moments = self._heard, self._moments
        readings, own = self._links.spread(torch.cat([readings, own], dim=1)).chunk(2, dim=1)
        weight = own.minimum(theirs) * heard.current
        count = (moments[:, 0] + weight).clamp_max(constants.MEMORY)
        rate = (weight / (count + TINY)).unsqueeze(1)
        pair = torch.stack([heard.value, readings - heard.value], dim=1) - moments[:, 1:3]
        moved = rate * pair
        products = torch.cat([moved * pair, moved[:, :1] * pair[:, 1:]], dim=1)
        parts = [moments[:, 1:3] + moved, (moments[:, 3:] + products) * (1 - rate)]
        self._saved.copy_(torch.cat([count.unsqueeze(1), *parts], dim=1))
