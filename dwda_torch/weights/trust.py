"""The default rule: DOA repaired. docs/methods/faults.md gives the reason for each part."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ..checkpoint import spelled
from . import constants, migration, notices, record, typical
from .base import Round, WeightRule
from .blocks import Blocks
from .metropolis import metropolis_weights
from .review import review
from .trusted_links import JudgedByCaller, TrustedLinks


class Trust(TrustedLinks):
    """Mutes an agent whose gradients are plainly broken, and reports one that is only unusual.

    Each agent compares its own gradients with the network's medians, which it tracks by gossip.
    Plain evidence is a wild gradient, pure noise, ascent, or an offset in a model of at most 100
    parameters. Trust scales the agent's own gradient, and its outgoing links down to a floor. A
    repaired agent returns. With all agents trusted a step is that of `Metropolis`. A `TrustWarning`
    names an agent that has long been muted or in doubt. The `Estimator` judges readings instead.

    It assumes that most agents are healthy and that all run the protocol honestly: it defends
    against broken sensors and bad data, not against forged messages.

    Args:
        strict: Whether a doubt costs trust too, as flipped labels raise. So do data that differ.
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
        """The degree, the trust, a weight, the log of the squared size times it, the medians."""
        state = round.agent_state
        trust, level = state("trust", fill=1.0), state("power").maximum(state("peak"))
        if round.flat:
            newest = round.memo["gradients"] = record.gradients(round)
            level = level.maximum(newest.squares)
        weight = level.sign().mul_(trust)
        own = round.in_degree(), trust, weight, torch.xlogy(weight, level)
        return torch.cat([torch.stack(own, dim=1), typical.copies(round)], dim=1)

    def weigh(self, round: Round, heard: Tensor) -> Tensor:
        if round.flat and self._judge(round, heard):
            return metropolis_weights(round, heard.select(1, 0))
        return super().weigh(round, heard)

    def gain(self, round: Round) -> Tensor:
        return round.agent_state("share", fill=1.0)

    def see_iterates(self, round: Round, x: Blocks) -> None:
        if record.is_review(round.number + 1):
            record.add_parameters(round, x)
        for text in round.memo.get("notices", ()):
            warnings.warn(text, notices.TrustWarning, stacklevel=2)

    def for_own_judge(self) -> WeightRule:
        return JudgedByCaller(self)

    def migrate(self, learned: dict[str, Tensor], version: int) -> None:
        migration.migrate(learned, version)

    def _judge(self, round: Round, heard: Tensor) -> bool:
        """Set each agent's trust and share. Say whether all that were heard had full trust."""
        state, sums = round.agent_state, round.mix(round.neighbours(), heard)
        newest = round.memo["gradients"]
        typical.average(round, sums[:, 4:])
        # A jump that the trusted neighbours share is a change in the problem.
        expected = (sums[:, 3] / sums[:, 2]).exp_().fmax(state("peak"))
        tolerated = expected * state("tolerance", fill=constants.LIMIT**2)
        excess = (newest.squares / tolerated).nan_to_num_(0, 0)

        # The judge's only look at values. It spares a sound network most of the work.
        facts = [excess.max(), heard[:, 1].min()]
        if round.number % notices.EVERY == 0:
            facts.append(notices.due(round, self.strict).any())
        worst, least, *due = torch.stack(facts).tolist()
        if any(due):
            round.memo["notices"] = notices.written(round, self.strict)

        if worst > 1:  # A wild gradient enters the record cut, so that it is soon forgotten.
            newest = record.cut(newest, excess)
            state("wild rounds").add_(excess > 1)
        record.add(round, newest)
        if reviewed := record.is_review(round.number):
            review(round, newest, expected, sums[:, 0], self.strict)
        if reviewed or worst > 1 or least < 1:
            _settle(round, excess, newest.squares)
        typical.nudge(round)
        return least == 1


def _settle(round: Round, excess: Tensor, squares: Tensor) -> None:
    """Trust falls in a round that fails, the faster the wilder it is, and rises in the others."""
    state = round.agent_state
    loss = state("failed").maximum(excess.sqrt().where(excess > 1, 0))
    passed = loss == 0
    earned = passed * state("judged") * squares.sign()
    # The first rounds are all the evidence that there is, and so each counts for more.
    youth = max(1.0, 1 / (constants.RATE * (round.number + 1)))
    trust = state("trust").add_(earned, alpha=youth * constants.RISE)
    trust.sub_(loss, alpha=youth * constants.RATE).clamp_(0, 1)
    torch.mul(trust.minimum(state("trial", fill=1.0)), passed, out=state("share"))
