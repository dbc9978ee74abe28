"""The round for a moving quantity: report, judge, then add up the readings that passed."""

from typing import Any

import torch
from torch import Tensor

from ...constraints import Constraint, least_squares
from ..mode import Post
from ..observation import Observation, Seen, split
from ..sums import Sums
from . import constants
from .relations import Relations
from .reports import TINY, Reports
from .verdicts import Verdicts


class Field(Sums):
    """`Sums` whose gain comes from each sensor's tests against its neighbours' readings.

    A round has two messages, so that a reading is judged before it enters any sum.
    """

    def __init__(
        self,
        observation: Observation,
        constraint: Constraint | None,
        memory: float,
        follow_changes: bool,
        sensitivity: float,
    ) -> None:
        super().__init__(observation, constraint, memory, follow_changes)
        self._lag = 0.0 if follow_changes else memory - 1
        self._reports, self._verdicts = Reports(observation), Verdicts(observation, sensitivity)
        self.state |= self._reports.initial() | self._verdicts.initial()
        self.state["misfit"] = torch.zeros_like(self.state["count"])
        self.state["expected"] = torch.full_like(observation.deviation, torch.nan)

    def step(self, seen: Seen, post: Post) -> None:
        state, width = self.state, self.state["sums"].size(1)
        trust = post.round.agent_state("trust", fill=1.0).unsqueeze(1)
        report = self._reports.announce(state, seen, trust)
        past = post.send(torch.cat([self._discount * state["sums"], *report], dim=1))[:, :width]

        heard = self._reports.hear(state, post, post.incoming(slice(width, None)))
        relations = Relations(post, heard, state["count"])
        told = relations.forecast(state["resolution"])
        verdict = self._verdicts.judge(state, seen, told, trust < 0.5)
        trust.copy_(verdict.trusted)
        state["expected"] = told.expected.where(told.voices > 0, torch.nan)

        gain = verdict.gain
        passed = post.follow_up(torch.cat([gain * self._fresh(seen), gain, state["calm"]], dim=1))
        relations.learn(verdict.readings, verdict.calm, passed[:, -1:])
        shares = passed[:, :-1] * post.weights.unsqueeze(1)
        arrived = post.total(torch.cat([shares, shares[:, -1:].square()], dim=1))

        past = self._moved(past, arrived[:, width:-2])
        fresh = arrived[:, :width]
        kept = self._kept(past, fresh, arrived[:, -2:], told.yardstick)
        self._absorb(fresh.addcmul(past, kept * ~verdict.exposed), seen, gain[:, 0])
        if self._reports.any_relay:
            self._reports.pass_on(state, post, heard)

    def expected(self) -> Tensor:
        observation = self.observation
        return (self.state["expected"] * observation.deviation).where(observation.used, torch.nan)

    def adopt(self, old: dict[str, Any], network: dict[str, Any]) -> None:
        super().adopt(old, network)
        distrusted = network["per_agent"]["trust"].unsqueeze(1) < 0.5
        self._verdicts.presume(self.state, distrusted, self.predicted())

    def _kept(self, past: Tensor, fresh: Tensor, gains: Tensor, yardstick: Tensor) -> Tensor:
        """The share [n, 1] of the past to keep: all, unless the trusted readings contradict it.

        That rids the sums of a glitch, or of a wild reading that came before any verdict.
        `gains` holds the sum of the readings' weights in `fresh`, and of their squares.
        """
        state, (curvature, moment) = self.state, split(fresh)
        x = least_squares(*split(past), None, state["estimates"])
        pull = moment - (curvature * x.unsqueeze(1)).sum(2)
        squares = pull.square() / (curvature.diagonal(dim1=1, dim2=2) + TINY**2)
        total, concentration = (gains + TINY).split(1, dim=1)
        # How far the past lies from the readings, and how far noise, lag or habit would put it.
        misfit = (squares.sum(1, keepdim=True) / total).sqrt()
        yardstick = yardstick.amax(1, keepdim=True)
        usual = (concentration.sqrt() / total + self._lag) * yardstick
        habit = state["misfit"].minimum(constants.WILD * yardstick)
        limit = constants.SPIKE * usual.maximum(habit)
        rate = (gains[:, :1] > 0) / state["count"].clamp(1, constants.WINDOW)
        state["misfit"] = habit.lerp(misfit.minimum(limit), rate)
        return (limit / misfit).square().square().where((misfit > limit) & (yardstick > 0), 1.0)
