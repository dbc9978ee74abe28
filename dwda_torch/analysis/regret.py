"""Regret, computed as a run goes, in memory that does not grow with it."""

from typing import Any

import torch
from torch import Tensor

from ..checkpoint import copied
from ..constraints import Constraint, checked_constraint, least_squares
from ..graphs.convert import as_edge_index, checked_edges
from ..graphs.links import Links
from ..sensors.observation import Observation


class Regret:
    """Each agent's regret on the network's loss f_t(x) = mean_i |z_ti - H_i x|^2 / 2.

    The comparator is the exact minimiser over X of the losses so far. This is a measurement from
    outside: it sees all readings, which no agent does.

    Args:
        H: The observation matrices [n, p, d].
        constraint: The set X.
        among: Which sensors' losses make up f_t, as a boolean mask [n]; all by default.
        batch: The number of independent networks of equal size that the n rows hold.
    """

    def __init__(
        self,
        H: Tensor,
        constraint: Constraint | None = None,
        *,
        among: Tensor | None = None,
        batch: int = 1,
    ) -> None:
        H, self._constraint = Observation(H, None).H, constraint
        n, p, d = H.shape
        checked_constraint(constraint, least_squares=True)
        if constraint is not None:
            constraint.check(d)
        if batch < 1 or n % batch:
            raise ValueError(f"Expected a batch that divides the {n} sensors (got {batch})")
        mask = torch.ones(n, dtype=torch.bool) if among is None else torch.as_tensor(among)
        if mask.dtype != torch.bool or mask.shape != (n,) or not mask.view(batch, -1).any(1).all():
            raise ValueError(
                f"Expected `among` to be a boolean mask [{n}] with a sensor in each network"
            )
        counted = mask.to(H).view(batch, -1)
        # Each network's readings as one system, scaled so that its squares give the mean loss.
        self._scale = (counted / counted.sum(1, keepdim=True)).sqrt().repeat_interleave(p, dim=1)
        self._H, self._shape = H.reshape(batch, -1, d), (n, p)
        self._state = {
            "rounds": H.new_zeros(()),
            # Decisions are taken about the first ones, or large readings would cancel.
            "origin": H.new_zeros(batch, 1, d),
            "curvature": H.new_zeros(batch, d, d),
            "moment": H.new_zeros(batch, 1, d),
            "mean": H.new_zeros(batch, n // batch, d),
            "losses": H.new_zeros(2, batch, n // batch),
        }

    @torch.inference_mode()
    def update(self, x: Tensor, z: Tensor) -> None:
        """Record a round: the decisions x [n, d], made before the readings z [n, p] were seen."""
        state, (n, p), d = self._state, self._shape, self._H.size(2)
        z = torch.as_tensor(z, dtype=torch.float64, device=self._H.device)
        if x.shape != (n, d) or z.shape != (n, p):
            raise ValueError(
                f"Expected x of shape [{n}, {d}] and z of shape [{n}, {p}] "
                f"(got {list(x.shape)} and {list(z.shape)})"
            )
        if z.isinf().any():
            raise ValueError("Expected finite readings (got infinity); mark missing ones with NaN")
        x, z = x.to(z).reshape_as(state["mean"]), z.reshape_as(self._scale)
        if not state["rounds"]:
            state["origin"] = x.mean(1, keepdim=True)
        x, scale = x - state["origin"], self._scale * ~z.isnan()
        H = self._H * scale.unsqueeze(2)
        z = (z.nan_to_num() * scale).unsqueeze(1) - state["origin"] @ H.mT
        curvature, moment = H.mT @ H, z @ H
        state["rounds"] += 1
        state["curvature"] += curvature
        state["moment"] += moment
        state["mean"].lerp_(x, 1 / float(state["rounds"]))
        for losses, points in zip(state["losses"], (x, state["mean"]), strict=True):
            losses += _loss(curvature, moment, points)

    @property
    def best(self) -> Tensor:
        """The best fixed decision in hindsight of each network, [batch, d]."""
        curvature = self._state["curvature"]
        moment = self._state["moment"] + self._state["origin"] @ curvature
        return least_squares(curvature, moment[:, 0], self._constraint)

    @property
    def of_iterate(self) -> Tensor:
        """The regret [n] of each agent's decisions."""
        return self._regret(0)

    @property
    def of_average(self) -> Tensor:
        """The regret [n] of the running average of each agent's decisions."""
        return self._regret(1)

    def state_dict(self) -> dict[str, Tensor]:
        """A snapshot of the sums."""
        return copied(self._state)

    def load_state_dict(self, state_dict: dict[str, Tensor]) -> None:
        """Continue from a snapshot of the same problem."""
        if {k: v.shape for k, v in state_dict.items()} != {
            k: v.shape for k, v in self._state.items()
        }:
            raise ValueError("The saved regret is for another shape of H or another batch")
        self._state = copied(state_dict, self._H.device)

    def _regret(self, which: int) -> Tensor:
        state = self._state
        least = _loss(state["curvature"], state["moment"], self.best.unsqueeze(1) - state["origin"])
        return (state["losses"][which] - least).flatten()


def _loss(curvature: Tensor, moment: Tensor, x: Tensor) -> Tensor:
    """The loss at x [batch, agents, d], less its constant, which cancels in regret."""
    return ((0.5 * x @ curvature - moment) * x).sum(2)


class NeighbourRegret:
    """Each agent's regret for its weights, against its best neighbour (or itself) in hindsight.

    An agent suffers sum_j P_ij loss_j. It is compared with each neighbour over the rounds in
    which their link was up.
    """

    def __init__(self, graph: Any, n: int | None = None) -> None:
        self._edges, n = as_edge_index(graph, n)
        self._links = Links.of(self._edges, n)
        self._gaps = self._links.keys.new_zeros(len(self._links), dtype=torch.float64)

    @torch.no_grad()
    def update(self, matrix: Tensor, losses: Tensor, edge_index: Tensor | None = None) -> None:
        """Record a round: its `mixing_matrix()`, its losses [n] and the links that were up."""
        n = self._links.n
        if losses.shape != (n,):
            raise ValueError(f"Expected losses of shape [{n}] (got {list(losses.shape)})")
        losses = losses.double()
        suffered = (matrix.double() @ losses.unsqueeze(1)).squeeze(1)
        edges = self._edges if edge_index is None else checked_edges(edge_index, n)
        links, up = self._links.locate(edges)
        if links is not self._links:
            self._gaps, self._links = links.carry(self._gaps, self._links), links
        self._gaps += (links.spread(suffered) - losses.index_select(0, links.sender)) * up

    @property
    def value(self) -> Tensor:
        """The regret [n] so far."""
        return self._links.reduce(self._gaps, "max")
