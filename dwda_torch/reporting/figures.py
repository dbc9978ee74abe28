"""Matplotlib figures. They use no pyplot, so they need no display and leave no global state."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch import Tensor

from .labels import labels
from .picture import layout
from .plots import Log, lettering

if TYPE_CHECKING:
    from ..sensors.events import Event

_MOST_LABELS, _NODE_WIDTH = 60, 20
_MOST_ROWS, _COLUMNS, _LABEL_WIDTH = 24, 3, 26
# One for each event that gets a panel.
_LETTERS = "ABCDEF"
# How many sound sensors of a large network stand beside the suspects.
_FOR_CONTRAST = 5
# In inches. Places are computed here, since a layout engine would double the time to draw.
_WIDTH, _LEFT, _RIGHT, _ROW, _OVERVIEW, _PANEL = 12.0, 2.1, 0.3, 0.21, 1.7, 1.6


def network_figure(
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


def replay_figure(
    clock: np.ndarray,
    readings: np.ndarray,
    expected: np.ndarray,
    trust: np.ndarray,
    names: Sequence[str],
    events: Sequence["Event"] = (),
) -> Figure:
    """A timeline of each sensor's faults, the readings, and the worst events from close up.

    Args:
        clock: The time of each row, as datetime64 or as numbers.
        readings: [rows, n], with NaN for gaps.
        expected: What each sensor should have read, [rows, n].
        trust: [rows, n].
        events: The worst first.
    """
    log = Log(clock, readings, expected, trust, labels(names, _LABEL_WIDTH))
    worst, sensors = _one_each_first(events), _worst_sensors(log, events)
    heights = [_ROW * max(len(sensors), 3), _OVERVIEW, *[_PANEL] * -(-len(worst) // _COLUMNS)]
    above = [0.85, 0.45, 1.15, 0.95][: len(heights)]
    total = sum(heights) + sum(above) + 0.55
    bottoms = total - np.cumsum(np.add(heights, above))
    figure = Figure(figsize=(_WIDTH, total), dpi=100)

    def axes(row: int, left: float, width: float) -> Axes:
        box = left / _WIDTH, bottoms[row] / total, width / _WIDTH, heights[row] / total
        return figure.add_axes(box)

    figure.suptitle(_headline(len(names), len(sensors), events), y=1 - 0.15 / total, fontsize=14)
    timeline, overview = (axes(row, _LEFT, _WIDTH - _LEFT - _RIGHT) for row in (0, 1))
    log.draw_timeline(timeline, sensors, events)
    log.draw_readings(overview, sensors, worst)
    # Letters, since many sensors are named by numbers.
    for place, (letter, event) in enumerate(zip(_LETTERS, worst, strict=False)):
        log.mark(timeline, sensors.index(event.sensor), event, letter)
        row, column = divmod(place, _COLUMNS)
        pitch = (_WIDTH - _RIGHT) / min(_COLUMNS, len(worst))
        log.draw_event(axes(2 + row, column * pitch + 0.75, pitch - 0.75), event, f"{letter}: ")
    return figure


def _one_each_first(events: Sequence["Event"]) -> list["Event"]:
    """The events that get a panel, in their order. One sensor's many do not hide another's."""
    firsts = {event.sensor: place for place, event in reversed(list(enumerate(events)))}
    places = sorted(
        range(len(events)),
        key=lambda k: (events[k].kind == "differs", firsts[events[k].sensor] != k),
    )
    return [events[place] for place in sorted(places[: len(_LETTERS)])]


def _worst_sensors(log: Log, events: Sequence["Event"]) -> list[int]:
    """The rows of the timeline: sensors with events, the worst first, and then the others."""
    distrusted = ((log.trust < 0.5) & ~np.isnan(log.readings)).sum(0)
    order = [event.sensor for event in (*_one_each_first(events), *events)]
    order += np.argsort(-distrusted, kind="stable")[: np.count_nonzero(distrusted)].tolist()
    suspects, n = list(dict.fromkeys(order)), len(distrusted)
    rows = n if n <= _MOST_ROWS else min(_MOST_ROWS, len(suspects) + _FOR_CONTRAST)
    return list(dict.fromkeys([*suspects, *range(n)]))[:rows]


def _headline(n: int, shown: int, events: Sequence["Event"]) -> str:
    failed = len({event.sensor for event in events if event.kind != "differs"})
    found = f"Faults in {failed:,} of" if failed else "No fault found in"
    part = "" if shown == n else f"; {shown} are shown{', the worst first' if failed else ''}"
    return f"{found} {n:,} sensor{'s' * (n != 1)}{part}"
