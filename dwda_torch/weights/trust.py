"""The default rule: DOA repaired. docs/trust.md gives the reason for each part."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checkpoint import spelled
from . import constants, judge, migration, record, typical
from .arrays import Arrays, array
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

    Args:
        strict: Whether a doubt costs trust too. By default only plain evidence does.
    """

    strict = False  # For pickles that are older than the option.

    def __init__(self, strict: bool = False) -> None:
        self.strict = bool(strict)

    def describe(self) -> dict[str, Any]:
        """Without `strict`, so that a checkpoint opens under either."""
        return {name: value for name, value in super().describe().items() if name != "strict"}

    def __repr__(self) -> str:
        return spelled({**self.describe(), **({"strict": True} if self.strict else {})})

    def announce(self, round: Round) -> Tensor:
        """The degree, the trust, the noise and newest gradient times the trust, the medians."""
        nothing = record.nothing(round.dtype)
        with Arrays(round) as state:
            if round.flat:
                age = state("age")
                age += 1
                record.update(round, record.rate_at(int(age[0])))
            trust, scores = state("trust", fill=1.0), state("scores", 3, fill=nothing)
            note = np.empty((len(trust), 7), trust.dtype)
            note[:, 0], note[:, 1], note[:, 2] = (
                array(round.in_degree()),
                trust,
                scores[:, 1] * trust,
            )
            # An agent that happens to have no gradient must not hide a jump from its neighbours.
            note[:, 3] = np.maximum(scores[:, 2], state("peak", fill=nothing)) * trust
            typical.offer(state, scores, nothing, out=note[:, 4:])
        return torch.from_numpy(note).to(round.source.device)

    def weigh(self, round: Round, heard: Tensor) -> Tensor:
        notes = array(heard)
        if round.flat:
            with Arrays(round) as state:
                _settle(round, state, notes, round.mix(round.neighbours(), heard))
        if notes[:, 1].min() == 1:
            return metropolis_weights(round, heard.select(1, 0))
        return super().weigh(round, heard)

    def gain(self, round: Round) -> Tensor:
        return round.agent_state("share", fill=1.0)

    def for_own_judge(self) -> WeightRule:
        return JudgedByCaller(self)

    def migrate(self, learned: dict[str, Tensor], version: int) -> None:
        if version == 1:
            migration.from_format_1(learned)


def _settle(round: Round, state: Arrays, notes: np.ndarray, summed: Tensor) -> None:
    """Set each agent's trust and share, given the sums of its neighbours' announcements."""
    scores, age, sums = state("scores", 3), int(state("age")[0]), array(summed)
    rate, nothing = record.rate_at(age), record.nothing(round.dtype)
    new = typical.average(state, sums[:, 4:] + notes[: round.links.n, 4:], nothing)
    say, uneven = array(round.cached("evenness", lambda: _evenness(round, summed[:, 0])))
    standard, nearby = judge.standard(state, scores, age, new), sums[:, 2:4] / sums[:, 1:2]
    verdicts = judge.verdicts(
        state, scores, standard, nearby, uneven, rate, record.dimension(round)
    )
    # An agent that only relays has no vote.
    typical.nudge(state, scores, say * (scores[:, 2] > nothing), rate)

    trust, share = state("trust"), state("share", fill=1.0)
    # Trust falls at once and returns over a window, so a fault that comes and goes stays out.
    after = allowed = np.minimum(trust + rate, 1)
    if verdicts is not None:
        after = np.minimum(after, verdicts[0])
        allowed = np.minimum(after, verdicts[1])
    if (judged := _judged(round, state("met", fill=-math.inf), sums[:, 0], age)) is not None:
        after, allowed = np.where(judged, after, trust), np.where(judged, allowed, trust)
    share[:], trust[:] = allowed, after


def _evenness(round: Round, degrees: Tensor) -> Tensor:
    """The weight of each agent's vote, and the log of how unlike its neighbours' its degree is."""
    own = round.in_degree()
    theirs = (degrees / (own * (own - 1))).nan_to_num_(0, 0)
    # Gossip with equal weights would count a hub's vote once for each of its links.
    return torch.stack([theirs.clamp_max(1), theirs.log().abs_().nan_to_num_(0, 0)])


def _judged(round: Round, met: np.ndarray, degrees: np.ndarray, age: int) -> np.ndarray | None:
    """The agents that have data and have heard someone within a window; None if all do."""
    active = None if round.active is None else array(round.active)
    if degrees.all():
        met.fill(age)
        return active
    met[degrees > 0] = age
    judged = met > age - constants.WINDOW
    return judged if active is None else judged & active
