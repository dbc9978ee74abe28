"""The experiments' plots: curves with bands, which stay visible where they coincide."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_SHAPES = "os^Dv<>ph*"
# A curve of up to `_FEW` points has a marker on each; a longer one has `_MARKERS` in all.
_FEW, _MARKERS = 10, 4


@dataclass
class Panel:
    """One plot. A curve is the mean over seeds, in a band from the least seed to the greatest."""

    title: str
    x: str
    y: str
    log: str
    curves: list[tuple[str, np.ndarray, np.ndarray, dict[str, Any]]] = field(default_factory=list)

    def curve(self, label: str, x: Any, values: Any, **style: Any) -> None:
        """Add `values` [seeds, points], or [points] for no band. `style` goes to matplotlib.

        A curve with a `color` of its own, such as a bound, gets no markers.
        """
        x, values = np.asarray(x, dtype=float), np.atleast_2d(np.asarray(values, dtype=float))
        if values.shape[1:] != x.shape:
            raise ValueError(f"Expected values of shape [seeds, {len(x)}] (got {values.shape})")
        summary = np.stack([values.mean(0), values.min(0), values.max(0)])
        self.curves.append((label, x, summary, style))

    def draw(self, axes: Axes) -> None:
        for place, (label, x, (_, low, high), style) in enumerate(self.curves):
            *points, markers = self._marked(place)
            (line,) = axes.plot(*points, label=label, **{"linewidth": 1.1, **markers, **style})
            axes.fill_between(x, low, high, color=line.get_color(), alpha=0.12, linewidth=0)
        if "x" in self.log:
            axes.set_xscale("log")
            places = sorted({place for _, x, _, _ in self.curves for place in x})
            if len(places) <= 8:  # A short logarithmic axis would get labels that collide.
                axes.set_xticks(places, [f"{place:g}" for place in places])
                axes.set_xticks([], minor=True)
        if "y" in self.log and any((summary > 0).any() for _, _, summary, _ in self.curves):
            axes.set_yscale("log")
        axes.set_title(self.title, fontsize=10)
        axes.set(xlabel=self.x, ylabel=self.y)

    def _marked(self, place: int) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
        """A curve and its markers: hollow on a few points, or else taking turns with others'."""
        _, x, (mean, _, _), style = self.curves[place]
        if "color" in style:
            return x, mean, {}
        shape = {"marker": _SHAPES[place % len(_SHAPES)], "markersize": 5.5, "zorder": 3}
        if len(x) <= _FEW or "marker" in style:
            return x, mean, {**shape, "markerfacecolor": "none"}
        turns = len(self.curves)
        spaced = np.geomspace if "x" in self.log and x[0] > 0 else np.linspace
        marked = spaced(x[0], x[-1], _MARKERS * turns + 1)[place + 1 :: turns]
        both = np.union1d(x, marked)
        return both, np.interp(both, x, mean), {**shape, "markevery": np.isin(both, marked)}


def arranged(panels: list[Panel], columns: int) -> Figure:
    """The panels in rows of `columns`."""
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(4.2 * columns, 3.3 * rows), dpi=90, layout="constrained")
    # One legend under the panels, if they can share it, hides no curve.
    labels = [[curve[0] for curve in panel.curves] for panel in panels]
    shared = columns > 1 and all(own == labels[-1][: len(own)] for own in labels)
    for place, panel in enumerate(panels, 1):
        panel.draw(axes := figure.add_subplot(rows, columns, place))
        if panel.curves and not shared:
            axes.legend(fontsize=8)
    if shared:
        lines = axes.get_legend_handles_labels()
        figure.legend(*lines, loc="outside lower center", ncols=2 * columns, frameon=False)
    return figure
