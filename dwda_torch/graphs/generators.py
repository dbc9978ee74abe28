"""Graph families. Each returns an `edge_index`; an undirected one lists both directions.

The random families draw again until the graph is strongly connected. The directed path, grid,
star and tree never are: they point away from agent 0.
"""

import math
import random
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .convert import as_edge_index, cut_off

_DRAWS = 200


def path(n: int, *, directed: bool = False) -> Tensor:
    """A line: 0, 1, ..., n-1."""
    agents = _agents(n)
    return _edges(agents[:-1], agents[1:], n, directed)


def cycle(n: int, *, directed: bool = False) -> Tensor:
    """A ring."""
    agents = _agents(n)
    return _edges(agents, agents.roll(-1), n, directed)


def grid(n: int, *, directed: bool = False) -> Tensor:
    """A lattice, filled row by row, ceil(sqrt(n)) wide."""
    agents = _agents(n)
    width = math.isqrt(n - 1) + 1
    left = agents[:-1][agents[1:] % width > 0]
    above = agents[: n - width]
    return _edges(torch.cat([left, above]), torch.cat([left + 1, above + width]), n, directed)


def star(n: int, *, directed: bool = False) -> Tensor:
    """Agent 0 linked to every other."""
    agents = _agents(n)
    return _edges(torch.zeros_like(agents), agents, n, directed)


def complete(n: int) -> Tensor:
    """Everyone hears everyone."""
    agents = _agents(n)
    return _edges(agents.repeat(n), agents.repeat_interleave(n), n, directed=True)


def exponential(n: int, *, directed: bool = False) -> Tensor:
    """Agent i sends to i + 1, i + 2, i + 4, ... modulo n."""
    agents = _agents(n)
    hops = 2 ** torch.arange((n - 1).bit_length())
    receiver = (agents + hops[:, None]).flatten() % n
    return _edges(agents.repeat(len(hops)), receiver, n, directed)


def random_tree(n: int, *, directed: bool = False, seed: int = 0) -> Tensor:
    """A tree drawn uniformly from all labelled trees."""
    import networkx as nx

    tree = nx.random_labeled_tree(len(_agents(n)), seed=seed)
    return as_edge_index(nx.bfs_tree(tree, 0) if directed else tree)[0]


def random_regular(n: int, degree: int = 4, *, directed: bool = False, seed: int = 0) -> Tensor:
    """Every agent hears `degree` others and is heard by as many."""
    import networkx as nx

    total = 2 * degree if directed else degree
    if not 0 < total < n or n * total % 2:
        raise ValueError(
            f"Expected more than {total} agents, a positive degree and an even number of link "
            f"ends for a regular graph (got n={n}, degree={degree})"
        )

    def draw(rng: random.Random) -> Tensor:
        graph = nx.random_regular_graph(total, n, seed=rng)
        if directed and nx.is_connected(graph):
            # An Euler tour leaves each node as often as it enters.
            graph = nx.DiGraph(nx.eulerian_circuit(graph))
        edges = as_edge_index(graph)[0]
        graph.clear()  # It refers to itself, and would hold a kilobyte an agent until collected.
        return edges

    return _connected(draw, n, seed, "degree")


def erdos_renyi(n: int, p: float | None = None, *, directed: bool = False, seed: int = 0) -> Tensor:
    """Each link is there with probability `p`; by default twice the connectivity threshold."""
    import networkx as nx

    _agents(n)
    chance = min(1.0, 2 * math.log(n) / n) if p is None else p
    if not 0 <= chance <= 1:
        raise ValueError(f"Expected p in [0, 1] (got {p})")

    def draw(rng: random.Random) -> Tensor:
        return as_edge_index(nx.fast_gnp_random_graph(n, chance, seed=rng, directed=directed))[0]

    return _connected(draw, n, seed, "p")


def geometric(
    n: int, radius: float | None = None, *, directed: bool = False, seed: int = 0
) -> Tensor:
    """Agents in the unit square hear those within `radius`, by default enough to connect them.

    If `directed`, each sender has its own range, from half of `radius` to one and a half times.
    """
    _agents(n)
    reach = math.sqrt(math.log(n + 1) / n) if radius is None else radius
    if not reach > 0:
        raise ValueError(f"Expected a positive radius (got {radius})")

    def draw(rng: random.Random) -> Tensor:
        numbers = np.random.default_rng(rng.getrandbits(64))
        ranges = reach * (numbers.uniform(0.5, 1.5, n) if directed else np.ones(n))
        return in_range(numbers.random((n, 2)), ranges)

    return _connected(draw, n, seed, "radius")


def in_range(positions: np.ndarray, ranges: np.ndarray) -> Tensor:
    """The links from each agent to those within its range."""
    from scipy.spatial import KDTree

    pairs = KDTree(positions).query_pairs(ranges.max(), output_type="ndarray").T
    pairs = np.concatenate([pairs, pairs[::-1]], axis=1)
    distance = np.linalg.norm(positions[pairs[0]] - positions[pairs[1]], axis=1)
    return as_edge_index(pairs[:, distance <= ranges[pairs[0]]], len(positions))[0]


def _agents(n: int) -> Tensor:
    if n < 1:
        raise ValueError(f"Expected at least one agent (got n={n})")
    return torch.arange(n)


def _edges(sender: Tensor, receiver: Tensor, n: int, directed: bool) -> Tensor:
    edges = torch.stack([sender, receiver])
    return as_edge_index(edges if directed else torch.cat([edges, edges.flip(0)], dim=1), n)[0]


def _connected(draw: Callable[[random.Random], Tensor], n: int, seed: int, knob: str) -> Tensor:
    rng = random.Random(seed)
    for _ in range(_DRAWS):
        edges = draw(rng)
        if not cut_off(edges, n):
            return edges
    raise ValueError(f"None of {_DRAWS} random graphs was strongly connected; raise {knob}")
