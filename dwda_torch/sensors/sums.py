"""Discounted least-squares sums, which take in every reading that the weight rule lets in."""

from typing import Any, cast

import torch
from torch import Tensor

from ..constraints import Constraint, least_squares
from .mode import Mode, Post
from .observation import Observation, Seen, split

# The weight of "no change" among a round's changes, as a share of a usual round's readings.
_INERTIA = 0.1


class Sums(Mode):
    """(A, b) <- P (discount * (A, b) + gain * (H'H, H'z)), with no judge of its own."""

    def __init__(
        self,
        observation: Observation,
        constraint: Constraint | None,
        memory: float | None,
        follow_changes: bool,
    ) -> None:
        super().__init__(observation, constraint)
        self._memory, self._follow_changes = memory, follow_changes
        self._discount = 1.0 if memory is None else 1 - 1 / memory
        n, p, d = observation.H.shape
        zeros = observation.H.new_zeros
        # Each agent's A and b, side by side; how far its last trusted readings lay from the next
        # estimate; and their weight.
        self.state.update(sums=zeros(n, d * d + d), offsets=zeros(n, p), gain=zeros(n))

    def step(self, seen: Seen, post: Post) -> None:
        state, fresh = self.state, self._fresh(seen)

        def gain() -> Tensor:
            own = post.gain()
            return torch.ones_like(state["gain"]) if own is None else own

        def scaled(share: Tensor) -> Tensor:
            return post.per_mass(share).unsqueeze(1) * fresh

        # What a rule lets in only once it has heard the neighbours is added after the exchange.
        early, width = gain(), state["sums"].size(1)
        mixed = post.send(torch.cat([self._discount * state["sums"], scaled(early)], dim=1))
        late = torch.maximum(gain(), early)
        past, arrived = mixed[:, :width], mixed[:, width:] + scaled(late - early)
        self._absorb(self._moved(past, arrived[:, width:]) + arrived[:, :width], seen, late)

    def adopt(self, old: dict[str, Any], network: dict[str, Any]) -> None:
        super().adopt(old, network)
        was = old["state"]
        self.state.update(offsets=was["offsets"], gain=was["gain"])
        # Format 1 had one more column in each of the sums, and sent d * d + 4 after the first.
        width, d = self.state["sums"].size(1), self.observation.H.size(2)
        self.state["sums"] = was["sums"][:, :width].clone()
        if (held := network["per_link"].get("held rows/rows")) is not None:
            blocks = [held, *held[:, width + d * d + 5 :].split(width + 1, dim=1)]
            network["per_link"]["held rows/rows"] = torch.cat([b[:, :width] for b in blocks], dim=1)

    def _fresh(self, seen: Seen) -> Tensor:
        """The sums of the readings; following changes, also of the change that is not yet in x."""
        if not self._follow_changes:
            return seen.sums
        change = seen.z - self.state["offsets"] - self.predicted()
        changes = self.state["gain"].unsqueeze(1) * self.observation.observe(change).sums
        return torch.cat([seen.sums, changes], dim=1)

    def _moved(self, past: Tensor, changes: Tensor) -> Tensor:
        """The past sums, with their minimiser shifted by the least-squares change."""
        if not self._follow_changes:
            return past
        (curvature, moment), (seen, pull) = split(past), split(changes)
        usual = curvature / cast(float, self._memory)
        change = least_squares(seen + _INERTIA * usual, pull, None)
        moment = moment + (curvature * change.unsqueeze(1)).sum(2)
        return torch.cat([curvature.flatten(1), moment], dim=1)

    def _absorb(self, sums: Tensor, seen: Seen, gain: Tensor) -> None:
        """End the round with these sums, in which the readings had this gain [n]."""
        state = self.state
        state["sums"] = sums
        self.settle(*split(sums))
        if self._follow_changes:
            heard, offsets = seen.present & (gain > 0.5), seen.z - self.predicted()
            state["offsets"] = offsets.where(heard.unsqueeze(1), state["offsets"])
            state["gain"] = gain.where(heard, self._discount * state["gain"])
