"""The default rule: DOA repaired. docs/method.md gives the reason for each part."""

import torch
from torch import Tensor

from .base import Round, WeightRule
from .evidence import Scores, scores
from .median import Medians
from .probation import Probation
from .trusted_links import JudgedByCaller, TrustedLinks

# Trust falls from one to zero between these multiples of the network's median score.
_SAFE, _OUT = 5.0, 7.0
# Beyond this multiple an agent counts as surprised, and can vouch for a neighbour that is too.
_SURPRISED = 3.0
# After this many rounds without a message, an agent's medians are too old to judge by.
_LONELY = 10

# Gradients need four allowances that residuals do not.
# Rare large ones are how a hinge loss or a rare class is learned, so a single one counts less.
_RARE = 5.0
# They vanish as a model fits, some agents' much sooner than others'. So their yardstick stays
# above this share of the median first gradient, and above all of it for probation.
_SETTLED = 0.6
# The first steps are long and the first medians rough, so the limit on bias starts this much wider
# and narrows over these rounds.
_GRACE, _GRACE_ROUNDS = 2.0, 30
# A hub's leaves mix so slowly that each fits its own data, which hides how much they differ. So
# those last two widen where degrees differ by more than this factor.
_EVEN = 2.0


class Trust(TrustedLinks):
    """Agents that disagree with the network far more than is typical stop contributing to it.

    Each agent scores its own gradients, or its residuals in the `Estimator`, and compares the
    scores with the network's medians, which it tracks by gossip. Its trust scales its own
    gradient, and its outgoing links down to a floor. Evidence fades, so a repaired agent returns.
    With all agents trusted the weights are those of `Metropolis`.

    It assumes that most agents are healthy and that all run the protocol honestly: it defends
    against broken sensors and bad data, not against forged messages.
    """

    def announce(self, round: Round) -> Tensor:
        round.memo = _Judge(round)
        return round.memo.message.T.contiguous()

    def weigh(self, round: Round, heard: Tensor) -> Tensor:
        round.memo.hear(round, round.mix(round.neighbours(), heard).T.contiguous())
        return super().weigh(round, heard)

    def for_own_judge(self) -> WeightRule:
        return JudgedByCaller(self)

    def gain(self, round: Round) -> Tensor:
        return round.memo.gain


class _Judge:
    """One round's verdicts: first from an agent's own record, then with its neighbours' news."""

    def __init__(self, round: Round) -> None:
        self._residuals = getattr(round, "resolution", None) is not None
        self._trust = round.agent_state("trust", fill=1.0)
        self._lonely = round.agent_state("lonely", fill=_LONELY + 1)
        # The neighbours' mean degree over the agent's own.
        self._skew = round.agent_state("skew", fill=1.0)
        if not self._residuals:
            self._uneven = self._skew.maximum(1 / self._skew).div_(_EVEN).clamp_min_(1).sqrt_()
        self._medians = Medians(round, 2 if self._residuals else 3)
        self._own: Scores = scores(round, self._typical_level(), self._medians.far_too_low(0))
        self._probation = Probation(round, self._own)
        tracked = [self._own.level, self._own.bias]
        self._grace: Tensor | float = 1.0
        if not self._residuals:
            first = round.agent_state("first")
            tracked.append(first.copy_(first.where(first > 0, self._own.level)))
            self._grace = (1 - self._own.rounds / _GRACE_ROUNDS).clamp_min_(0).mul_(_GRACE).add_(1)
            self._grace *= self._uneven
        surprise = (
            self._weigh_up(1.0).div_(_SURPRISED).clamp_(1, torch.finfo(round.dtype).max).log_()
        )

        degree = round.in_degree()
        voting, witness = (degree > 1).to(round.dtype), self._trust
        if round.active is not None:
            voting, witness = voting * round.active, witness * round.active
        # Gossip with equal weights would count a hub's vote once for each of its links.
        say, age = (
            self._skew.clamp_max(1),
            None if getattr(round, "moving", True) else self._own.rounds,
        )
        votes = self._medians.message(tracked, voting, say, age)
        #: What the agents announce, one row for each quantity.
        self.message = torch.stack([degree, self._trust, witness, witness * surprise, *votes])

    def hear(self, round: Round, sums: Tensor) -> None:
        """Settle the round, given the sums of the neighbours' messages."""
        degrees, _, witnesses, surprise = sums[:4]
        self._medians.hear(sums[4:].add_(self.message[4:]))
        # If the trusted neighbours are all as surprised, the world has changed, not the agent.
        shock = (
            surprise.div_(witnesses).nan_to_num_(0).exp_()
            if getattr(round, "moving", True)
            else 1.0
        )
        alone = degrees == 0
        self._lonely.add_(1).mul_(alone)
        self._weigh_up(shock)

        judged = (~alone if round.active is None else round.active & ~alone).to(round.dtype)
        self._trust.lerp_(self._verdict, judged)
        self._probation.serve(self._ratios, self._verdict, judged)
        degree = self.message[0]
        torch.div(degrees, degree * (degree - 1), out=self._skew).masked_fill_(alone, 1)

    def _typical_level(self) -> Tensor:
        level = self._medians.value(0)
        if self._residuals:
            return level
        return level.maximum(self._medians.value(2).mul_(self._uneven).mul_(_SETTLED))

    def _weigh_up(self, leeway: Tensor | float) -> Tensor:
        """Set the verdict and the gain, and return each agent's surprise, as a ratio."""
        own = self._own
        level, bias = (
            self._typical_level().mul_(leeway),
            self._medians.value(1).mul_(leeway * self._grace),
        )
        self._ratios = own.level / level, own.bias / bias
        instant = own.size / (level if self._residuals else level * _RARE)
        loudness = instant.maximum(self._ratios[0])
        worst = loudness.maximum(self._ratios[1])
        if not self._residuals:
            self._ratios[0].clamp_max_(own.level / self._medians.value(2))
        self._verdict = (_OUT - worst).div_(_OUT - _SAFE).clamp_(0, 1)
        gain = self._verdict.minimum(self._probation.allowance(self._ratios))
        self.gain = torch.where(self._lonely > _LONELY, self._trust, gain)
        # A gradient's bias is no surprise, or two offset neighbours would vouch for each other.
        return worst if self._residuals else loudness
