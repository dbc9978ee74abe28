"""`dwda graph`."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from .._text import listing, printable
from ..monitor.job import make_rule
from .common import number
from .graph_flags import FAMILIES, SOURCE_HELP, add_graph_source, graph_from_source

if TYPE_CHECKING:
    from torch import Tensor

HELP = "Judge a network: how fast it mixes, whom it favours, and where it would split."

# What takes no more than a few seconds. The library's functions go further.
_DENSE_NODES, _SPARSE_LINKS, _DIRECTED_CUT_LINKS, _PICTURE_NODES = 1000, 1_000_000, 50_000, 400
_LISTED = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("graph", metavar="NAME_OR_FILE", help=SOURCE_HELP)
    add(
        "--rule",
        default="trust",
        choices=["trust", "uniform", "metropolis", "pushsum"],
        help="the weights, as in the first round; DOA starts as uniform (default: trust)",
    )
    add("--plot", metavar="FILE", help="the picture: .png, .svg or .pdf (default: under --runs)")
    add("--runs", default="runs", metavar="FOLDER", help="(default: runs)")
    add("--seed", type=number(int, 0), default=0, help="of a random graph (default: 0)")
    add_graph_source(parser)


def run(args: argparse.Namespace) -> None:
    import torch

    from ..files import check_outputs
    from ..graphs.convert import cut_off
    from ..monitor.network import limit_threads

    if args.plot is not None and Path(args.plot).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"{args.plot}: unknown picture format; end it in .png, .svg or .pdf")
    check_outputs([args.plot], [None if args.graph in FAMILIES else args.graph])
    graph = graph_from_source(args.graph, args, most_links=math.inf)
    edges, names = torch.from_numpy(graph.edges), graph.names
    limit_threads(edges.size(1))
    lost = cut_off(edges, len(names))
    kept = torch.ones(len(names), dtype=torch.bool)
    kept[lost] = False
    nodes = kept.nonzero()[:, 0].tolist()
    core = _Core(
        (kept.cumsum(0) - 1)[edges[:, kept[edges].all(0)]], [names[i] for i in nodes], args
    )

    _line("nodes", f"{len(names):,}")
    _line("links", _links(edges, len(names)))
    if graph.delivery is not None and len(graph.delivery):
        _line("delivery", f"{graph.delivery.mean():.1%} on average; below, every link counts as up")
    if lost:
        _line("strongly connected", f"no; cut off: {listing([names[i] for i in lost], _LISTED)}")
        scope = "the lines below describe it alone" if len(nodes) > 1 else "nothing to measure"
        _line("largest part", f"{len(nodes):,} of the nodes; {scope}")
    else:
        _line("strongly connected", "yes")
    measures: dict[str, Callable[[], str]] = {
        "diameter": core.diameter,
        "weights": lambda: args.rule,
        "spectral gap": core.gap,
        "nu": core.nu,
        "gamma": core.gamma,
        "pi": core.pi,
        "cut nodes": core.cut_nodes,
    }
    if len(nodes) == 1:
        measures = {}
    measures["picture"] = lambda: _draw(edges, names, lost + [nodes[i] for i in core.weak], args)
    for name, measure in measures.items():
        try:
            _line(name, measure())
        except ValueError as reason:
            _line(name, f"left out: {reason}")


class _Core:
    """A strongly connected graph. Each measure gives its line, or raises to say why it cannot."""

    def __init__(self, edges: Tensor, names: list[str], args: argparse.Namespace) -> None:
        import torch

        from ..optim import DWDA

        self.edges, self.names, self.n = edges, names, len(names)
        self.push_sum = args.rule == "pushsum"
        self.undirected = _one_way(edges, self.n) == 0
        self.weak: list[int] = []
        self._nu: int | None = None
        x = torch.zeros(self.n, 1, dtype=torch.float64)
        x.grad = torch.zeros_like(x)
        optimizer = DWDA([x], edges, weights=make_rule(args.rule))
        optimizer.step()
        self.P = optimizer.mixing_matrix()

    def diameter(self) -> str:
        from ..analysis import diameter_range

        self._hops = diameter_range(self.edges, self.n)
        return _range(*self._hops)

    def gap(self) -> str:
        from ..analysis import spectral_gap

        self._require_sparse("spectral_gap", _SPARSE_LINKS)
        gap = spectral_gap(self.P)
        rounds = math.ceil(math.log(0.1) / math.log1p(-gap)) if 0 < gap < 0.9 else 1
        return (
            f"{gap:.4g}; disagreement falls tenfold in about {rounds:,} round{'s' * (rounds > 1)}"
        )

    def nu(self) -> str:
        from ..analysis import fixed_nu

        if self.n <= _DENSE_NODES:
            low = high = self._nu = fixed_nu(self.edges, self.n)
        elif self.undirected:
            low, high = (-(-hops // 2) for hops in self._hops)
        else:
            raise ValueError(f"on a directed graph it is dense work, above {_DENSE_NODES:,} nodes")
        return _range(low, high)

    def gamma(self) -> str:
        from ..analysis import measured_gamma

        if self.push_sum:
            raise ValueError("the paper defines it for rows that sum to one, not for pushsum")
        if self._nu is None:
            raise ValueError(f"it is dense work, above {_DENSE_NODES:,} nodes; go by the gap")
        margin = measured_gamma([self.P.to_dense().matrix_power(self._nu)], 1, complement=True)
        if margin >= 1e-3:
            return f"{1 - margin:.4f}"
        return f"1 - {margin:.3g}" if margin > 1e-300 else "within 1e-300 of 1"

    def pi(self) -> str:
        from ..analysis import stationary

        if self.push_sum:
            return "uniform, once the duals are divided by the mass"
        self._require_sparse("stationary", _SPARSE_LINKS)
        shares = stationary(self.P) * self.n
        distance = float((shares - 1).abs().mean() / 2)
        if distance < 1e-9:
            return "uniform: every node's data counts the same"
        least, most = (
            f"{shares[i]:.3g} ({self.names[i]})" for i in (shares.argmin(), shares.argmax())
        )
        return (
            f"{distance:.3g} from uniform in total variation; a node counts from {least} to "
            f"{most} times its share; pushsum evens that out"
        )

    def cut_nodes(self) -> str:
        from ..analysis import cut_nodes

        self._require_sparse("cut_nodes", _SPARSE_LINKS if self.undirected else _DIRECTED_CUT_LINKS)
        self.weak = cut_nodes(self.edges, self.n)
        if not self.weak:
            return "none: the network survives the loss of any one node"
        named = listing([self.names[node] for node in self.weak], _LISTED)
        return f"{len(self.weak):,} whose loss would split the network: {named}"

    def _require_sparse(self, function: str, most: int) -> None:
        if self.edges.size(1) > most:
            raise ValueError(f"slow above {most:,} links; call dwda_torch.analysis.{function}")


def _line(name: str, text: str) -> None:
    print(f"{name:<20}{printable(text)}", flush=True)


def _range(low: int, high: int) -> str:
    return f"{low:,}" if low == high else f"{low:,} to {high:,}; the exact search would be slow"


def _one_way(edges: Tensor, n: int) -> int:
    from ..graphs.convert import adjacency

    links = adjacency(edges, n)
    return (links != links.T).nnz // 2


def _links(edges: Tensor, n: int) -> str:
    heard = edges[1].bincount(minlength=n)
    single = _one_way(edges, n)
    span = " to ".join(f"{count:,}" for count in sorted({int(heard.min()), int(heard.max())}))
    pairs = (edges.size(1) - single) // 2
    return f"{pairs:,} two-way and {single:,} one-way; a node hears {span} of the others"


def _draw(edges: Tensor, names: list[str], marked: list[int], args: argparse.Namespace) -> str:
    if len(names) > _PICTURE_NODES:
        raise ValueError(f"it would be unreadable above {_PICTURE_NODES} nodes")
    from ..files import atomic_write
    from ..reporting import new_run_folder
    from ..reporting.network_figure import graph_figure

    figure = graph_figure(edges, names, marked)
    path = args.plot or new_run_folder(args.runs, "graph") / "graph.png"
    with atomic_write(path) as temporary:
        figure.savefig(temporary)
    return f"{path}{'; cut nodes and cut-off nodes are orange' if marked else ''}"
