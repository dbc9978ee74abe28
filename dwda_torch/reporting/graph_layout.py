"""Where to draw each agent of a graph."""

from functools import lru_cache

import numpy as np


@lru_cache(maxsize=1)
def layout(n: int, links: frozenset[tuple[int, int]]) -> np.ndarray:
    """Places [n, 2] in [-1, 1] that put linked agents near each other."""
    # Springs would pile up agents of which most pairs are linked.
    if 4 * len({frozenset(link) for link in links}) > n * (n - 1) > 0:
        angles = 2 * np.pi * np.arange(n) / n
        return np.stack([np.sin(angles), -np.cos(angles)], axis=1)

    import networkx as nx  # Slow to import, and the default network of a log does not need it.

    graph = nx.empty_graph(n)
    graph.add_edges_from(sorted(links))
    places = nx.spring_layout(graph, seed=0)
    spread = np.array([places[agent] for agent in range(n)])
    # Springs fling a lone agent far out, which would squeeze all others into a dot.
    spread -= np.median(spread, axis=0)
    reach = np.linalg.norm(spread, axis=1, keepdims=True)
    edge = min(reach.max(), 1.5 * np.quantile(reach, 0.75))
    return spread / np.maximum(reach, edge).clip(min=1e-9)
