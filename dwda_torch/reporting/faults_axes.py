"""The parts of the figure of a log's faults, each drawn on axes that the caller places."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..sensors.events import Event
from .labels import labels
from .series import stretches, thinned

_COLOURS = {
    "shift": "#d55e00",
    "drift": "#e69f00",
    "noise": "#009e73",
    "frozen": "#0072b2",
    "differs": "#a6cee3",
    "spike": "#b5368f",
    "changed": "#cab2d6",
}
_TRUSTED, _DISTRUSTED = "0.88", "0.35"
# How many points a line has across the whole log, and around one event.
_WIDE, _NARROW = 800, 200
# The least number of readings shown on each side of an event.
_CONTEXT = 25
# The most letters of a name, in the whole figure and on a card.
_NAME_WIDTH, _CARD_NAME_WIDTH = 26, 12
# Matplotlib's years are 1 to 9999, and an axis needs margins.
_CALENDAR, _LEAPS = np.array(["0200", "9800"], "datetime64[Y]"), 4
# Half the height of a bar, in rows. That of a suspect event is thin.
_BAR, _THIN_BAR = 0.36, 0.11
# The kinds that are no fault of the sensor.
NO_FAULTS = ("differs", "changed")


@dataclass
class FaultPlots:
    """Draws a log: a clock [rows], as datetime64 or numbers, and arrays [rows, n] with NaN gaps."""

    clock: np.ndarray
    readings: np.ndarray
    expected: np.ndarray
    failed: np.ndarray
    names: Sequence[str]

    def __post_init__(self) -> None:
        self.labels = labels(self.names, _NAME_WIDTH)
        self.by_row = not _drawable(self.clock)
        axis = np.arange(1, len(self.clock) + 1) if self.by_row else self.clock
        self.dated = axis.dtype.kind == "M"
        self.times = dates.date2num(axis) if self.dated else axis.astype(float)

    def draw_timeline(
        self, axes: Axes, sensors: list[int], events: Sequence[Event], on_card: bool
    ) -> list[Artist]:
        """A row for each of `sensors`: when it reported, was distrusted, and had each event.

        Returns the keys of a legend.
        """
        keys: dict[str, Artist] = {}
        for (name, thin), spans in self._bars(sensors, events).items():
            colour = {"trusted": _TRUSTED, **_COLOURS}.get(name, _DISTRUSTED)
            half = _THIN_BAR if thin else _BAR
            boxes = [
                [(a, y - half), (b, y - half), (b, y + half), (a, y + half)] for a, b, y in spans
            ]
            axes.add_collection(PolyCollection(boxes, color=colour, linewidth=1.2))
            keys[name] = Patch(color=colour, label="field changed" if name == "changed" else name)
        if any(map(is_suspect, events)):
            keys["suspect"] = Line2D([], [], color=_DISTRUSTED, lw=3, label="thin: suspect")
        short = labels(self.names, _CARD_NAME_WIDTH) if on_card else self.labels
        axes.set_yticks(range(len(sensors)), [short[sensor].text for sensor in sensors])
        for tick, sensor in zip(axes.get_yticklabels(), sensors, strict=True):
            tick.set(**short[sensor].style(8 if on_card else 9))
        axes.set_ylim(len(sensors) - 0.4, -0.6)
        self._time_axis(axes, 0, len(self.times) - 1, ticks=4 if on_card else 10)
        axes.tick_params(left=False)
        axes.xaxis.get_offset_text().set_visible(False)
        return list(keys.values())

    def mark(self, timeline: Axes, row: int, event: Event, text: str) -> None:
        """Put a badge on an event of the timeline."""
        middle = self.times[[event.start, event.end]].mean()
        badge = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": _colour(event), "lw": 2}
        timeline.text(middle, row, text, size=7, ha="center", va="center", bbox=badge)

    def draw_readings(self, axes: Axes, sensors: list[int], events: Sequence[Event]) -> None:
        """The readings of `sensors` in grey, and those of the `events` in their kind's colour."""
        usual = []
        for sensor in sensors:
            times, mean, *_ = thinned(self.times, self.readings[:, sensor], _WIDE)
            axes.plot(times, mean, color="0.6", lw=0.6, **_dots(times))
            usual.append(self.readings[~self.failed[:, sensor], sensor])
        lines = []
        for event in events:
            rows = slice(event.start, event.end + 1)
            share = max(2, _WIDE * (event.end + 1 - event.start) // len(self.times))
            times, mean, *_ = thinned(self.times[rows], self.readings[rows, event.sensor], share)
            lines += axes.plot(times, mean, color=_colour(event), lw=1, **_dots(times))
        _zoom(axes, np.concatenate(usual))
        title = "The readings"
        title += f" of these {len(sensors)} sensors" * (len(sensors) < len(self.names))
        title += ", by row, since the clock leaps" * self.by_row
        (low, high), wild = axes.get_ylim(), False
        for drawn in lines:
            values = np.asarray(drawn.get_ydata())
            wild |= bool(((values < low) | (values > high)).any())
            drawn.set(ydata=values.clip(low, high), clip_on=False)
        title += "; those beyond the scale are drawn at its edge" * wild
        axes.set_title(title, loc="left", size=10, y=1)
        self._time_axis(axes, 0, len(self.times) - 1, ticks=10)

    def draw_event(self, axes: Axes, event: Event, letter: str) -> None:
        """One sensor's readings against what was expected of it, around an event."""
        own = np.flatnonzero(~np.isnan(self.readings[:, event.sensor]))
        first, last = np.searchsorted(own, [event.start, event.end + 1])
        margin = max(_CONTEXT, (last - first) // 3)
        rows = own[max(0, first - margin) : last + margin]
        for name, values, colour in (
            ("reading", self.readings, _colour(event)),
            ("expected", self.expected, "0.1"),
        ):
            times, mean, low, high = thinned(self.times[rows], values[rows, event.sensor], _NARROW)
            width = 1.6 if name == "reading" else 0.7
            axes.plot(times, mean, color=colour, lw=width, label=name, **_dots(times))
            if name == "reading":
                axes.fill_between(times, low, high, color=colour, alpha=0.3, linewidth=0)
        start, end = self.times[[event.start, event.end]]
        axes.axvspan(start, end, color="0.92", linewidth=2, zorder=0)
        self._time_axis(axes, rows.min(initial=event.start), rows.max(initial=event.end), ticks=5)
        label = self.labels[event.sensor]
        title = f"{letter}{', suspect' * is_suspect(event)}: {label.text}"
        axes.set_title(title, loc="left", y=1, pad=20, **label.style(10))
        size = f", size {float(f'{event.size:.3g}'):g}" if np.isfinite(event.size) else ""
        note = f"{event.kind}{size}, {self._when(event)}"
        axes.annotate(note, (0, 1), (0, 6), "axes fraction", "offset points", size=8.5)
        axes.legend(fontsize=7.5, handlelength=1.2, labelspacing=0.2, framealpha=0.7)

    def _bars(
        self, sensors: list[int], events: Sequence[Event]
    ) -> dict[tuple[str, bool], list[tuple[float, float, int]]]:
        """The start, end and row of the timeline's bars, by name and thinness. Fails come last."""
        faults = [kind for kind in _COLOURS if kind not in NO_FAULTS]
        layers = [(name, False) for name in ("trusted", *NO_FAULTS)]
        layers += [(kind, True) for kind in faults]
        layers += [(name, False) for name in ("distrusted", *faults)]
        bars: dict[tuple[str, bool], list[tuple[float, float, int]]] = {key: [] for key in layers}
        distrusted = self.failed[:, sensors]
        for event in events:
            if event.sensor in sensors:
                row = sensors.index(event.sensor)
                span = self.times[event.start], self.times[event.end], row
                bars.setdefault((event.kind, is_suspect(event)), []).append(span)
                distrusted[event.start : event.end + 1, row] &= event.grade != "fail"
        for row, sensor in enumerate(sensors):
            own = ~np.isnan(self.readings[:, sensor])
            for name, holds in (("trusted", own[own]), ("distrusted", distrusted[own, row])):
                spans = stretches(self.times[own], holds, _WIDE)
                bars[name, False] += [(a, b, row) for a, b in spans]
        return {key: spans for key, spans in bars.items() if spans}

    def _when(self, event: Event) -> str:
        start = self.clock[event.start]
        if self.clock.dtype.kind == "M":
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


def is_suspect(event: Event) -> bool:
    """Whether it may be a fault, though its readings were kept."""
    return event.grade == "suspect" and event.kind not in NO_FAULTS


def _drawable(clock: np.ndarray) -> bool:
    """Not if a few leaps, as of a wrong clock, take the whole axis, or the calendar ends on it."""
    if clock.dtype.kind == "M" and (clock.min() < _CALENDAR[0] or clock.max() > _CALENDAR[1]):
        return False
    steps = np.sort(np.abs(np.diff(clock.astype(float))))
    return len(steps) < 5 * _LEAPS or steps[:-_LEAPS].sum() > 0.05 * steps.sum()


def _colour(event: Event) -> str:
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
