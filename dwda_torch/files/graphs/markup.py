"""GML, GraphML and Matrix Market, through networkx and SciPy."""

import io
import re

import networkx as nx
import numpy as np
import scipy.io

from ..tables.messages import warn
from ..tables.numbers import is_number
from ..tables.source import FilePath
from .links import Links

MAX_NODES = 10_000_000


def read_markup(path: FilePath, text: str, xml: bool, delivery: bool) -> tuple[Links, list[str]]:
    """The links of a GML or GraphML file, and the nodes' aliases."""
    graph = _parse(path, text, xml).to_directed(as_view=True)
    (names, aliases), number = _node_names(graph), {node: i for i, node in enumerate(graph)}
    default = graph.graph.get("edge_default", {}).get("delivery")
    links = list(graph.edges(data="delivery", default=default))
    edges = np.array([(number[u], number[v]) for u, v, _ in links], np.int64).reshape(-1, 2).T
    if not delivery:
        return (names, edges, None), aliases
    for u, v, chance in links:
        if not re.fullmatch(r"\d*\.?\d+(e-\d+)?", str(chance)) or float(chance) > 1:
            raise ValueError(
                f"{path}: the edge from {u!r} to {v!r} needs an attribute 'delivery' from 0 to 1 "
                f"(got {chance!r}); add it, or drop --delivery"
            )
    return (names, edges, np.array([float(chance) for _, _, chance in links])), aliases


def _parse(path: FilePath, text: str, xml: bool) -> nx.Graph:
    try:
        if xml:
            return nx.parse_graphml(text.lstrip(), force_multigraph=True)
        # networkx refuses parallel edges unless the file announces them.
        tokens = re.finditer(r'"[^"]*"|#.*|(\bgraph\s*\[)', text)
        start = next((token.end() for token in tokens if token[1]), 0)
        return nx.parse_gml(f"{text[:start]} multigraph 1 {text[start:]}", label=None)
    except Exception as error:  # networkx passes on whatever its parsers raise
        problem = f"not valid {'GraphML' if xml else 'GML'} ({' '.join(str(error).split())[:200]})"
        raise ValueError(f"{path}: {problem}; correct or export it again") from None


def _node_names(graph: nx.Graph) -> tuple[list[str], list[str]]:
    """The labels if they tell the nodes apart, else the ids; and the other as aliases."""
    ids = [str(node).strip() for node in graph]
    labels = [str(d.get("label", d.get("name", node))).strip() for node, d in graph.nodes.items()]
    if len(set(labels)) < len(labels) or not all(labels):
        return ids, labels
    # Labels 1, 2, 3 on ids 0, 1, 2: matching a sensor by id would pick its neighbour.
    return labels, [] if all(map(is_number, labels)) else ids


def read_matrix_market(path: FilePath, data: bytearray, delivery: bool) -> Links:
    """The entry in row i and column j, unless it is zero, is a link from node i to node j."""
    text = re.sub(rb"(?m)^\s*\n", b"", bytes(data).lstrip() + b"\n")
    try:
        rows, columns, entries, *_ = scipy.io.mminfo(io.BytesIO(text))
        if not rows == columns <= MAX_NODES:
            raise ValueError(f"{rows:,} by {columns:,} is not square, or above {MAX_NODES:,} nodes")
        if entries > 2 * len(text):  # scipy would reserve the memory first
            raise ValueError(f"it is too short for its {entries:,} entries")
        matrix = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(text)))
    except (ValueError, OverflowError) as error:
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise ValueError(f"{path}: not a Matrix Market graph ({cause}); export it again") from None
    matrix.eliminate_zeros()
    weights = matrix.data
    chances = np.isrealobj(weights) and bool(((weights > 0) & (weights <= 1)).all())
    if delivery and not chances:
        raise ValueError(f"{path}: not every entry is a probability from 0 to 1; drop --delivery")
    if not delivery and chances and (weights < 1).any():
        warn(
            f"{path}: every entry is a link, whatever its value; pass --delivery if that is the "
            "probability that a message arrives"
        )
    names = [str(node + 1) for node in range(rows)]
    return names, np.array([matrix.row, matrix.col]), weights.astype(float) if delivery else None
