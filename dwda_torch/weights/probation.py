"""A trial that tells faults acting together from agents that merely differ.

A quarter of the agents can drag the estimate their way until they score only three times the
median, which honest differences reach too. So an agent in doubt is muted for a while. If it was
part of a fault, the others calm down and it stands out; if not, it is heard again.
"""

import torch
from torch import Tensor

from .base import Round
from .evidence import Scores

# Doubt starts at this multiple of the median.
_STRICT = 1.5
# A gradient steadier than this is usually an honest difference, so doubt starts later.
_STEADY, _LENIENT = 0.8, 2.1
# The rounds that a trial lasts. It then lifts over half as many.
_PATIENCE = 300
# Out of doubt, the rounds served run back at this rate; an acquittal lasts far longer.
_FADE, _FADE_ACQUITTED = 0.25, 0.02
# An agent whose gradient grows this much while it is muted, mostly in its mean, knows something
# that no other does. Its trial ends at once, or the growth would shut it out for good.
_NEEDED = 1.6
# Until then a level rests on too few rounds to measure growth from.
_ROUGH_ROUNDS = 30


class Probation:
    """Each agent's two trials, for its level and its bias, in one round."""

    def __init__(self, round: Round, own: Scores) -> None:
        self._own = own
        self._served = [round.agent_state(f"served/{score}") for score in ("level", "bias")]
        self._level_before = round.agent_state("level_before")
        self._usual_ratio = round.agent_state("usual_ratio", fill=1.0)
        # A residual does not grow for want of being heard, so steadiness excuses gradients only.
        self._steadiness = own.steadiness * (getattr(round, "resolution", None) is None)
        self._steady = self._steadiness > _STEADY
        self._bar = torch.full_like(own.level, _STRICT).masked_fill_(self._steady, _LENIENT)
        self._lifted = [(s * (2 / _PATIENCE)).sub_(2).clamp_min_(0) for s in self._served]

    def allowance(self, ratios: tuple[Tensor, Tensor]) -> Tensor:
        """The share of its gradient that each agent may contribute; one or more means all."""
        level, bias = (
            (self._bar / ratio).square_().square_().add_(lifted)
            for ratio, lifted in zip(ratios, self._lifted, strict=True)
        )
        return level.minimum(bias)

    def serve(self, ratios: tuple[Tensor, Tensor], verdict: Tensor, judged: Tensor) -> None:
        """Count this round toward each trial."""
        own, before = self._own, self._level_before
        unmuted = (ratios[0].maximum(ratios[1]) < _STRICT) | (own.rounds < _ROUGH_ROUNDS)
        torch.where(unmuted, own.level, before, out=before)
        steady = self._steady | ((self._steadiness > 0.5) & (ratios[0] > 2 * ratios[1]))
        needed = steady & (own.level > _NEEDED * before) & (verdict > 0)
        # While an agent's noise keeps growing beside the others', the trial is working: it goes on.
        loudness = ratios[0].clamp_max(4 * _STRICT)
        usual = self._usual_ratio.lerp_(loudness, judged * (2 / _PATIENCE))
        running = judged * ((own.steadiness > 0.5) | (loudness < 1.02 * usual))
        guilty = verdict < 0.5
        for j, clock in enumerate((running, judged)):
            served = self._served[j]
            step = torch.where(served > _PATIENCE, -_FADE_ACQUITTED, -_FADE).to(served.dtype)
            step.masked_fill_(ratios[j] > 0.9 * self._bar, 1).masked_fill_(guilty, -_FADE)
            served.addcmul_(step, clock).clamp_(0, 2 * _PATIENCE)
            served.masked_fill_(needed, 2 * _PATIENCE)
