"""Links that come and go.

Each class maps a round number t = 0, 1, ... to the `edge_index` of that round. The result depends
on the seed and t alone, so a resumed run and every process of a distributed one see the same links.
"""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .convert import as_edge_index, checked_edges, is_networkx
from .generators import in_range

Schedule = Callable[[int], Any]


def unscheduled(graph: Any) -> tuple[Any, Schedule | None]:
    """Split a `graph` argument into a fixed graph and, if it is one, a schedule.

    A schedule's fixed graph has every link that it can put up; None if it does not tell.
    """
    if not callable(graph) or hasattr(graph, "edge_index"):  # PyG's Data is callable too.
        return graph, None
    return getattr(graph, "possible", None), graph


class LinkLoss:
    """Each link is down with probability `loss`, independently in every round.

    Args:
        edge_index: The links that can be up, or a schedule such as `OnePartner` whose rounds
            then lose theirs. A duplicate takes its first copy's probability.
        loss: One probability, or one for each column of `edge_index`.
        symmetric: Whether the two directions of a link share one draw. By default they do when
            the graph and its probabilities are symmetric, so an undirected graph stays undirected.
    """

    _schedule: Schedule | None = None  # For pickles that lack it.

    def __init__(
        self, edge_index: Any, loss: Any, *, symmetric: bool | None = None, seed: int = 0
    ) -> None:
        edge_index, self._schedule = unscheduled(edge_index)
        if edge_index is None and self._schedule is not None:
            raise ValueError("Expected a schedule that lists all its links as `possible`")
        whole = is_networkx(edge_index) or hasattr(edge_index, "edge_index")
        edges = as_edge_index(edge_index)[0] if whole else checked_edges(edge_index, None)
        chance = torch.as_tensor(loss, dtype=torch.float64).cpu().numpy()
        if chance.shape not in ((), (edges.size(1),)):
            raise ValueError(
                f"Expected one loss probability, or {edges.size(1)}, one a link "
                f"(got shape {list(chance.shape)})"
            )
        if not ((chance >= 0) & (chance <= 1)).all():
            raise ValueError(f"Expected loss probabilities in [0, 1] (got {loss})")
        # Ordered by receiver, which is the order the optimizer looks links up fastest in.
        pairs, first = np.unique(edges.flip(0).cpu().numpy(), axis=1, return_index=True)
        self._edges = edges[:, first]
        self._loss = np.broadcast_to(chance, edges.size(1))[first]
        self._seed = seed
        mirrored = np.lexsort(pairs)
        if symmetric is None:
            symmetric = np.array_equal(pairs[::-1, mirrored], pairs) and np.array_equal(
                self._loss[mirrored], self._loss
            )
        self._draw = np.arange(len(first))
        if symmetric:
            self._draw = np.unique(np.sort(pairs, axis=0), axis=1, return_inverse=True)[1].ravel()

    @property
    def possible(self) -> Tensor:
        """Every link that can be up."""
        return self._edges

    def __call__(self, t: int) -> Tensor:
        draws = np.random.default_rng([self._seed, t]).random(len(self._draw))
        edges = self._edges[:, torch.from_numpy(draws[self._draw] >= self._loss)]
        if self._schedule is None or (planned := self._schedule(t)) is None:
            return edges
        planned = as_edge_index(planned)[0].to(edges)
        return edges[:, torch.isin(edges[0] << 32 | edges[1], planned[0] << 32 | planned[1])]


class Periodic:
    """Deals a graph's links into `window` parts that take turns.

    Any `window` rounds in a row use every link once, so they are connected together if the graph
    is. The two directions of a link are up together.
    """

    def __init__(self, graph: Any, window: int, *, seed: int = 0) -> None:
        if window < 1:
            raise ValueError(f"Expected a window of at least 1 round (got {window})")
        edges, n = as_edge_index(graph)
        pairs, pair = torch.unique(edges.amin(0) * n + edges.amax(0), return_inverse=True)
        order = torch.from_numpy(np.random.default_rng(seed).permutation(len(pairs)))
        turn = order.to(pair.device)[pair] % window
        self._parts = [edges[:, turn == k] for k in range(window)]

    @property
    def possible(self) -> Tensor:
        """Every link that can be up."""
        return torch.cat(self._parts, dim=1)

    def __call__(self, t: int) -> Tensor:
        return self._parts[t % len(self._parts)]


class OnePartner:
    """Each agent has at most one partner a round, and about log2(n) partners in turn.

    If n is a power of two, agent i's partner in round t is i XOR 2^(t mod log2 n), and log2(n)
    rounds give every agent the exact mean. Other n take the dimensions of a Knödel graph, in which
    an even agent meets the odd one 2^(k + 1) - 1 places on. If n is odd, one sits each round out.
    """

    def __init__(self, n: int) -> None:
        if isinstance(n, bool) or not isinstance(n, Integral) or n < 1:
            raise ValueError(f"Expected a whole number of agents, at least 1 (got {n!r})")
        agents, size = torch.arange(n), int(n + n % 2)
        self._parts: list[Tensor] = []
        for k in range(size.bit_length() - 1):
            if size.bit_count() == 1:
                partners = agents ^ 2**k
            else:
                partners = (agents + (1 - 2 * (agents % 2)) * (2 ** (k + 1) - 1)) % size
            self._parts.append(torch.stack([partners, agents])[:, partners < n])

    @property
    def possible(self) -> Tensor:
        """Every link that can be up."""
        return torch.cat(self._parts, dim=1)

    def __call__(self, t: int) -> Tensor:
        return self._parts[t % len(self._parts)]


class MovingNodes:
    """Agents cross the unit square, bounce off its walls, and hear those within `radius`.

    Args:
        speed: The distance an agent covers in a round.
    """

    def __init__(self, n: int, radius: float, *, speed: float = 0.01, seed: int = 0) -> None:
        if n < 1 or not radius > 0 or not speed >= 0:
            raise ValueError(
                f"Expected n >= 1, radius > 0 and speed >= 0 (got {n}, {radius} and {speed})"
            )
        rng = np.random.default_rng(seed)
        self._start = rng.random((n, 2))
        heading = rng.uniform(0, 2 * np.pi, n)
        self._velocity = speed * np.stack([np.cos(heading), np.sin(heading)], axis=1)
        self._ranges = np.full(n, radius)

    def positions(self, t: int) -> np.ndarray:
        """Where the agents are in round t, as [n, 2]."""
        return 1 - np.abs((self._start + t * self._velocity) % 2 - 1)

    def __call__(self, t: int) -> Tensor:
        return in_range(self.positions(t), self._ranges)
