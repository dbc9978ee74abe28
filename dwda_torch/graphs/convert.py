"""From the graphs users have to one checked `edge_index`.

In this package networkx and SciPy load when needed, since they take as long as a small run.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    import networkx as nx
    from scipy.sparse import csr_array


def is_networkx(graph: Any) -> bool:
    return "networkx" in sys.modules and isinstance(graph, sys.modules["networkx"].Graph)


def as_edge_index(graph: Any, n: int | None = None) -> tuple[Tensor, int]:
    """Return a graph's links, sorted, without self-loops or duplicates, and its size.

    Args:
        graph: An `edge_index`, a PyG `Data` or a networkx graph. Networkx nodes 0 .. n-1 keep
            their numbers; any other labels are numbered in the graph's own order.
        n: The number of agents, where the caller knows it.
    """
    if _is_weighted(graph):
        warnings.warn(
            "The graph's edge weights are ignored: the weight rule sets the mixing weights. "
            "To mix with your own, pass weights=Fixed(P) and a graph without them",
            stacklevel=4,
        )
    size = None
    if is_networkx(graph):
        size, graph = len(graph), _networkx_edges(graph)
    elif hasattr(graph, "edge_index"):
        # Without a stated size PyG guesses one from the links, which misses a lone last agent.
        if any(key in graph for key in ("num_nodes", "x", "pos")):
            size = graph.num_nodes
        graph = [[], []] if graph.edge_index is None else graph.edge_index
    if None not in (n, size) and n != size:
        raise ValueError(
            f"Expected a leading dimension of {size}, one row for each agent of the graph (got {n})"
        )
    n = size if n is None else n
    edges = checked_edges(graph, n)
    if n is None:
        n = int(edges.max()) + 1 if edges.numel() else 1
    sender, receiver = edges[:, edges[0] != edges[1]]
    keys = torch.unique(sender * n + receiver)
    return torch.stack([keys // n, keys % n]), n


def checked_edges(edge_index: Any, n: int | None) -> Tensor:
    """Return `edge_index` as a plain int64 tensor, after checking its shape and range."""
    # PyG's EdgeIndex wraps its tensor, and under torch 2.6 nothing else unwraps it.
    plain = edge_index.as_tensor() if hasattr(edge_index, "as_tensor") else edge_index
    try:
        edges = torch.as_tensor(plain).as_subclass(Tensor)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            "Expected an edge_index tensor, a PyG Data or a networkx graph "
            f"(got {type(edge_index).__name__})"
        ) from None
    if edges.numel() == 0:
        return torch.empty(2, 0, dtype=torch.long, device=edges.device)
    if edges.dim() != 2 or len(edges) != 2:
        raise ValueError(
            "Expected edge_index of shape [2, links], senders above receivers "
            f"(got {list(edges.shape)}); transpose a list of pairs"
        )
    if edges.is_floating_point() or edges.dtype == torch.bool:
        raise ValueError(f"Expected an integer edge_index (got {edges.dtype}); call .long()")
    low, high = (int(end) for end in torch.aminmax(edges))
    if low < 0 or (n is not None and high >= n):
        span = "0 or more" if n is None else f"0 to {n - 1}, as the leading dimension is {n}"
        raise ValueError(
            f"Index {low if low < 0 else high} in edge_index is out of range: "
            f"expected agents numbered {span}"
        )
    return edges.long()


def disjoint_union(graphs: Sequence[Tensor], n: int) -> Tensor:
    """Join graphs of `n` agents each into one, so that many seeds run as one network."""
    return torch.cat([edges + k * n for k, edges in enumerate(graphs)], dim=1)


def adjacency(edge_index: Tensor, n: int) -> csr_array:
    """The SciPy matrix with a one at [sender, receiver]."""
    from scipy.sparse import csr_array

    sender, receiver = edge_index.cpu().numpy().astype(np.int32)
    return csr_array((np.ones(len(sender), dtype=bool), (sender, receiver)), shape=(n, n))


def cut_off(edge_index: Tensor, n: int) -> list[int]:
    """The agents outside the largest strongly connected component."""
    sender, receiver = edge_index.cpu().numpy()
    heard, hearing = sender[receiver == 0], receiver[sender == 0]
    if len(np.union1d(heard, 0)) == len(np.union1d(hearing, 0)) == n:  # Agent 0 joins them all.
        return []

    from scipy.sparse.csgraph import connected_components

    _, component = connected_components(adjacency(edge_index, n), connection="strong")
    sizes = np.bincount(component)[component]
    return np.flatnonzero(component != component[sizes.argmax()]).tolist()


def _is_weighted(graph: Any) -> bool:
    if is_networkx(graph):
        return any(weight != 1 for *_, weight in graph.edges(data="weight", default=1))
    found = [getattr(graph, name, None) for name in ("edge_weight", "edge_attr", "weight")]
    # Several numbers a link are features, not weights.
    return any(isinstance(w, Tensor) and w.squeeze().dim() <= 1 and w.ne(1).any() for w in found)


def _networkx_edges(graph: nx.Graph) -> Tensor:
    numbered = set(graph) == set(range(len(graph)))
    number = {node: int(node) if numbered else k for k, node in enumerate(graph)}
    pairs = np.array([(number[a], number[b]) for a, b in graph.edges()], dtype=np.int64)
    edges = torch.from_numpy(pairs.reshape(-1, 2).T)
    return edges if graph.is_directed() else torch.cat([edges, edges.flip(0)], dim=1)
