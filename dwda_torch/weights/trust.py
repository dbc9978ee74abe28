"""The default rule: DOA repaired. docs/trust.md gives the reason for each part."""

import math

import torch
from torch import Tensor

from . import constants, judge, migration, record, typical
from .base import Round, WeightRule
from .metropolis import metropolis_weights
from .trusted_links import JudgedByCaller, TrustedLinks


class Trust(TrustedLinks):
    """Agents that disagree with the network far more than is typical stop contributing to it.

    Each agent compares the mean and the noise of its own gradients with the network's medians,
    which it tracks by gossip. Its trust scales its own gradient, and its outgoing links down to a
    floor. Evidence fades, so a repaired agent returns. With all agents trusted the weights are
    those of `Metropolis`. The `Estimator` judges readings instead, to the same effect.

    It assumes that most agents are healthy and that all run the protocol honestly: it defends
    against broken sensors and bad data, not against forged messages.
    """

    def announce(self, round: Round) -> Tensor:
        """The degree, the trust, the noise and newest gradient times the trust, the medians."""
        trust = round.agent_state("trust", fill=1.0)
        scores = round.agent_state("scores", 3, fill=record.nothing(round.dtype))
        if round.flat:
            record.update(round, record.rate_at(int(round.agent_state("age").add_(1)[0])))
        # An agent that happens to have no gradient must not hide a jump from its neighbours.
        peak = round.agent_state("peak", fill=record.nothing(round.dtype))
        witness = scores.select(1, 2).maximum(peak).mul_(trust)
        noise, medians = scores.select(1, 1) * trust, typical.offered(round, scores)
        return torch.column_stack([round.in_degree(), trust, noise, witness, *medians])

    def weigh(self, round: Round, heard: Tensor) -> Tensor:
        if round.flat:
            _settle(round, heard)
        if float(heard.select(1, 1).min()) == 1:
            return metropolis_weights(round, heard.select(1, 0))
        return super().weigh(round, heard)

    def gain(self, round: Round) -> Tensor:
        return round.agent_state("share", fill=1.0)

    def for_own_judge(self) -> WeightRule:
        return JudgedByCaller(self)

    def migrate(self, learned: dict[str, Tensor], version: int) -> None:
        if version == 1:
            migration.from_format_1(learned)


def _settle(round: Round, heard: Tensor) -> None:
    """Set each agent's trust and share, given its neighbours' announcements."""
    scores, age = round.agent_state("scores", 3), int(round.agent_state("age")[0])
    rate = record.rate_at(age)
    sums = round.mix(round.neighbours(), heard)
    degrees, nearby = sums.select(1, 0), sums.narrow(1, 2, 2) / sums.narrow(1, 1, 1)
    new = typical.average(round, sums.narrow(1, 4, 3) + heard[: round.links.n, 4:])
    say, uneven = round.cached("evenness", lambda: _evenness(round, degrees)).unbind()
    standard = judge.standard(round, scores, age, new)
    verdicts = judge.verdicts(round, scores, standard, nearby, uneven, rate)
    typical.nudge(round, scores, say, rate)

    trust, share = round.agent_state("trust"), round.agent_state("share", fill=1.0)
    # Trust falls at once and returns over a window, so a fault that comes and goes stays out.
    after = allowed = (trust + rate).clamp_max_(1)
    if verdicts is not None:
        after = after.minimum(verdicts[0])
        allowed = after.minimum(verdicts[1])
    if (judged := _judged(round, degrees, age)) is not None:
        after, allowed = after.where(judged, trust), allowed.where(judged, trust)
    share.copy_(allowed)
    trust.copy_(after)


def _evenness(round: Round, degrees: Tensor) -> Tensor:
    """The weight of each agent's vote, and the log of how unlike its neighbours' its degree is."""
    own = round.in_degree()
    theirs = (degrees / (own * (own - 1))).nan_to_num_(0, 0)
    # Gossip with equal weights would count a hub's vote once for each of its links.
    return torch.stack([theirs.clamp_max(1), theirs.log().abs_().nan_to_num_(0, 0)])


def _judged(round: Round, degrees: Tensor, age: int) -> Tensor | None:
    """The agents that have data and have heard someone within a window; None if all do."""
    met = round.agent_state("met", fill=-math.inf)
    if degrees.all():
        met.fill_(age)
        return round.active
    judged = met.masked_fill_(degrees > 0, age) > age - constants.WINDOW
    return judged if round.active is None else judged & round.active
