"""The bare graph, for `dwda graph`: a matplotlib figure, which can be saved as SVG or PDF too."""

from collections.abc import Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from .graph_layout import layout
from .labels import labels, lettering

_MOST_LABELS, _NODE_WIDTH = 60, 20


def graph_figure(
    edge_index: Tensor, n: int, *, marked: Sequence[int] = (), names: Sequence[str] | None = None
) -> Figure:
    """A graph of up to a few hundred agents, with the `marked` ones in orange.

    Where there is no room for all `names`, only the marked agents get theirs.
    """
    pairs = edge_index.T.tolist()
    places = layout(n, frozenset(map(tuple, pairs)))
    figure = Figure(figsize=(7, 7), layout="constrained")
    axes = figure.add_subplot()
    axes.add_collection(LineCollection([places[pair] for pair in pairs], colors="0.7", lw=0.7))
    colours = np.where(np.isin(np.arange(n), marked), "tab:orange", "tab:blue")
    axes.scatter(places[:, 0], places[:, 1], c=colours.tolist(), s=min(80, 3000 / n), zorder=2)
    if names is not None:
        short = labels(names, _NODE_WIDTH)
        for agent in range(n) if n <= _MOST_LABELS else marked[:_MOST_LABELS]:
            label, place = short[agent], tuple(places[agent])
            axes.annotate(
                label.text, place, (5, 5), textcoords="offset points", **lettering(label, 8)
            )
    axes.set_axis_off()
    return figure
