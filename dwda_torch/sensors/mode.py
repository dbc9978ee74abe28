"""What the `Estimator` asks of a way to estimate, and what it gives it."""

from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraint, least_squares
from ..network import Network
from ..weights import Round
from .observation import Observation, Seen


class Post:
    """One round's messages. Making it starts the round, in which the rule announces."""

    def __init__(self, network: Network, round: Round) -> None:
        self._network, self.round = network, round
        self._note = network.announce(round)

    def gain(self) -> Tensor | None:
        """The share [n] of each sensor's readings that the rule lets in. None means all."""
        return self._network.rule.gain(self.round)

    def per_mass(self, gain: Tensor) -> Tensor:
        """Convert a gain [n] to the stored sums, which push-sum keeps divided by the mass."""
        mass = self._network.rule.mass(self.round)
        return gain if mass is None else gain / mass

    def send(self, rows: Tensor) -> Tensor:
        """Send each agent's row [n, k] to those that hear it, and return P @ rows."""
        self._network.exchange(self.round, self._note, {"rows": rows})
        return self._network.mix(self.round, "rows")

    def follow_up(self, rows: Tensor) -> Tensor:
        """Send [n, k] more, and return it link by link [links, k]; zero where a link is down."""
        return self.round.incoming(self._network.follow_up(self.round, rows))

    @property
    def weights(self) -> Tensor:
        """P, link by link."""
        return self._network.weights

    def incoming(self, columns: slice | None = None) -> Tensor:
        """The rows that were sent, link by link [links, k]; zero where a link is down."""
        rows = self.round.received["rows"]
        return self.round.incoming(rows if columns is None else rows[:, columns])

    def total(self, per_link: Tensor) -> Tensor:
        """Each receiver's sum [n, k] of values [links, k]."""
        return self.round.links.reduce(per_link, "sum")


class Mode:
    """A way to estimate. All that it remembers of an agent is in `state`.

    A step is whole-tensor operations that do not branch on the data, so that it can be compiled.
    """

    def __init__(self, observation: Observation, constraint: Constraint | None) -> None:
        self.observation, self.constraint = observation, constraint
        n, _, d = observation.H.shape
        zeros = observation.H.new_zeros
        self.state = {
            "estimates": least_squares(zeros(n, d, d), zeros(n, d), constraint),
            # Which entries of x some reading has told the agent about.
            "informed": zeros(n, d, dtype=torch.bool),
            "kind": zeros(n, dtype=torch.int8),
        }

    def step(self, seen: Seen, post: Post) -> None:
        """Run one round, which calls `post.send` once."""
        raise NotImplementedError

    def adopt(self, old: dict[str, Any], network: dict[str, Any]) -> None:
        """Fill a new `state` from a snapshot of format 1, beside the network's migrated state."""
        self.state.update({key: old["state"][key] for key in ("estimates", "informed")})

    def settle(self, curvature: Tensor, moment: Tensor) -> None:
        """Set the estimates to the minimisers of these sums."""
        state = self.state
        state["informed"] = state["informed"] | (curvature.diagonal(dim1=1, dim2=2) > 0)
        state["estimates"] = least_squares(curvature, moment, self.constraint, state["estimates"])

    def predicted(self) -> Tensor:
        """H x [n, p]."""
        H, x = self.observation.H, self.state["estimates"]
        return H[:, :, 0] * x if x.size(1) == 1 else (H * x.unsqueeze(1)).sum(2)

    def known(self) -> Tensor:
        """Which readings [n, p] depend on informed entries of x alone."""
        H, informed = self.observation.H, self.state["informed"]
        if informed.size(1) == 1:
            return self.observation.used & informed
        return self.observation.used & ((H == 0) | informed.unsqueeze(1)).all(2)

    def expected(self) -> Tensor:
        """What each sensor should have read [n, p]; NaN if that is unknown."""
        return self.predicted().where(self.known(), torch.nan)

    def kind(self, trust: Tensor) -> Tensor:
        """What each sensor is found to do [n], as an index into `KINDS`."""
        return self.state["kind"]

    def report(self, trust: Tensor) -> Tensor:
        """The fields of a `Trace` for the last round, as one float64 vector."""
        state = self.state
        parts = state["estimates"], state["informed"], trust, self.expected(), self.kind(trust)
        return torch.cat([part.flatten() for part in parts])
