"""The graph on which a log's sensors talk, with their names."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._text import listing
from ..files import GraphFile, graph_from_positions, read_graph
from ..graphs import LinkLoss, as_edge_index, complete, random_regular
from ..graphs.convert import cut_off, is_networkx
from .job import Job, is_path

_MOST_COMPLETE, _EXPANDER_DEGREE = 64, 16


def graph_for(job: Job, sensors: list[str]) -> GraphFile:
    """The graph that the job asks for, with the sensors first and then any relays."""
    if is_path(job.graph):
        form = {name: getattr(job, name) for name in ("delivery", "undirected", "neighbours")}
        return read_graph(job.graph, **form, **job.text_options).for_sensors(sensors)
    if job.graph is not None:
        return _named(job.graph, sensors)
    if job.positions is not None and job.radius is not None:
        graph = graph_from_positions(job.positions, job.radius, **job.text_options)
        return graph.for_sensors(sensors)
    n = len(sensors)
    if n <= _MOST_COMPLETE:
        edges, kind = complete(n), "a complete graph"
    else:
        edges = random_regular(n, _EXPANDER_DEGREE, seed=job.seed)
        kind = f"an expander (random {_EXPANDER_DEGREE}-regular)"
    job.listener.note(f"No --graph given: using {kind} on the {n} sensors.")
    return GraphFile(sensors, edges.numpy())


def _named(graph: Any, sensors: list[str]) -> GraphFile:
    """A networkx graph names its nodes. Any other numbers the sensors, and then its relays."""
    if is_networkx(graph):
        import networkx as nx

        edges, _ = as_edge_index(nx.convert_node_labels_to_integers(graph))
        return GraphFile([str(node) for node in graph], edges.numpy()).for_sensors(sensors)
    edges, n = as_edge_index(graph)
    return GraphFile([*sensors, *(f"relay {i}" for i in range(len(sensors), n))], edges.numpy())


def limit_threads(links: int) -> None:
    """On a small graph, threads spend longer waiting for each other than working."""
    if links < 50_000:
        torch.set_num_threads(1)


def links_by_round(graph: GraphFile, loss: float, seed: int) -> Callable[[int], Tensor | None]:
    """The `edge_index` of each round, after the graph's own losses and a further `loss`."""
    if graph.delivery is None and not loss:
        return lambda t: None
    lost = loss if graph.delivery is None else 1 - graph.delivery * (1 - loss)
    return LinkLoss(torch.from_numpy(graph.edges), lost, seed=seed)


def check_rules(graph: GraphFile, rules: Sequence[str]) -> None:
    """Refuse, before the run and by name, links that Metropolis would meet one way."""
    if "metropolis" not in rules:
        return
    pairs = [tuple(pair) for pair in graph.edges.T.tolist()]
    chance = dict(
        zip(pairs, [1] * len(pairs) if graph.delivery is None else graph.delivery, strict=True)
    )
    for (sender, receiver), value in chance.items():
        if chance.get((receiver, sender)) != value:
            raise ValueError(
                f"metropolis needs an undirected graph, but the link {graph.names[sender]} -> "
                f"{graph.names[receiver]} is directed, or delivers unlike its opposite; "
                "use --rule pushsum"
            )


def warn_if_cut_off(graph: GraphFile) -> None:
    """Warn once, with the graph's own names, in place of the library's numbers."""
    warnings.filterwarnings("ignore", message="The graph is not strongly connected")
    if lost := cut_off(torch.from_numpy(graph.edges), len(graph.names)):
        warnings.warn(
            "the network is not strongly connected; these nodes cannot both reach the rest and "
            f"hear from it: {listing([graph.names[node] for node in lost])}",
            stacklevel=1,
        )
