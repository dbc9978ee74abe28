"""What the links alone decide, whatever their weights: diameter, nu, delta and weak points."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import networkx as nx
import numpy as np
import torch
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from .._text import listing
from ..graphs.convert import adjacency, as_edge_index, cut_off
from .ergodicity import scrambles
from .matrices import DENSE_LIMIT, require_dense

# How many nodes and links the searches for the diameter may visit, beyond the dense limit.
_VISITS = 20_000_000


def diameter_range(graph: Any, n: int | None = None) -> tuple[int, int]:
    """Bounds (low, high) on the most hops that a message needs.

    They are equal up to 2,000 agents. On a larger graph the search stops after a few seconds,
    which settles paths, trees and grids, and leaves expanders within a factor of two.
    """
    edges, n = _connected(graph, n)
    out = adjacency(edges, n).astype(float)
    back = csr_array(out.T)
    undirected = not (out != back).nnz
    # Bounds on each agent's distance to the one farthest from it.
    low, high = np.zeros(n), np.full(n, n - 1.0)
    found = 0.0
    for search in range(n if n <= DENSE_LIMIT else max(4, _VISITS // (n + out.nnz))):
        if found >= high.max():
            break
        # Outlying agents raise the lower bound, and central ones cut the upper.
        agent = np.where(low < high, low, n).argmin() if search % 2 else high.argmax()
        away = dijkstra(out, indices=agent)
        towards = away if undirected else dijkstra(back, indices=agent)
        low = np.maximum(low, np.maximum(towards, away.max() - away))
        high = np.minimum(high, towards + away.max())
        found = low.max()
    return int(found), int(high.max())


def fixed_nu(graph: Any, n: int | None = None) -> int:
    """The fewest rounds after which every two agents have heard from a common one.

    Any positive weights on this graph give a scrambling product after as many rounds.
    """
    edges, n = _connected(graph, n)
    links = adjacency(edges, n)
    if not (links != links.T).nnz:
        low, high = (max(1, math.ceil(hops / 2)) for hops in diameter_range(edges, n))
        if low == high:
            return low
    require_dense("nu of this graph", n)
    powers = [_heard(edges, n).toarray()]
    while not scrambles(powers[-1]):
        powers.append(np.sign(powers[-1] @ powers[-1]))
    # The longest product that does not scramble, one binary digit at a time.
    rounds, product = 0, np.eye(n, dtype=np.float32)
    for digit in reversed(range(len(powers) - 1)):
        if not scrambles(longer := np.sign(product @ powers[digit])):
            rounds, product = rounds + 2**digit, longer
    return rounds + 1


def switching_delta(graphs: Iterable[Any], n: int) -> int:
    """The smallest delta such that any delta rounds in a row are strongly connected together.

    Args:
        graphs: The links that were up in each round.
    """
    rounds = [as_edge_index(graph, n)[0] for graph in graphs]
    return _window(
        len(rounds),
        lambda start, stop: not cut_off(torch.cat(rounds[start:stop], dim=1), n),
        "are not strongly connected together",
    )


def switching_nu(graphs: Iterable[Any], n: int, delta: int) -> int:
    """The smallest nu such that any delta * nu rounds in a row give a scrambling product."""
    require_dense("nu of a switching graph", n)
    if delta < 1:
        raise ValueError(f"Expected a delta of at least 1 round (got {delta})")
    rounds = [_heard(as_edge_index(graph, n)[0], n) for graph in graphs]

    def enough(start: int, stop: int) -> bool:
        product = np.eye(n, dtype=np.float32)
        for heard in rounds[start:stop]:
            product = np.sign(heard @ product)
        return scrambles(product)

    return _window(len(rounds), enough, "do not give a scrambling product", delta) // delta


def cut_nodes(graph: Any, n: int | None = None) -> list[int]:
    """The agents without which the others would no longer all reach each other."""
    edges, n = _connected(graph, n)
    links, pairs = adjacency(edges, n), edges.T.tolist()
    if n < 3:
        return []
    if not (links != links.T).nnz:
        return sorted(nx.articulation_points(nx.Graph(pair for pair in pairs if pair[0] < pair[1])))
    # Such an agent lies on every path from agent 0 to some other, or on every path back.
    forward = nx.DiGraph(pairs)
    found = {
        agent
        for direction in (forward, forward.reverse(copy=False))
        for agent in nx.immediate_dominators(direction, 0).values()
    }
    if not cut_off(edges[:, (edges > 0).all(0)] - 1, n - 1):
        found.discard(0)
    else:
        found.add(0)
    return sorted(found)


def _connected(graph: Any, n: int | None) -> tuple[Tensor, int]:
    edges, n = as_edge_index(graph, n)
    if lost := cut_off(edges, n):
        raise ValueError(
            f"Expected a strongly connected graph, but agents {listing(lost)} are cut off in at "
            "least one direction; add links, or leave those agents out"
        )
    return edges, n


def _heard(edges: Tensor, n: int) -> csr_array:
    """The pattern of P."""
    return csr_array(adjacency(edges, n).T + eye_array(n), dtype=np.float32)


def _window(count: int, enough: Callable[[int, int], bool], failure: str, step: int = 1) -> int:
    """The smallest multiple of `step` for which every window of the record is `enough`."""
    # A longer window is enough where a shorter one was, so no start is visited twice.
    start, width = 0, step
    while start + width <= count:
        if enough(start, start + width):
            start += 1
        else:
            width += step
    if not start:
        raise ValueError(f"These {count} rounds {failure}; record more rounds, or add links")
    return width
