"""Streaming least squares over a network."""

import math
from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from ..checkpoint import FORMAT, checked_format, copied, reading, require_same
from ..constraints import Constraint, checked_constraint, least_squares
from ..network import connect
from ..network.finite import Guard
from ..weights import Round, Trust, WeightRule
from .context import Context
from .observation import Observation, Seen, _tensor, split
from .trace import KINDS, Trace

# Trust needs time to find the sensors that were broken from the start, and what they put in until
# then must not last. So in an agent's first rounds with data, its past counts only where nothing
# new arrives. In its warm-up it halves its sums. While it is young it goes on forgetting, in
# proportion to the share of muted sensors near it, but keeps a memory of some share of its age.
_FIRST, _WARM_UP, _YOUTH = 10, 30, 300
_FORGET, _LEAST_MEMORY = 2.0, 0.2
# The weight of "no change" among a round's changes, as a share of a usual round's readings.
_INERTIA = 0.1
# Sensors that report in steps differ by one now and then, so residuals below this share of a step
# count as rounding.
_OF_A_STEP = 0.25


class Estimator:
    """Every agent estimates x from readings z_i = H_i x + noise, its own and its neighbours'.

    This is dual averaging with the mixed curvature as the proximal term, so it has no step size:

        A_i = sum_j P_ij (discount * A_j + trust_j * H_j' C_j^-1 H_j)
        b_i = sum_j P_ij (discount * b_j + trust_j * H_j' C_j^-1 z_j)
        x_i = argmin over X of x' A_i x / 2 - b_i' x

    Sums are float64. Results have the type and device of `H`.

    Args:
        graph: An `edge_index`, a PyG `Data`, a networkx graph, or `distributed.Peers`.
        H: The observation matrices [n, p, d]. No sensor needs to observe all of x alone. Pad with
            zero rows where sensors take fewer than p readings; an agent of zeros only relays.
        constraint: The set X.
        memory: For a quantity that moves, the number of rounds to average over, at least 1:
            discount = 1 - 1 / memory. None is for a constant quantity.
        follow_changes: With a `memory`, move the past by the change that the neighbourhood's
            readings show from one round to the next. The estimate then does not lag, and
            `memory` averages over the network but no longer over noise.
        covariance: The known noise C: variances [n] or [n, p], or matrices [n, p, p]. Without
            it, all readings are taken to be in one unit and equally precise.
        weights: The rule that gives P; `Trust()` by default.
    """

    def __init__(
        self,
        graph: Any,
        H: Any,
        *,
        constraint: Constraint | None = None,
        memory: float | None = None,
        follow_changes: bool = False,
        covariance: Any = None,
        weights: WeightRule | None = None,
        sensitivity: float = 1,
    ) -> None:
        if not 0 < sensitivity < math.inf:
            raise ValueError(f"Expected a positive, finite sensitivity (got {sensitivity})")
        if memory is not None and not 1 <= memory < math.inf:
            raise ValueError(f"Expected a memory of at least 1 round, or None (got {memory})")
        if follow_changes and memory is None:
            raise ValueError("follow_changes is for a quantity that moves; give a memory too")
        checked_constraint(constraint)
        self._observation = Observation(H, covariance)
        n, p, d = self._observation.H.shape
        if constraint is not None:
            constraint.check(d)
        self._constraint, self._memory = constraint, None if memory is None else float(memory)
        self._follow_changes = bool(follow_changes)
        self._discount = 1.0 if memory is None else 1 - 1 / memory
        zeros = self._observation.H.new_zeros
        self._state = {
            # Each agent's A, b and the weight of the readings in them, side by side.
            "sums": zeros(n, d * d + d + 1),
            # For how many rounds it has had data.
            "age": zeros(n),
            # Which entries of x some reading has told it about.
            "informed": zeros(n, d, dtype=torch.bool),
            # How far its last trusted readings lay from the next estimate, and their weight.
            "offsets": zeros(n, p),
            "gain": zeros(n),
        }
        self._context = Context(
            self._observation.H, self._observation.deviation, memory is not None
        )
        self._state["estimates"] = least_squares(*split(self._state["sums"]), constraint)
        rule = Trust() if weights is None else weights
        self._network = connect(graph, n, rule, self._observation.H.device, torch.float64)
        if self._network.n != n:
            raise ValueError(
                f"Expected H with a leading dimension of {self._network.n}, one for each agent "
                f"of this process (got {n})"
            )
        self._guard = Guard(self._network.first)
        self._network.agree({"dimension": d, **self._settings()})

    def update(self, z: Any, edge_index: Tensor | None = None) -> Tensor:
        """Run one round and return every agent's estimate [n, d].

        Args:
            z: The readings [n, p], with NaN for a missing one.
            edge_index: The links that are up in this round; by default the whole graph.
        """
        # A small round is mostly overhead, of which this mode saves a quarter.
        with torch.inference_mode():
            self._round(z, edge_index)
        return self.estimates

    def replay(
        self,
        z: Any,
        links: Callable[[int], Tensor | None] | None = None,
        *,
        total: int | None = None,
    ) -> Trace:
        """Run one round for each row of z [rows, n, p]."""
        z = _tensor(z)
        now = (self.estimates, self.informed, self.trust, self.expected, self.kind)
        trace = Trace(*(part.new_empty(len(z), *part.shape) for part in now))
        for t, row in enumerate(z):
            self.update(row, links(t) if links else None)
            for name, part in zip(Trace._fields, trace, strict=True):
                part[t] = getattr(self, name)
        return trace

    @property
    def expected(self) -> Tensor:
        """What each sensor should have read in the last round [n, p]; NaN if unknown."""
        unknown = ((self._observation.H != 0) & ~self._state["informed"].unsqueeze(1)).any(2)
        return self._predicted().masked_fill(unknown, torch.nan).to(self._observation.dtype)

    @property
    def kind(self) -> Tensor:
        """What each sensor is found to do [n], as an index into `KINDS`."""
        return (self._network.trust() < 0.5).to(torch.int8) * KINDS.index("shift")

    @property
    def estimates(self) -> Tensor:
        """Every agent's latest estimate [n, d]."""
        return self._state["estimates"].to(self._observation.dtype, copy=True)

    @property
    def trust(self) -> Tensor:
        """Each sensor's trust [n], in [0, 1]; below one half it counts as distrusted."""
        return self._network.trust().to(self._observation.dtype)

    @property
    def informed(self) -> Tensor:
        """Which entries [n, d] of the estimates some reading has reached. The others are filler."""
        return self._state["informed"].clone()

    def mixing_matrix(self) -> Tensor:
        """The P of the last round: a sparse matrix whose rows are receivers."""
        return self._network.matrix()

    def state_dict(self) -> dict[str, Any]:
        """A snapshot in plain data, which `torch.load(weights_only=True)` reads."""
        own = {"kind": "Estimator", "format": FORMAT, **self._settings(), **self._model()}
        parts = {"state": self._state, "context": self._context.state}
        return copied({**own, **parts, "network": self._network.state_dict()})

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a snapshot of an estimator that was built with the same arguments."""
        with reading():
            checked_format(state_dict, "Estimator")
            network = self._network.checked_state(state_dict["network"])
            for key, ours in self._settings().items():
                require_same(key, state_dict[key], ours)
            saved = copied(state_dict, self._observation.H.device)
            for key, ours in self._model().items():
                require_same(f"shape of {key}", list(saved[key].shape), list(ours.shape))
                if not torch.equal(saved[key], ours):
                    raise ValueError(
                        f"The checkpoint has another {key}; pass the one it was saved with"
                    )
            for part, own in (("state", self._state), ("context", self._context.state)):
                for key, ours in own.items():
                    require_same(f"shape of {key}", list(saved[part][key].shape), list(ours.shape))
        self._state, self._context.state = saved["state"], saved["context"]
        self._network.restore(network)

    def _round(self, z: Any, edge_index: Tensor | None) -> None:
        network, state = self._network, self._state
        seen = self._observation.observe(z, state["estimates"])
        credence = self._context.credence(seen)
        evidence = {"residual": seen.residual * credence.unsqueeze(1)}
        round = network.plan(edge_index, evidence, seen.losses, seen.present)
        self._guard.silence(round)
        present = seen.present if round.active is None else round.active
        fresh = {"fresh": seen.sums.where(present.unsqueeze(1), 0)}
        if self._follow_changes:
            fresh["changes"] = self._changes(seen, present)
        round.active = present & (credence > 0)
        round.resolution = seen.resolution.maximum(self._context.step() * _OF_A_STEP)
        round.credence, round.moving = credence, self._memory is not None
        mixed, gain = self._exchange(round, fresh, self._context.outgoing(present))

        sums = mixed["sums"]
        if self._follow_changes:
            self._move(sums, mixed["changes"])
        state["sums"] = sums + mixed["fresh"]
        curvature, moment = split(state["sums"])
        state["informed"] |= curvature.diagonal(dim1=1, dim2=2) > 0
        state["age"] += state["informed"].any(1)
        state["estimates"] = least_squares(curvature, moment, self._constraint, state["estimates"])
        self._context.update(mixed, seen, present, gain, (1 - network.trust()) * credence)
        if self._follow_changes:
            heard, offsets = present & (gain > 0.5), seen.z - self._predicted()
            state["offsets"] = offsets.where(heard.unsqueeze(1), state["offsets"])
            state["gain"] = gain.where(heard, self._discount * state["gain"])

    def _settings(self) -> dict[str, Any]:
        constraint = None if self._constraint is None else self._constraint.describe()
        return {
            "memory": self._memory,
            "follow_changes": self._follow_changes,
            "constraint": constraint,
        }

    def _model(self) -> dict[str, Tensor]:
        return {"H": self._observation.H, "covariance": self._observation.covariance}

    def _exchange(
        self, round: Round, fresh: dict[str, Tensor], other: dict[str, Tensor]
    ) -> tuple[dict[str, Tensor], Tensor]:
        """Mix the past and the fresh sums, and return them with each sensor's gain.

        Readings go out at once as far as they look sound beside the past. What only this round's
        messages can clear is added after the exchange.
        """
        network = self._network

        def gain() -> Tensor:
            own = network.rule.gain(round)
            return torch.ones_like(self._state["age"]) if own is None else own

        def scaled(share: Tensor) -> dict[str, Tensor]:
            mass = network.rule.mass(round)
            factor = (share if mass is None else share / mass).unsqueeze(1)
            return {name: factor * rows for name, rows in fresh.items()}

        note, early = network.announce(round), gain()
        blocks = {"sums": self._discounted(), **other, **scaled(early)}
        # The blocks are narrow, so one product for all costs little more than one for each.
        network.exchange(round, note, {"rows": torch.cat(list(blocks.values()), dim=1)})
        parts = network.mix(round, "rows").split([rows.size(1) for rows in blocks.values()], dim=1)
        mixed, late = dict(zip(blocks, parts, strict=True)), torch.maximum(gain(), early)
        for name, rest in scaled(late - early).items():
            mixed[name] += rest
        return mixed, late

    def _discounted(self) -> Tensor:
        sums, age = self._state["sums"], self._state["age"].unsqueeze(1)
        if not isinstance(self._network.rule, Trust):
            return self._discount * sums
        forgotten = (_FORGET * self._context.muted).minimum(1 / (_LEAST_MEMORY * age))
        kept = (1 - forgotten * (age < _YOUTH)).masked_fill(age < _WARM_UP, 0.5)
        return kept.masked_fill(age < _FIRST, 1e-50).clamp_max(self._discount) * sums

    def _predicted(self) -> Tensor:
        return (self._observation.H * self._state["estimates"].unsqueeze(1)).sum(2)

    def _changes(self, seen: Seen, present: Tensor) -> Tensor:
        """The sums for the change since each sensor's last reading that is not yet in x."""
        change = seen.z - self._state["offsets"] - self._predicted()
        usable = (present * self._state["gain"]).unsqueeze(1)
        sums = self._observation.observe(change, self._state["estimates"]).sums
        return (usable * sums).where(usable > 0, 0)

    def _move(self, past: Tensor, changes: Tensor) -> None:
        """Shift the minimiser of the past sums by the least-squares change."""
        (curvature, moment), (seen, pull) = split(past), split(changes)
        usual = curvature / cast(float, self._memory)
        change = least_squares(seen + _INERTIA * usual, pull, None)
        moment += (curvature @ change.unsqueeze(2)).squeeze(2)
