"""A log's faults as one figure, and as cards of the size that TensorBoard shows.

No pyplot is used, so this needs no display and leaves no global state.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from ..sensors.events import Event
from .faults_axes import NO_FAULTS, FaultPlots, is_suspect

_MOST_ROWS, _CARD_ROWS, _COLUMNS = 24, 7, 3
# One for each event that gets a panel. Letters, since many sensors are named by numbers.
_LETTERS = "ABCDEF"
# How many sound sensors of a large network stand beside the accused.
_FOR_CONTRAST = 5
# In inches. Places are computed here, since a layout engine would double the time to draw.
_WIDTH, _LEFT, _RIGHT, _ROW, _OVERVIEW = 12.0, 2.1, 0.3, 0.21, 1.7
# A panel's height, and the room for its words above, below and to its left.
_PANEL, _ABOVE, _BELOW, _BESIDE = 1.3, 0.46, 0.38, 0.65
_DPI = 100
# TensorBoard shows this many pixels of an image, and makes a larger one illegible.
_CARD = 380, 214


class FaultsFigure:
    """A timeline of each sensor's faults, the readings, and the worst events from close up."""

    def __init__(self, plots: FaultPlots, events: Sequence[Event]) -> None:
        self._plots, self._n = plots, len(plots.names)
        self._events = sorted(events, key=lambda event: (_rank(event), -event.severity))
        own = [event for event in self._events if event.kind != "changed"]
        self._worst, self._sensors = _one_each_first(own), _worst_sensors(self._plots, own)
        self._panels: dict[str, Axes] = {}
        self.figure = self._whole()

    def images(self) -> tuple[Image.Image, Image.Image, dict[str, Image.Image]]:
        """The whole figure, a card with its timeline, and by their letters its panels as cards."""
        whole, cards = _pixels(self.figure), {}
        for letter, axes in self._panels.items():
            left = round(axes.bbox.x0 - _BESIDE * _DPI)
            top = round(whole.height - axes.bbox.y1 - _ABOVE * _DPI)
            cards[letter] = whole.crop((left, top, left + _CARD[0], top + _CARD[1]))
        return whole, _pixels(self._small_timeline()), cards

    def _whole(self) -> Figure:
        plots, sensors, worst = self._plots, self._sensors, self._worst
        heights = [_ROW * max(len(sensors), 3), _OVERVIEW, *[_PANEL] * -(-len(worst) // _COLUMNS)]
        above = [0.85, 0.45, 1.15, 0.95][: len(heights)]
        total = sum(heights) + sum(above) + 0.55
        bottoms = total - np.cumsum(np.add(heights, above))
        figure = Figure(figsize=(_WIDTH, total), dpi=_DPI, facecolor="white")

        def axes(row: int, left: float, width: float) -> Axes:
            box = left / _WIDTH, bottoms[row] / total, width / _WIDTH, heights[row] / total
            return figure.add_axes(box)

        shown = f"; {len(sensors)} are shown, the worst first" * (len(sensors) < self._n)
        figure.suptitle(self._headline() + shown, y=1 - 0.15 / total, fontsize=14)
        timeline, overview = (axes(row, _LEFT, _WIDTH - _LEFT - _RIGHT) for row in (0, 1))
        keys = plots.draw_timeline(timeline, sensors, self._events, on_card=False)
        keys.append(Patch(facecolor="white", edgecolor="0.7", label="no reading"))
        timeline.legend(
            handles=keys, ncols=len(keys), loc="lower left", bbox_to_anchor=(0, 1), **_key_style(9)
        )
        timeline.tick_params(labelbottom=False)
        plots.draw_readings(overview, sensors, worst)
        pitch = (_WIDTH - _RIGHT) / _COLUMNS
        for place, (letter, event) in enumerate(zip(_LETTERS, worst, strict=False)):
            plots.mark(timeline, sensors.index(event.sensor), event, letter)
            row, column = divmod(place, _COLUMNS)
            width = _CARD[0] / _DPI - _BESIDE - 0.2
            self._panels[letter] = axes(2 + row, _RIGHT + column * pitch + _BESIDE, width)
            plots.draw_event(self._panels[letter], event, letter)
        return figure

    def _small_timeline(self) -> Figure:
        figure = Figure(figsize=(_CARD[0] / _DPI, _CARD[1] / _DPI), dpi=_DPI, facecolor="white")
        figure.suptitle(self._headline(), y=0.99, fontsize=10)
        axes, sensors = figure.add_axes((0.25, 0.11, 0.72, 0.62)), self._sensors[:_CARD_ROWS]
        keys = self._plots.draw_timeline(axes, sensors, self._events, on_card=True)
        keys = [key for key in keys if key.get_label() != "trusted"]
        figure.legend(
            handles=keys, ncols=5, loc="upper center", bbox_to_anchor=(0.5, 0.91), **_key_style(7.5)
        )
        for letter, event in zip(_LETTERS, self._worst, strict=False):
            self._plots.mark(axes, sensors.index(event.sensor), event, letter)
        return figure

    def _headline(self) -> str:
        failed = {event.sensor for event in self._events if event.grade == "fail"}
        suspect = {event.sensor for event in self._events if is_suspect(event)} - failed
        found = f"Faults in {len(failed):,} of" if failed else "No fault found in"
        doubts = f"; {len(suspect):,}{' more' * bool(failed)} suspect" * bool(suspect)
        return f"{found} {self._n:,} sensor{'s' * (self._n != 1)}{doubts}"


def _pixels(figure: Figure) -> Image.Image:
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    return Image.frombytes("RGBA", size, pixels).convert("RGB")


def _key_style(size: float) -> dict[str, Any]:
    spacing = {"borderaxespad": 0.1, "handlelength": 1.2, "columnspacing": 1, "labelspacing": 0.1}
    return {"frameon": False, "fontsize": size, "handletextpad": 0.5, **spacing}


def _rank(event: Event) -> int:
    """Fails come first, then suspects, then the rest."""
    return 2 if event.kind in NO_FAULTS else int(is_suspect(event))


def _one_each_first(events: Sequence[Event]) -> list[Event]:
    """The events that get a panel, in their order. One sensor's many do not hide another's."""
    firsts = set({e.sensor: place for place, e in reversed(list(enumerate(events)))}.values())
    places = sorted(range(len(events)), key=lambda k: (_rank(events[k]), k not in firsts))
    return [events[place] for place in sorted(places[: len(_LETTERS)])]


def _worst_sensors(plots: FaultPlots, events: Sequence[Event]) -> list[int]:
    """The rows of the timeline: sensors with events, the worst first, and then the others."""
    distrusted = plots.failed.sum(0)
    order = [event.sensor for event in (*_one_each_first(events), *events)]
    order += np.argsort(-distrusted, kind="stable")[: np.count_nonzero(distrusted)].tolist()
    accused, n = list(dict.fromkeys(order)), len(distrusted)
    rows = n if n <= _MOST_ROWS else min(_MOST_ROWS, len(accused) + _FOR_CONTRAST)
    return list(dict.fromkeys([*accused, *range(n)]))[:rows]
