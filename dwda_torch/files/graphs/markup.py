"""GML and GraphML, through networkx."""

import re

import networkx as nx
import numpy as np

from ..tables.numbers import is_number
from ..tables.source import FilePath


def parse_markup(path: FilePath, text: str, xml: bool) -> nx.Graph:
    try:
        if xml:
            return nx.parse_graphml(text.lstrip(), force_multigraph=True)
        # networkx refuses parallel edges unless the file announces them.
        tokens = re.finditer(r'"[^"]*"|#.*|(\bgraph\s*\[)', text)
        start = next((token.end() for token in tokens if token[1]), 0)
        text = f"{text[:start]} multigraph 1 {text[start:]}"
        return nx.parse_gml(text, label=None)
    except Exception as error:  # networkx passes on whatever its parsers raise
        cause = " ".join(str(error).split())[:200]
        kind = "GraphML" if xml else "GML"
        raise ValueError(
            f"{path}: not valid {kind} ({cause}); correct or export it again"
        ) from None


def node_names(graph: nx.Graph) -> tuple[list[str], list[str]]:
    """The labels if they tell the nodes apart, else the ids; and the other as aliases."""
    ids = [str(node).strip() for node in graph]
    labels = [
        str(data.get("label", data.get("name", node))).strip() for node, data in graph.nodes.items()
    ]
    if len(set(labels)) < len(labels) or not all(labels):
        return ids, labels
    # Labels 1, 2, 3 on ids 0, 1, 2: matching a sensor by id would pick its neighbour.
    return labels, [] if all(map(is_number, labels)) else ids


def links_of(
    path: FilePath, graph: nx.Graph, delivery: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    number = {node: i for i, node in enumerate(graph)}
    default = graph.graph.get("edge_default", {}).get("delivery")
    links = list(graph.edges(data="delivery", default=default))
    edges = np.array([(number[u], number[v]) for u, v, _ in links], np.int64).reshape(-1, 2).T
    if not delivery:
        return edges, None
    for u, v, chance in links:
        if not re.fullmatch(r"\d*\.?\d+(e-\d+)?", str(chance)) or float(chance) > 1:
            raise ValueError(
                f"{path}: the edge from {u!r} to {v!r} needs an attribute 'delivery' from 0 to 1 "
                f"(got {chance!r}); add it, or drop --delivery"
            )
    return edges, np.array([float(chance) for _, _, chance in links])
