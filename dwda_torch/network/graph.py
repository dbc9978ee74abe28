"""From a user's `graph` argument to a network."""

from typing import Any

import torch

from ..graphs.convert import as_edge_index
from ..graphs.links import Links
from ..graphs.switching import unscheduled
from ..weights import WeightRule
from .checks import check_graph
from .local import Network


class NetworkFactory:
    """A `graph` argument that makes its own kind of network, as `distributed.Peers` does."""

    def network(self, rule: WeightRule, device: torch.device, dtype: torch.dtype) -> Network:
        raise NotImplementedError


def connect(
    graph: Any, n: int | None, rule: WeightRule, device: torch.device, dtype: torch.dtype
) -> Network:
    """The network for any `graph` argument. `n` is the leading dimension of the caller's data."""
    if not isinstance(rule, WeightRule):
        raise TypeError(f"Expected a weight rule such as Trust() or DOA(0.9) (got {rule!r})")
    if isinstance(graph, NetworkFactory):
        return graph.network(rule, device, dtype)
    if not n:
        raise ValueError("Expected a leading dimension with one row for each agent (got none)")
    graph, schedule = unscheduled(graph)
    told = schedule is None or graph is not None
    edges, n = as_edge_index(graph if told else [[], []], n)
    links = Links.of(edges.to(device), n)
    rule.check_whole_graph(edges if told else None, n)
    if told:
        check_graph(edges, n, rule, links)
    return Network(links, rule, dtype, schedule)
