"""Discounted least-squares sums, which take in every reading that the weight rule lets in.

This serves the rules that judge no sensor. Like them, it runs in torch on the caller's device.
"""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..checkpoint import require_same
from ..constraints import Constraint, least_squares
from ..network import Block, Network
from ..weights import Round
from .observation import Observation, Seen, split
from .trace import Trace

#: The weight of "no change" among a round's changes, as a share of a usual round's readings.
INERTIA = 0.1


class Sums:
    """(A, b) <- P (discount * (A, b) + gain * (H'H, H'z))"""

    def __init__(
        self,
        observation: Observation,
        constraint: Constraint | None,
        network: Network,
        memory: float | None,
        follow_changes: bool,
    ) -> None:
        self._observation, self._constraint, self._network = observation, constraint, network
        self._memory, self._follow_changes = memory, follow_changes
        self._discount = 1.0 if memory is None else 1 - 1 / memory
        n, p, d = observation.H.shape
        zeros = observation.H.new_zeros
        self.state = {
            "estimates": least_squares(zeros(n, d, d), zeros(n, d), constraint),
            # Which entries of x some reading has told the agent about.
            "informed": zeros(n, d, dtype=torch.bool),
            "kind": zeros(n, dtype=torch.int8),
            # Each agent's A and b, side by side.
            "sums": zeros(n, d * d + d),
            # How far its last trusted readings lay from the next estimate, and their weight.
            "offsets": zeros(n, p),
            "gain": zeros(n),
        }

    def result(self, name: str) -> Tensor:
        """A field of `Trace`, for the last round. Do not write to it."""
        if name == "expected":
            return self._predicted().where(self._known(), torch.nan)
        return self._network.trust() if name == "trust" else self.state[name]

    @torch.inference_mode()  # A small round is mostly overhead, of which this saves a quarter.
    def advance(self, z: np.ndarray, eps: float, edge_index: Any, trace: Trace | None) -> int:
        """Run the first row of z, and return one."""
        network, state = self._network, self.state
        seen = self._observation.observe(torch.tensor(z[0], device=network.device))
        round = self._plan(seen, edge_index)
        note, fresh = network.announce(round), self._fresh(seen)

        def gain() -> Tensor:
            own = network.rule.gain(round)
            return torch.ones_like(state["gain"]) if own is None else own

        def scaled(share: Tensor) -> Tensor:
            mass = network.rule.mass(round)  # Push-sum keeps its sums divided by this.
            return (share if mass is None else share / mass).unsqueeze(1) * fresh

        # What a rule lets in only once it has heard the neighbours is added after the exchange.
        early, width = gain(), state["sums"].size(1)
        rows = torch.cat([self._discount * state["sums"], scaled(early)], dim=1)
        network.exchange(round, note, {Block("rows"): rows})
        mixed, late = network.mix(round, Block("rows")), torch.maximum(gain(), early)
        past, arrived = mixed[:, :width], mixed[:, width:] + scaled(late - early)
        self._absorb(self._moved(past, arrived[:, width:]) + arrived[:, :width], seen, late)
        if trace is not None:
            for name, part in trace._asdict().items():
                part[0] = self.result(name)
        return 1

    def state_dict(self) -> dict[str, Tensor]:
        """The state itself, not a copy."""
        return self.state

    def load_state_dict(self, saved: dict[str, Any], network: dict[str, Any], version: int) -> None:
        """Fill new sums from the estimator's snapshot, and the network's checked part of it."""
        state = saved["state"]
        if version == 1:
            # It had one more column in each of the sums, and sent d * d + 4 after the first.
            width, d = self.state["sums"].size(1), self._observation.H.size(2)
            state = {**state, "sums": state["sums"][:, :width], "kind": self.state["kind"]}
            if (held := network["per_link"].get("held rows/rows")) is not None:
                blocks = [held, *held[:, width + d * d + 5 :].split(width + 1, dim=1)]
                network["per_link"]["held rows/rows"] = torch.cat([b[:, :width] for b in blocks], 1)
        for name, ours in self.state.items():
            require_same(f"shape of {name}", list(state[name].shape), list(ours.shape))
            ours.copy_(state[name])

    def _plan(self, seen: Seen, edge_index: Any) -> Round:
        """Describe the round to the rule, with residuals in the place of gradients."""
        residual = (seen.H * self.state["estimates"].unsqueeze(1)).sum(2) - seen.y
        losses = 0.5 * residual.square().sum(1)
        # Against an estimate that is still filler, a residual says nothing of its sensor.
        active = seen.taken.any(1) & (self._known() | ~seen.taken).all(1)
        # Per reading, so that a sensor is not judged by how many it takes.
        share = active / seen.taken.sum(1).clamp_min(1).to(residual).sqrt()
        flat = {Block("residual"): residual * share.unsqueeze(1)}
        return self._network.plan(edge_index, flat, losses, active)

    def _predicted(self) -> Tensor:
        """H x [n, p]."""
        return (self._observation.H * self.state["estimates"].unsqueeze(1)).sum(2)

    def _known(self) -> Tensor:
        """Which readings [n, p] depend on informed entries of x alone."""
        H, informed = self._observation.H, self.state["informed"]
        return self._observation.used & ((H == 0) | informed.unsqueeze(1)).all(2)

    def _fresh(self, seen: Seen) -> Tensor:
        """The sums of the readings; following changes, also of the change that is not yet in x."""
        if not self._follow_changes:
            return seen.sums
        change = seen.z - self.state["offsets"] - self._predicted()
        changes = self.state["gain"].unsqueeze(1) * self._observation.observe(change).sums
        return torch.cat([seen.sums, changes], dim=1)

    def _moved(self, past: Tensor, changes: Tensor) -> Tensor:
        """The past sums, with their minimiser shifted by the least-squares change."""
        if not self._follow_changes:
            return past
        (curvature, moment), (seen, pull) = split(past), split(changes)
        usual = curvature / cast(float, self._memory)
        change = least_squares(seen + INERTIA * usual, pull, None)
        moment = moment + (curvature * change.unsqueeze(1)).sum(2)
        return torch.cat([curvature.flatten(1), moment], dim=1)

    def _absorb(self, sums: Tensor, seen: Seen, gain: Tensor) -> None:
        """End the round with these sums, in which the readings had this gain [n]."""
        state, (curvature, moment) = self.state, split(sums)
        state["sums"] = sums
        state["informed"] = state["informed"] | (curvature.diagonal(dim1=1, dim2=2) > 0)
        state["estimates"] = least_squares(curvature, moment, self._constraint, state["estimates"])
        if self._follow_changes:
            heard, offsets = seen.taken.any(1) & (gain > 0.5), seen.z - self._predicted()
            state["offsets"] = offsets.where(heard.unsqueeze(1), state["offsets"])
            state["gain"] = gain.where(heard, self._discount * state["gain"])
