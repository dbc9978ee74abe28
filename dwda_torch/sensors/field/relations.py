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
        # An end that starts afresh takes the link with it. A sender shows that by a lower count,
        # so the news survives lost messages.
        last, self._sent = post.round.link_state("sender's count", 1), heard.vote > 0
        counted = heard.learned.where(self._sent.any(1, keepdim=True), last)
        afresh = (counted < last) | (self._links.spread(count) == 0)
        last.copy_(counted)
        self._moments = self._saved.masked_fill(afresh.unsqueeze(1), 0)

    def forecast(self, resolution: Tensor) -> Forecast:
        """Combine the links' guesses. `resolution` [n, p] is zero where it is unknown."""
        heard, links, sent = self._heard, self._links, self._sent
        guess, square = self._guesses()
        vote, voices, p = heard.vote.expand_as(guess), heard.voices.expand_as(guess), guess.size(1)
        tally = [vote, sent.expand_as(guess), voices, voices * heard.learned, sent * heard.jitter]
        votes, senders, voices, experience, jitter = self._totals(tally)

        # An agent's own report has half a vote, so that it breaks ties and decides nothing else.
        ballot = vote.index_copy(0, links.loops, votes / (2 * senders + TINY) + TINY)
        values = torch.cat([guess, heard.value, heard.distance], dim=1)
        low, middle, high = quartiles(links, values, torch.cat([ballot] * 3, dim=1))
        centre, level, yardstick = middle.split(p, dim=1)
        # The narrower side is still sound when nearly half of the neighbours fail together.
        near, spread, _ = (middle - low).minimum(high - middle).split(p, dim=1)
        spread = spread.maximum(yardstick).where(yardstick > 0, (high - low)[:, p : 2 * p])

        # A new link is as uncertain as sites differ. Rounding adds a twelfth of a step's square.
        prior = links.spread(yardstick) / (self._moments[:, 0] + 1)
        square = square.addcmul(prior, prior) + links.spread(resolution.square() / 12 + TINY**2)
        precision = vote / square
        usual = (votes + TINY) / (self._post.total(precision) + TINY**2)
        # A guess counts less the further it is from the median. The usual error is part of that
        # scale, or a precise link would be an outlier among rough ones.
        away = guess - links.spread(centre)
        width = (square + links.spread(usual.addcmul(near, near))) * constants.LIMIT**2
        weight = precision * links.spread(usual) / (away.square() / width + 1)
        pull = weight * away
        weights, shift, unrest = self._totals([weight, pull, pull.abs() / square.sqrt()])
        weights = weights + TINY**2
        return Forecast(
            expected=centre.addcdiv(shift, weights),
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

    def _guesses(self) -> tuple[Tensor, Tensor]:
        """Each link's guess at its receiver's readings [links, p], and its error's variance."""
        value = self._heard.value
        count, mean, gap, variance, gap_variance, covariance = self._moments.unbind(1)
        # The slope is shrunk by what it leaves unexplained, and holds only in the range seen.
        slope = covariance * count / ((variance + gap_variance + TINY) * (count + constants.WINDOW))
        offset, span = value - mean, constants.LIMIT * variance.sqrt()
        inside = offset.clamp(-span, span)
        beyond = slope * (offset - inside)
        square = gap_variance.addcmul(slope, slope * variance - 2 * covariance).clamp_min(0)
        return (value + gap).addcmul(slope, inside), square.addcmul(
            beyond, beyond
        ) + self._heard.blur

    def _totals(self, columns: list[Tensor]) -> tuple[Tensor, ...]:
        """Each receiver's sums of several [links, p]."""
        return self._post.total(torch.cat(columns, dim=1)).chunk(len(columns), dim=1)
