"""A network as a figure: its bare graph, or with the weights and trust that it has learned."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch import Tensor

from .labels import Label, labels

MOST_AGENTS = 400
_MOST_LINKS, _MOST_NAMES, _NAME_WIDTH = 5000, 60, 20
# Up to this many one-way links, each has its weight written on it.
_MOST_NUMBERS = 40
# A link is drawn as weak below this share of an even split among all that its receiver hears.
_WEAK = 0.25
# The axes reach this far from their centre. The agents lie within 1 of it.
_REACH = 1.15
_BLUE, _ORANGE = (0.12, 0.47, 0.71), (0.9, 0.33, 0.05)
_LINK, _WEAK_LINK = "0.55", "#f4aa96"
# Text stands on a patch that dims the links beneath it.
_ON_PAPER: dict[str, Any] = {"ha": "center", "va": "center"}
_ON_PAPER["bbox"] = {"fc": "white", "alpha": 0.8, "lw": 0, "pad": 0}


def graph_figure(edge_index: Tensor, names: Sequence[str], marked: Sequence[int] = ()) -> Figure:
    """A graph of up to a few hundred agents, with the `marked` ones in orange."""
    n, pairs = len(names), edge_index.T.numpy()
    figure = Figure(figsize=(7, 7))
    axes = figure.add_axes((0, 0, 1, 1))
    places = _draw_agents(
        axes, pairs, 1.0 - np.isin(range(n), marked), labels(names, _NAME_WIDTH), 9
    )
    axes.add_collection(LineCollection(list(places[pairs]), colors="0.7", lw=0.7, zorder=0))
    return figure


def weights_figure(matrix: Tensor, trust: Tensor, names: Sequence[str] | None = None) -> Figure:
    """A sparse mixing matrix, whose rows are receivers, and the agents' trust.

    It has the shape of TensorBoard's card, and letters that can be read at that size.
    """
    receiver, sender = matrix.indices().cpu().numpy()
    weight, level = (x.detach().cpu().double().numpy() for x in (matrix.values(), trust))
    shares = weight * np.bincount(receiver)[receiver]
    shown = _nearby(receiver, sender, len(level), int(level.argmin()))
    kept = np.flatnonzero((sender != receiver) & np.isin(sender, shown) & np.isin(receiver, shown))
    stride = len(kept) // _MOST_LINKS + 1
    kept = kept[::stride]
    pairs = np.searchsorted(shown, np.stack([sender[kept], receiver[kept]], axis=1))

    figure = Figure(figsize=(7.6, 4.28), dpi=150, facecolor="white")
    axes = figure.add_axes((0, 0, 0.6, 1))
    every = None if names is None else labels(names, _NAME_WIDTH)
    own = [Label(str(agent), None) if every is None else every[agent] for agent in shown]
    places = _draw_agents(axes, pairs, level[shown], own, 13 if len(shown) <= 16 else 7)
    far, near = places[pairs.T]
    even = np.clip(20 / max(len(kept), 1) ** 0.5, 0.3, 1.8)
    halves = list(np.stack([(near + far) / 2, near], axis=1))
    axes.add_collection(LineCollection(halves, **_strokes(shares[kept], even), zorder=0))
    if len(kept) <= _MOST_NUMBERS:
        for (x, y), value in zip(0.7 * near + 0.3 * far, weight[kept], strict=True):
            axes.text(x, y, f"{value:.2f}", size=6.5, **_ON_PAPER)
    parts = [f"{len(shown)} of {len(level):,} agents"] * (len(shown) < len(level))
    _draw_legend(figure, even, parts + [f"one link in {stride}"] * (stride > 1))
    return figure


def _nearby(receiver: np.ndarray, sender: np.ndarray, n: int, centre: int) -> np.ndarray:
    """All agents, or as many as can be drawn, taken outward from the `centre`."""
    if n <= MOST_AGENTS:
        return np.arange(n)
    shown = np.array([centre])
    while len(shown) < MOST_AGENTS:
        linked = np.append(sender[np.isin(receiver, shown)], receiver[np.isin(sender, shown)])
        further = np.setdiff1d(linked, shown)
        if not len(further):
            break
        shown = np.union1d(shown, further[: MOST_AGENTS - len(shown)])
    return shown


@lru_cache(maxsize=1)
def _layout(n: int, links: frozenset[tuple[int, int]]) -> np.ndarray:
    """Places [n, 2] in [-1, 1] that put linked agents near each other."""
    # Springs would pile up agents of which most pairs are linked.
    if 4 * len({frozenset(link) for link in links}) > n * (n - 1) > 0:
        angles = 2 * np.pi * np.arange(n) / n
        return np.stack([np.sin(angles), np.cos(angles)], axis=1)

    import networkx as nx  # Slow to import, and the default network of a log does not need it.

    graph = nx.empty_graph(n)
    graph.add_edges_from(sorted(links))
    spread = np.array(list(nx.spring_layout(graph, seed=0).values()))
    # Springs fling a lone agent far out, which would squeeze all others into a dot.
    spread -= np.median(spread, axis=0)
    reach = np.linalg.norm(spread, axis=1, keepdims=True)
    edge = min(reach.max(), 1.5 * np.quantile(reach, 0.75))
    spread /= np.maximum(reach, edge).clip(min=1e-9)
    spread -= (spread.max(0) + spread.min(0)) / 2
    return spread / max(spread.max(), 1e-9)


def _draw_agents(
    axes: Axes, pairs: np.ndarray, trust: np.ndarray, names: list[Label], size: float
) -> np.ndarray:
    """Dots, from orange to blue by their trust, with names of this font size. Return their places.

    Of many agents only the distrusted are named. A name that would cover another is left out.
    """
    n = len(trust)
    places = _layout(n, frozenset(map(tuple, pairs.tolist())))
    area = min(100, 3000 / n)
    colours = np.outer(trust, _BLUE) + np.outer(1 - trust, _ORANGE)
    axes.scatter(places[:, 0], places[:, 1], area, colours)
    axes.axis((-_REACH, _REACH, -_REACH, _REACH))
    axes.set_axis_off()
    point = 2 * _REACH / (72 * axes.bbox.height / axes.figure.dpi)
    taken = np.zeros((0, 2, 2))
    count = n if n <= _MOST_NAMES else min((trust < 0.5).sum(), _MOST_NAMES)
    for agent in np.argsort(trust, kind="stable")[:count]:
        label, (right, up) = names[agent], np.copysign(1, places[agent])
        half = np.array([0.32 * label.width, 0.6]) * size * point
        for way in ((0, up), (right, 0), (0, -up), (-right, 0)):
            centre = places[agent] + np.multiply(way, half + area**0.5 * point / 2)
            x, y = centre = centre.clip(half - _REACH, _REACH - half)
            if not (np.abs(centre - taken[:, 0]) < half + taken[:, 1]).all(1).any():
                taken = np.concatenate([taken, [[centre, half]]])
                axes.text(x, y, label.text, **label.style(size), **_ON_PAPER)
                break
    return places


def _strokes(shares: Any, even: float) -> dict[str, Any]:
    """How to draw links that have these multiples of the weight of an even split."""
    weak = shares < _WEAK
    widths = even * np.where(weak, 0.5, np.minimum(shares, 4))
    return {"color": np.where(weak, _WEAK_LINK, _LINK).tolist(), "linewidth": widths.tolist()}


def _draw_legend(figure: Figure, even: float, remarks: list[str]) -> None:
    keys = [
        Line2D([], [], color=_BLUE, marker="o", ms=10, ls="", label="trusted"),
        Line2D([], [], color=_ORANGE, marker="o", ms=10, ls="", label="distrusted"),
    ]
    for share, text in ((1, "an even share"), (3, "3 shares"), (0, "under 1/4")):
        keys.append(Line2D([], [], **_strokes(share, even), label=text))
    figure.legend(handles=keys, loc=(0.62, 0.5), fontsize=14, frameon=False)
    about = "The half of a link next to\nan agent shows the weight\nthat it gives the other end."
    figure.text(0.63, 0.46, "\n".join([about, "", *remarks]), size=14, va="top")
