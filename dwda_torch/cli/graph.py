"""`dwda graph`."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from .. import analysis
from .._text import listing, printable
from ..files import atomic_write, check_outputs
from ..graphs.convert import adjacency, cut_off
from ..monitor.job import make_rule
from ..monitor.sensor_graph import limit_threads
from ..optim import DWDA
from ..reporting import new_run_folder
from ..reporting.network_figure import MOST_AGENTS, graph_figure
from .flags import FAMILIES
from .graph_source import graph_from_source

# What takes no more than a few seconds. The library's functions go further.
_DENSE_NODES, _SPARSE_LINKS, _DIRECTED_CUT_LINKS = 1000, 1_000_000, 50_000
_LISTED = 40


def run(args: argparse.Namespace) -> None:
    if args.plot is not None and Path(args.plot).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"{args.plot}: unknown picture format; end it in .png, .svg or .pdf")
    check_outputs([args.plot], [None if args.graph in FAMILIES else args.graph])
    graph = graph_from_source(args, most_links=math.inf)
    edges, names = torch.from_numpy(graph.edges), graph.names
    limit_threads(edges.size(1))
    lost = cut_off(edges, len(names))
    kept = torch.ones(len(names), dtype=torch.bool)
    kept[lost] = False
    nodes = kept.nonzero()[:, 0].tolist()
    inner = (kept.cumsum(0) - 1)[edges[:, kept[edges].all(0)]]
    core = _Core(inner, [names[i] for i in nodes], args.rule)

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

    def __init__(self, edges: Tensor, names: list[str], rule: str) -> None:
        self.edges, self.names, self.n = edges, names, len(names)
        self.push_sum = rule == "pushsum"
        self.undirected = _one_way(edges, self.n) == 0
        self.weak: list[int] = []
        self._nu: int | None = None
        x = torch.zeros(self.n, 1, dtype=torch.float64)
        x.grad = torch.zeros_like(x)
        optimizer = DWDA([x], edges, weights=make_rule(rule))
        optimizer.step()
        self.P = optimizer.mixing_matrix()

    def diameter(self) -> str:
        self._hops = analysis.diameter_range(self.edges, self.n)
        return _range(*self._hops)

    def gap(self) -> str:
        self._require_sparse("spectral_gap", _SPARSE_LINKS)
        gap = analysis.spectral_gap(self.P)
        rounds = math.ceil(math.log(0.1) / math.log1p(-gap)) if 0 < gap < 0.9 else 1
        return (
            f"{gap:.4g}; disagreement falls tenfold in about {rounds:,} round{'s' * (rounds > 1)}"
        )

    def nu(self) -> str:
        if self.n <= _DENSE_NODES:
            low = high = self._nu = analysis.fixed_nu(self.edges, self.n)
        elif self.undirected:
            low, high = (-(-hops // 2) for hops in self._hops)
        else:
            raise ValueError(f"on a directed graph it is dense work, above {_DENSE_NODES:,} nodes")
        return _range(low, high)

    def gamma(self) -> str:
        if self.push_sum:
            raise ValueError("the paper defines it for rows that sum to one, not for pushsum")
        if self._nu is None:
            raise ValueError(f"it is dense work, above {_DENSE_NODES:,} nodes; go by the gap")
        window = self.P.to_dense().matrix_power(self._nu)
        margin = analysis.measured_gamma([window], 1, complement=True)
        if margin >= 1e-3:
            return f"{1 - margin:.4f}"
        return f"1 - {margin:.3g}" if margin > 1e-300 else "within 1e-300 of 1"

    def pi(self) -> str:
        if self.push_sum:
            return "uniform, once the duals are divided by the mass"
        self._require_sparse("stationary", _SPARSE_LINKS)
        shares = analysis.stationary(self.P) * self.n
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
        self._require_sparse("cut_nodes", _SPARSE_LINKS if self.undirected else _DIRECTED_CUT_LINKS)
        self.weak = analysis.cut_nodes(self.edges, self.n)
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
    links = adjacency(edges, n)
    return (links != links.T).nnz // 2


def _links(edges: Tensor, n: int) -> str:
    heard = edges[1].bincount(minlength=n)
    single = _one_way(edges, n)
    span = " to ".join(f"{count:,}" for count in sorted({int(heard.min()), int(heard.max())}))
    pairs = (edges.size(1) - single) // 2
    return f"{pairs:,} two-way and {single:,} one-way; a node hears {span} of the others"


def _draw(edges: Tensor, names: list[str], marked: list[int], args: argparse.Namespace) -> str:
    if len(names) > MOST_AGENTS:
        raise ValueError(f"it would be unreadable above {MOST_AGENTS} nodes")
    figure = graph_figure(edges, names, marked)
    path = args.plot or new_run_folder(args.runs, "graph") / "graph.png"
    with atomic_write(path) as temporary:
        figure.savefig(temporary)
    return f"{path}{'; cut nodes and cut-off nodes are orange' if marked else ''}"
