"""The plots that can be made of a log of readings, each on axes that the caller places."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Patch

from .labels import Label
from .series import line, stretches

if TYPE_CHECKING:
    from ..sensors.events import Event

_COLOURS = {
    "shift": "#d55e00",
    "drift": "#e69f00",
    "noise": "#009e73",
    "frozen": "#0072b2",
    "differs": "#a6cee3",
    "spike": "#b5368f",
}
_TRUSTED, _DISTRUSTED = "0.88", "0.35"
# How many points a line has across the whole log, and around one event.
_WIDE, _NARROW = 800, 200
# The least number of readings shown on each side of an event.
_CONTEXT = 25
# Half the height of a bar, in rows.
_BAR = 0.36


def lettering(label: Label, size: float) -> dict[str, Any]:
    """The arguments with which matplotlib draws a label as it is."""
    font = FontProperties(fname=label.font, size=size)
    return {"fontproperties": font, "parse_math": False, "usetex": False}


@dataclass
class Log:
    """A clock [rows], and readings, expected readings and trust [rows, n]."""

    clock: np.ndarray
    readings: np.ndarray
    expected: np.ndarray
    trust: np.ndarray
    names: Sequence[Label]

    def __post_init__(self) -> None:
        self.dated = self.clock.dtype.kind == "M"
        self.times = dates.date2num(self.clock) if self.dated else self.clock.astype(float)

    def draw_timeline(self, axes: Axes, sensors: list[int], events: Sequence["Event"]) -> None:
        """A row for each of `sensors`: when it reported, was distrusted, and had each event."""
        bars: dict[str, list[tuple[float, float, int]]] = {
            kind: [] for kind in ("trusted", "differs", "distrusted", *_COLOURS)
        }
        distrusted = self.trust[:, sensors] < 0.5
        for event in events:
            if event.sensor in sensors:
                row = sensors.index(event.sensor)
                span = self.times[event.start], self.times[event.end], row
                bars.setdefault(event.kind, []).append(span)
                distrusted[event.start : event.end + 1, row] &= event.kind == "differs"
        for row, sensor in enumerate(sensors):
            own = ~np.isnan(self.readings[:, sensor])
            for name, holds in (("trusted", own[own]), ("distrusted", distrusted[own, row])):
                bars[name] += [(a, b, row) for a, b in stretches(self.times[own], holds, _WIDE)]
        keys = []
        for name, spans in bars.items():
            colour = {"trusted": _TRUSTED, **_COLOURS}.get(name, _DISTRUSTED)
            boxes = [
                [(a, y - _BAR), (b, y - _BAR), (b, y + _BAR), (a, y + _BAR)] for a, b, y in spans
            ]
            axes.add_collection(PolyCollection(boxes, color=colour, linewidth=1.2))
            keys += [Patch(color=colour, label=name)] if spans else []
        keys.append(Patch(facecolor="white", edgecolor="0.7", label="no reading"))
        style = {"frameon": False, "fontsize": 9, "borderaxespad": 0.1, "handlelength": 1.2}
        axes.legend(handles=keys, ncols=len(keys), loc="lower left", bbox_to_anchor=(0, 1), **style)
        axes.set_yticks(range(len(sensors)), [self.names[sensor].text for sensor in sensors])
        for tick, sensor in zip(axes.get_yticklabels(), sensors, strict=True):
            tick.set(**lettering(self.names[sensor], 9))
        axes.set_ylim(len(sensors) - 0.4, -0.6)
        self._time_axis(axes, 0, len(self.times) - 1, ticks=10)
        axes.tick_params(left=False, labelbottom=False)
        axes.xaxis.get_offset_text().set_visible(False)

    def mark(self, timeline: Axes, row: int, event: "Event", text: str) -> None:
        """Put a badge on an event of the timeline."""
        middle = self.times[[event.start, event.end]].mean()
        badge = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": _colour(event), "lw": 2}
        timeline.text(middle, row, text, size=7, ha="center", va="center", bbox=badge)

    def draw_readings(self, axes: Axes, sensors: list[int], events: Sequence["Event"]) -> None:
        """The readings of `sensors` in grey, and those of the `events` in their kind's colour."""
        usual = []
        for sensor in sensors:
            own = line(self.times, self.readings[:, sensor], _WIDE)
            axes.plot(own.times, own.mean, color="0.6", lw=0.6, **_dots(own.times))
            usual.append(self.readings[self.trust[:, sensor] >= 0.5, sensor])
        lines = []
        for event in events:
            rows = slice(event.start, event.end + 1)
            share = max(2, _WIDE * (event.end + 1 - event.start) // len(self.times))
            own = line(self.times[rows], self.readings[rows, event.sensor], share)
            lines += axes.plot(own.times, own.mean, color=_colour(event), lw=1, **_dots(own.times))
        _zoom(axes, np.concatenate(usual))
        title = "The readings"
        title += f" of these {len(sensors)} sensors" * (len(sensors) < len(self.names))
        (low, high), wild = axes.get_ylim(), False
        for drawn in lines:
            values = np.asarray(drawn.get_ydata())
            wild |= bool(((values < low) | (values > high)).any())
            drawn.set(ydata=values.clip(low, high), clip_on=False)
        title += "; those beyond the scale are drawn at its edge" * wild
        axes.set_title(title, loc="left", size=10, y=1)
        self._time_axis(axes, 0, len(self.times) - 1, ticks=10)

    def draw_event(self, axes: Axes, event: "Event", prefix: str = "") -> None:
        """One sensor's readings against what was expected of it, around an event."""
        own = np.flatnonzero(~np.isnan(self.readings[:, event.sensor]))
        first, last = np.searchsorted(own, [event.start, event.end + 1])
        margin = max(_CONTEXT, (last - first) // 3)
        rows = own[max(0, first - margin) : last + margin]
        for name, values, colour in (
            ("reading", self.readings, _colour(event)),
            ("expected", self.expected, "0.1"),
        ):
            times, mean, low, high = line(self.times[rows], values[rows, event.sensor], _NARROW)
            width = 1.6 if name == "reading" else 0.7
            axes.plot(times, mean, color=colour, lw=width, label=name, **_dots(times))
            if name == "reading":
                axes.fill_between(times, low, high, color=colour, alpha=0.3, linewidth=0)
        start, end = self.times[[event.start, event.end]]
        axes.axvspan(start, end, color="0.92", linewidth=2, zorder=0)
        self._time_axis(axes, rows.min(initial=event.start), rows.max(initial=event.end), ticks=5)
        label = self.names[event.sensor]
        axes.set_title(prefix + label.text, loc="left", y=1, pad=20, **lettering(label, 11))
        size = f", size {event.size:.3g}" if np.isfinite(event.size) else ""
        note = f"{event.kind}{size}, {self._when(event)}"
        axes.annotate(note, (0, 1), (0, 6), "axes fraction", "offset points", size=8.5)
        axes.legend(fontsize=7.5, handlelength=1.2, labelspacing=0.2, framealpha=0.7)

    def _when(self, event: "Event") -> str:
        start = self.clock[event.start]
        if self.dated:
            text = np.datetime_as_string(start, "s").replace("T", " ").removesuffix(":00")
        else:
            text = f"{start:.10g}"
        return f"{'at' if event.start == event.end else 'from'} {text}"

    def _time_axis(self, axes: Axes, first: int, last: int, ticks: int) -> None:
        start, end = self.times[first : last + 1].min(), self.times[first : last + 1].max()
        margin = (end - start) / 100 or 0.5
        axes.set_xlim(start - margin, end + margin)
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
        axes.xaxis.get_offset_text().set_fontsize(8)
        if self.dated:
            locator = dates.AutoDateLocator(minticks=2, maxticks=ticks + 1)
            axes.xaxis.set_major_locator(locator)
            formatter = dates.ConciseDateFormatter(locator)
            formatter.formats[2] = formatter.zero_formats[2] = formatter.zero_formats[3] = "%b %d"
            axes.xaxis.set_major_formatter(formatter)
        else:
            axes.locator_params("x", nbins=ticks)


def _colour(event: "Event") -> str:
    return _COLOURS.get(event.kind, _DISTRUSTED)


def _dots(times: np.ndarray) -> dict[str, Any]:
    """Mark the points of a short line, and those between two gaps, which no line would show."""
    gap = np.pad(np.isnan(times), 1, constant_values=True)
    marked = (gap[:-2] & gap[2:]) | (len(times) < 2 * _CONTEXT)
    return {"marker": ".", "markersize": 4, "markevery": marked.tolist()} if marked.any() else {}


def _zoom(axes: Axes, usual: np.ndarray) -> None:
    """Keep wild readings from flattening the usual ones."""
    finite = usual[np.isfinite(usual)].clip(-1e100, 1e100)
    if finite.size:
        low, high = np.quantile(finite, [0.005, 0.995])
        if high > low:
            bottom, top = axes.get_ylim()
            axes.set_ylim(max(bottom, 2 * low - high), min(top, 2 * high - low))
