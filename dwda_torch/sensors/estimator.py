"""Streaming least squares over a network."""

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._text import listing
from ..checkpoint import FORMAT, checked_format, copied, reading, require_same
from ..constraints import Constraint, checked_constraint
from ..network import connect
from ..weights import Trust, WeightRule
from .observation import Observation, as_tensor
from .sums import Sums
from .trace import Trace, grade

if TYPE_CHECKING:
    from .compiled.judge import Judge

# Sums of the squares of larger readings could overflow.
_LARGEST = 1e100


class Estimator:
    """Every agent estimates x from readings z_i = H_i x + noise, its own and its neighbours'.

    This is dual averaging with the mixed curvature as the proximal term, so it has no step size:

        A_i = sum_j P_ij (discount * A_j + trust_j * H_j' C_j^-1 H_j)
        b_i = sum_j P_ij (discount * b_j + trust_j * H_j' C_j^-1 z_j)
        x_i = argmin over X of x' A_i x / 2 - b_i' x

    With `Trust` and a constant quantity, the sums hold each sensor's whole record, weighted by the
    latest verdict on it; docs/methods/faults.md has the equations. Sums are float64.
    Results have the type and device of `H`. `Trust`'s judges run on the CPU, in code that is
    compiled when the first estimator of its kind is built, and then cached.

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
        weights: The rule that gives P; `Trust()` by default. With a `memory`, a sensor that
            is only suspect keeps its trust, unless that is `Trust(strict=True)`.
        sensitivity: Divides the thresholds of `Trust`. Above 1 it finds smaller faults and raises
            more false alarms. Other rules judge no sensor, and ignore it.
    """

    #: Whether the rule judges sensors, and whether overflowing readings have been reported.
    _judged = _warned = False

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
        if memory is not None and not 1 <= memory < math.inf:
            raise ValueError(f"Expected a memory of at least 1 round, or None (got {memory})")
        if follow_changes and memory is None:
            raise ValueError("follow_changes is for a quantity that moves; give a memory too")
        if not 0 < sensitivity < math.inf:
            raise ValueError(f"Expected a positive, finite sensitivity (got {sensitivity})")
        checked_constraint(constraint, least_squares=True)
        self._observation = Observation(H, covariance)
        n, _, d = self._observation.H.shape
        if constraint is not None:
            constraint.check(d)
        self._constraint, self._memory = constraint, None if memory is None else float(memory)
        self._follow_changes, self._sensitivity = bool(follow_changes), float(sensitivity)
        rule = Trust() if weights is None else weights
        if getattr(rule, "screens", False):
            raise ValueError(
                f"Expected a rule for sensors, such as Trust() (got {rule!r}, which compares "
                "models and would take a sensor's honest sums for forged ones); use it with DWDA"
            )
        self._network = connect(graph, n, rule, self._observation.H.device, torch.float64)
        if self._network.n != n:
            raise ValueError(
                f"Expected H with a leading dimension of {self._network.n}, one for each agent "
                f"of this process (got {n})"
            )
        self._start()
        self._network.agree({"dimension": d, **self._settings()})

    def update(self, z: Any, edge_index: Tensor | None = None) -> Tensor:
        """Run one round and return every agent's estimate [n, d].

        Args:
            z: The readings [n, p], with NaN for a missing one.
            edge_index: The links that are up in this round; by default the whole graph.
        """
        z, eps = self._checked(z)
        self._mode.advance(z[None], eps, edge_index, None)
        return self.estimates

    def replay(self, z: Any, links: Callable[[int], Tensor | None] | None = None) -> Trace:
        """Run `update` on each row of z [rows, n, p], but faster, and return all the results.

        Args:
            links: Maps a row's index in z to its `edge_index`, or to None for the whole graph.
        """
        if links is not None and not callable(links):
            raise TypeError(
                f"Expected links to be a function of the row, such as graphs.LinkLoss (got "
                f"{type(links).__name__}); for a list of graphs, pass its __getitem__"
            )
        z, eps = self._checked(z, "rows")
        now = map(self._mode.result, Trace._fields)
        trace = Trace(*(part.new_empty(len(z), *part.shape) for part in now))
        fixed, done = links is None and self._network.schedule is None, 0
        # A row's links are checked only when its turn comes. Other processes cannot be taken back.
        before = None if fixed or self._network.remote else self.state_dict()
        try:
            while done < len(z):
                rows = slice(done, None if fixed else done + 1)
                rest = Trace(*(part[rows] for part in trace))
                done += self._mode.advance(z[rows], eps, links(done) if links else None, rest)
        except Exception:
            if before is not None:
                self.load_state_dict(before)
            raise
        return Trace(*(self._for_caller(part, copy=False) for part in trace))

    @property
    def estimates(self) -> Tensor:
        """Every agent's latest estimate [n, d]."""
        return self._for_caller(self._mode.result("estimates"))

    @property
    def informed(self) -> Tensor:
        """Which entries [n, d] of the estimates some reading has reached. The others are filler."""
        return self._for_caller(self._mode.result("informed"))

    @property
    def trust(self) -> Tensor:
        """Each sensor's trust [n], in [0, 1]; below one half it counts as distrusted."""
        return self._for_caller(self._mode.result("trust"))

    @property
    def expected(self) -> Tensor:
        """What each sensor should have read in the last round [n, p]; NaN if that is unknown."""
        return self._for_caller(self._mode.result("expected"))

    @property
    def kind(self) -> Tensor:
        """What each sensor was found to do [n], as an index into `sensors.KINDS`."""
        return self._for_caller(self._mode.result("kind"))

    @property
    def grade(self) -> Tensor:
        """Each sensor's grade [n], as QARTOD numbers them: 1 passes, 3 is suspect and 4 fails."""
        return grade(self.trust, self.kind)

    def mixing_matrix(self) -> Tensor:
        """The P of the last round: a sparse matrix whose rows are receivers."""
        return self._network.matrix().to(self._observation.H.device)

    def state_dict(self) -> dict[str, Any]:
        """A snapshot in plain data, which `torch.load(weights_only=True)` reads."""
        own = {"kind": "Estimator", "format": FORMAT, **self._settings(), **self._model()}
        own |= {"state": self._mode.state_dict(), "network": self._network.state_dict()}
        return copied(own, self._observation.H.device)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a snapshot of an estimator that was built with the same arguments."""
        with reading():
            version = checked_format(state_dict, "Estimator")
            network = self._network.checked_state(state_dict["network"], version)
            saved = copied(state_dict, self._observation.H.device)
            if version == 1:  # It had no sensitivity, and goes on with any.
                saved["sensitivity"] = self._sensitivity
            for key, ours in self._settings().items():
                require_same(key, saved[key], ours)
            for key, ours in self._model().items():
                require_same(f"shape of {key}", list(saved[key].shape), list(ours.shape))
                if not torch.equal(saved[key], ours):
                    raise ValueError(
                        f"The checkpoint has another {key}; pass the one it was saved with"
                    )
            mode = self._new_mode()
            mode.load_state_dict(saved, network, version)
        self._network.restore(network)
        self._mode = mode

    def __copy__(self) -> "Estimator":
        """Share all state. `__setstate__` would put a second judge on the same network."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "_mode"}
        return {**own, "_saved": {"format": FORMAT, "state": self._mode.state_dict()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        take = vars(self).pop
        if "_context" in state:
            saved = {"format": 1, "state": take("_state"), "context": take("_context").state}
            was = self._observation
            self._observation, self._sensitivity = Observation(was.H, was.covariance), 1.0
            self._observation.dtype = was.dtype
        elif "_native" in state:
            saved = {"format": 2, "state": take("_mode").state}
            take("_native")
        else:
            saved = take("_saved")
        own = {"kind": "Estimator", **self._settings(), **self._model()}
        saved = {**own, **saved, "network": self._network.state_dict()}
        self._start()
        self.load_state_dict(saved)

    def _start(self) -> None:
        """Take the judging over from a rule that judges, and choose how to estimate."""
        if (twin := self._network.rule.for_own_judge()) is not None:
            self._judged, self._network.rule = True, twin
        if self._judged:
            self._network.to(torch.device("cpu"), torch.float64)
        self._mode = self._new_mode()

    def _new_mode(self) -> "Sums | Judge":
        problem = self._observation, self._constraint, self._network
        if not self._judged:
            return Sums(*problem, self._memory, self._follow_changes)
        # Only an estimator that judges loads Numba.
        if self._memory is None:
            from .records import judge, state

            return judge.Records(*problem, state.Settings.of(self._sensitivity))
        from .moving.judge import Moving
        from .moving.state import Settings

        strict = getattr(self._network.rule, "strict", False)
        settings = Settings.of(self._memory, self._follow_changes, strict, self._sensitivity)
        return Moving(*problem, settings)

    def _for_caller(self, result: Tensor, copy: bool = True) -> Tensor:
        dtype = self._observation.dtype if result.is_floating_point() else result.dtype
        return result.to(self._observation.H.device, dtype, copy=copy)

    def _checked(self, z: Any, *rows: str) -> tuple[np.ndarray, float]:
        """The readings in float64 without infinities, and their relative rounding error."""
        z, H = as_tensor(z), self._observation.H
        if z.shape[len(rows) :] != H.shape[:2]:
            shape = ", ".join(map(str, (*rows, *H.shape[:2])))
            raise ValueError(
                f"Expected readings of shape [{shape}], with NaN for missing ones "
                f"(got {list(z.shape)})"
            )
        eps, z = self._observation.rounding(z), z.double().contiguous().numpy(force=True)
        large = np.abs(z) >= _LARGEST
        if not np.count_nonzero(large):
            return z, eps
        wild = (large & self._observation.used.cpu().numpy()).any(-1, keepdims=True)
        if wild.any() and not self._warned:
            agents = wild.reshape(-1, len(H)).any(0).nonzero()[0] + self._network.first
            warnings.warn(
                f"The readings of agents {listing(agents.tolist())} are infinite or overflowing. "
                "Such a sensor counts as missing in that round; this is reported once",
                RuntimeWarning,
                stacklevel=3,
            )
            self._warned = True
        return np.where(wild, np.nan, z), eps

    def _settings(self) -> dict[str, Any]:
        return {
            "memory": self._memory,
            "follow_changes": self._follow_changes,
            "constraint": None if self._constraint is None else self._constraint.describe(),
            "sensitivity": self._sensitivity,
        }

    def _model(self) -> dict[str, Tensor]:
        return {"H": self._observation.H, "covariance": self._observation.covariance}
