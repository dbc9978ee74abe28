"""Readings into rows: the one ordering and binning, for whole files and for a followed log."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from .ticks import TimeKind, Times

#: More empty bins than this in a row suggest a wrong time.
MOST_EMPTY = 10_000


@dataclass(frozen=True, eq=False)
class Readings:
    """A value for each of T times and n sensors.

    Attributes:
        time_header: The heading of the time column.
        times: T labels in time order: the file's own, or the start of each bin.
        clock: The same times as ``datetime64``, or as floats if they are plain numbers.
        sensors: n names, in file order for a wide table and in natural order for a long one.
        values: float64, [T, n], with NaN for gaps.
        notice: One line on what was read: the time column, the sensors, and what was left out.
        long: Whether any file has a row for each reading.
        kind: What the times are: "number", "date", "zoned", "time of day" or "duration".
    """

    time_header: str
    times: list[str]
    clock: np.ndarray
    sensors: list[str]
    values: np.ndarray
    notice: str = ""
    long: bool = False
    kind: TimeKind = "date"


class Entries(NamedTuple):
    """The tick and label of each line, then the line, sensor and value of each reading."""

    ticks: np.ndarray
    labels: pa.Array | pa.ChunkedArray
    lines: np.ndarray
    sensors: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Grid:
    """Where readings go. The *place* of a time is its tick, or with a ``step`` its bin's number."""

    kind: TimeKind
    step: float | None
    duplicates: str | None

    def places(self, ticks: np.ndarray) -> np.ndarray:
        if self.step is None:
            return ticks
        if self.kind != "number":
            return ticks // self.step
        # The nudge keeps 0.3 in the bin that starts at 3 * 0.1.
        return np.floor(ticks / self.step * (1 + np.sign(ticks) * 1e-15))

    def readings(
        self,
        places: np.ndarray,
        entries: Entries,
        sensors: list[str],
        time_header: str,
        notice: str,
        long: bool,
    ) -> Readings:
        """A row for each of the sorted ``places``, which include those of all the entries."""
        row_of = np.searchsorted(places, self.places(entries.ticks))
        if self.step is None:
            first = np.zeros(len(places), np.int64)
            first[row_of[::-1]] = np.arange(len(row_of))[::-1]
            labels = entries.labels.take(first).to_pylist()
        else:
            # With the next bin among them, a lone bin is written as precisely as the others.
            labels = Times(np.append(places, places[-1] + 1) * self.step, self.kind).labels()[:-1]
        clock = Times(places * (self.step or 1), self.kind).clock()
        table = self._means(entries, row_of, len(places), len(sensors))
        return Readings(time_header, labels, clock, sensors, table, notice, long, self.kind)

    def _means(self, entries: Entries, row_of: np.ndarray, rows: int, width: int) -> np.ndarray:
        cells, values = row_of[entries.lines] * width + entries.sensors, entries.values
        if self.duplicates in ("first", "last"):
            pairs = pd.DataFrame({"time": entries.ticks[entries.lines], "sensor": entries.sensors})
            keep = ~pairs.duplicated(keep=self.duplicates).to_numpy()
            cells, values = cells[keep], values[keep]
        table = np.full(rows * width, np.nan)
        table[cells] = values
        if (table[cells] != values).any():
            # Averaging the deviations keeps equal readings exactly as they are.
            deviations = np.bincount(cells, values - table[cells], len(table))
            table += deviations / np.bincount(cells, minlength=len(table)).clip(1)
        return table.reshape(rows, width)
