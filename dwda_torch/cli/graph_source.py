"""A graph from the command line: the name of a family, or a file."""

import argparse
import math
from pathlib import Path

from .. import graphs
from ..files import GraphFile, read_graph
from .flags import FAMILIES, SOURCE_HELP

_MOST_COMPLETE = 3000
# A simulation takes about 500 bytes a link.
_MOST_LINKS = 20_000_000


def graph_from_source(args: argparse.Namespace, most_links: float = _MOST_LINKS) -> GraphFile:
    """The graph that `args.graph` names; agents of a family are named by their numbers."""
    source = args.graph
    if source not in FAMILIES:
        if source != "-" and not Path(source).exists():
            raise ValueError(f"there is no graph {source!r}; use {SOURCE_HELP}")
        if args.size is not None or args.directed:
            raise ValueError("--size and --directed go with a graph's name; drop them for a file")
        flags = ("delivery", "undirected", "neighbours", "decimal", "encoding")
        return read_graph(source, **{flag: getattr(args, flag) for flag in flags})
    if args.delivery or args.undirected or args.neighbours:
        raise ValueError(
            "--delivery, --undirected and --neighbours go with a file; drop them for a named graph"
        )
    n = args.size or 100
    if source == "complete" and n > _MOST_COMPLETE:
        raise ValueError(f"a complete graph takes at most {_MOST_COMPLETE} agents; lower --size")
    if (links := n * _degree(source, n, args.directed)) > most_links:
        raise ValueError(
            f"the {source} graph on {n:,} agents has about {links / 1e6:.0f} million links, and "
            f"the limit is {most_links / 1e6:.0f} million; lower --size, or use --graph regular"
        )
    source = "complete" if source == "regular" and n <= 4 and not args.directed else source
    options = {} if source == "complete" else {"directed": args.directed}
    if source in ("regular", "tree", "erdos-renyi", "geometric"):
        options["seed"] = args.seed
    edges = getattr(graphs, FAMILIES[source])(n, **options)
    return GraphFile([str(agent) for agent in range(n)], edges.numpy())


def _degree(family: str, n: int, directed: bool) -> float:
    """About how many others an agent hears, in the families where that grows with n."""
    return {
        "exponential": (n - 1).bit_length() * (1 if directed else 2),
        "erdos-renyi": 2 * math.log(n),
        "geometric": math.pi * math.log(n),
    }.get(family, 0)
