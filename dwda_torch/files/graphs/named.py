"""Graphs from edge lists, lists of neighbours, Matrix Market, GML and GraphML."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..tables.archives import plain_name, unpack_one
from ..tables.messages import warn
from ..tables.names import locate, quoted
from ..tables.source import FilePath, to_utf8
from ..tables.table import Table
from .links import read_edge_list, read_neighbours

# The graph may follow other keys, such as Creator, on its line.
_GML = rb'(?m)^\W*(\w+ +("[^"]*"|[\d.]+) +)*graph\s*\['


@dataclass(frozen=True, eq=False)
class GraphFile:
    """A directed graph with named nodes.

    Attributes:
        names: The name of each node.
        edges: int64, [2, E]: senders, then receivers. No self-pairs and no duplicates.
        delivery: [E], the probability that a message arrives, or None if all do.
    """

    names: list[str]
    edges: np.ndarray
    delivery: np.ndarray | None = None
    # GML and GraphML nodes have an id and a label, and a table of readings may use either.
    _aliases: list[str] = field(default_factory=list, repr=False)

    def for_sensors(self, sensors: Sequence[str]) -> "GraphFile":
        """Renumber the nodes: the sensors first, in order, then the relays without readings."""
        names, found = min(
            ((names, locate(sensors, names)) for names in (self.names, self._aliases)),
            key=lambda naming: naming[1].count(None),
        )
        if absent := [s for s, node in zip(sensors, found, strict=True) if node is None]:
            raise ValueError(
                f"the graph has no node, or more than one, for sensor {quoted(absent)}; add it, "
                f"or spell it as the graph does ({quoted(names, 3)})"
            )
        nodes = [node for node in found if node is not None]
        relays = sorted(set(range(len(names))) - set(nodes))
        edges = np.argsort(nodes + relays)[self.edges].astype(np.int64)
        return _build([*sensors, *(self.names[i] for i in relays)], edges, self.delivery)


def read_graph(
    path: FilePath,
    *,
    delivery: bool = False,
    undirected: bool = False,
    neighbours: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
) -> GraphFile:
    """Read an edge list (``sender receiver``), or a Matrix Market, GML or GraphML file.

    Args:
        delivery: Read the probability that a message arrives, from the third column or from
            the edge attribute ``delivery``.
        undirected: Add the reverse of each link that the file gives in one direction only.
        neighbours: Each row is a node, then all the nodes that it sends to.
        decimal, encoding: As for :func:`read_readings`.
    """
    if neighbours and delivery:
        raise ValueError("a list of neighbours has no probabilities; drop --delivery")
    path, data = unpack_one(path)
    suffix = plain_name(path).suffix.lower()
    start = bytes(data[:4096]).replace(b"\0", b"")
    xml = b"<graphml" in start or suffix == ".graphml"
    aliases: list[str] = []
    if xml or suffix == ".gml" or re.search(_GML, start):
        from .markup import read_markup  # slow to import

        text = to_utf8(path, data, encoding).decode()
        (names, edges, chances), aliases = read_markup(path, text, xml, delivery)
    elif re.match(rb"(?i)\W*%MatrixMarket", start):
        from .markup import read_matrix_market

        names, edges, chances = read_matrix_market(path, to_utf8(path, data, encoding), delivery)
    elif neighbours:
        names, edges, chances = read_neighbours(Table(path, data, encoding))
    else:
        names, edges, chances = read_edge_list(Table(path, data, encoding), delivery, decimal)
    if not names:
        raise ValueError(f"{path}: the graph has no nodes; check that it is the right file")
    edges = edges.astype(np.int64)
    if chances is not None:
        pairs = edges[0] * len(names) + edges[1]
        _, first, same = np.unique(pairs, return_index=True, return_inverse=True)
        if (clash := (chances != chances[first][same]) & (edges[0] != edges[1])).any():
            sender, receiver = (names[node] for node in edges[:, clash.argmax()])
            raise ValueError(
                f"{path}: the link from {sender!r} to {receiver!r} has two probabilities; keep one"
            )
    # _build keeps the first of a pair, so a link given both ways keeps its own probabilities.
    twice = None if chances is None else np.tile(chances, 2)
    both_ways = _build(names, np.hstack([edges, edges[::-1]]), twice, aliases)
    if undirected:
        return both_ways
    one_way = _build(names, edges, chances, aliases)
    if (outside := _cut_off(one_way)) and not _cut_off(both_ways):
        warn(
            f"{path}: the graph is connected only when its links are read both ways (cut off in "
            f"one direction: {quoted(outside, 5)}); pass --undirected if they work both ways"
        )
    return one_way


def _build(
    names: list[str], edges: np.ndarray, chances: np.ndarray | None, aliases: Sequence[str] = ()
) -> GraphFile:
    """Sort the links, and drop duplicates, self-pairs and those that never deliver."""
    _, keep = np.unique(edges[0] * len(names) + edges[1], return_index=True)
    keep = keep[edges[0, keep] != edges[1, keep]]
    if chances is not None:
        keep = keep[chances[keep] > 0]
        chances = chances[keep]
    return GraphFile(names, np.ascontiguousarray(edges[:, keep]), chances, list(aliases))


def _cut_off(graph: GraphFile) -> list[str]:
    """The nodes outside the largest strongly connected component."""
    from scipy.sparse import coo_array, csgraph  # slow to import, and readings do not need it

    n, (senders, receivers) = len(graph.names), graph.edges.astype(np.int32)
    links = coo_array((np.ones(len(senders)), (senders, receivers)), shape=(n, n)).tocsr()
    _, component = csgraph.connected_components(links, connection="strong")
    return [graph.names[i] for i in np.flatnonzero(component != np.bincount(component).argmax())]
