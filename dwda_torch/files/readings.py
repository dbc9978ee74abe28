"""Tables of readings, from one file or several, on one clock."""

import datetime
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from .guess import check_clock, check_readings, find_spelling, notice
from .guess.inputs import Input, name_after_files, read_parts
from .guess.options import Column, Columns, Options, Where
from .guess.parts import Part
from .tables.names import merge_spellings, natural
from .times.dates import parse_times
from .times.ticks import Blame, Kind, Times, bin_of, parse_step
from .times.zones import Zone

MAX_TIMES = 10_000_000
MAX_CELLS = 250_000_000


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
    kind: Kind = "date"


def read_readings(
    paths: Input | Iterable[Input],
    *,
    time: Columns = None,
    sensor: Columns = None,
    value: Column | None = None,
    columns: Columns = None,
    where: Where = None,
    every: str | float | datetime.timedelta | None = None,
    missing: str | float | Sequence[str | float] = (),
    date_order: str | None = None,
    timezone: str | datetime.tzinfo | None = None,
    duplicates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    whole_lines: bool = False,
) -> Readings:
    """Read wide tables (a column a sensor) or long ones (a row a reading).

    A column is given by its name or by its number from 1.

    Args:
        paths: One or several of: a DataFrame; a file of delimited text, JSON Lines, xlsx or
            Parquet, which may be compressed or archived; ``"-"`` for standard input.
        time: The time column, or those of its parts (``"1,2"`` for a date and a time of day).
        sensor: The column of sensor names in a long table, or several to join.
        value: The column of readings. Without ``sensor``, each file is one sensor.
        columns: The sensors to read, by name, number, range (``"3-8"``) or pattern (``"T*"``).
        where: The rows to read, as ``"field=temp"`` or ``{"field": "temp"}``.
        every: Average the readings in bins of this width (``"10min"``), keeping empty bins.
        missing: More marks of a missing reading, such as ``-999``.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, where the dates do not show it.
        timezone: The zone of local times, such as ``"Europe/Berlin"`` or ``"UTC+01:00"``.
        duplicates: ``"mean"``, ``"first"`` or ``"last"`` of several readings for a sensor and time.
        decimal: ``"."`` or ``","``, where the numbers do not show it.
        encoding: The encoding of text that is neither UTF-8 nor UTF-16.
        sheet: The sheet of a workbook. Default: the largest.
        whole_lines: Leave out a last line that has no line end, as a logger may still write it.
    """
    options = Options(
        time=time,
        sensor=sensor,
        value=value,
        columns=columns,
        where=where,
        every=every,
        missing=missing,
        date_order=date_order,
        timezone=timezone,
        duplicates=duplicates,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    zone = options.zone()
    given = [paths] if isinstance(paths, str | os.PathLike | pd.DataFrame) else list(paths)
    parts = read_parts(given, options, whole_lines)
    if all(np.isnan(part.values).all() for part in parts):
        path = parts[0].times.path
        raise ValueError(f"{path}: no readings, only gaps; check --value and --missing")
    check_readings(parts, options)
    long = any(part.layout.sensor for part in parts)
    parts = name_after_files(parts) if sensor is None else parts
    sensors, positions = _number_sensors(parts, in_order=long or value is not None)

    text = pa.chunked_array([c for p in parts for c in p.times.text.chunks], pa.string())
    starts = np.cumsum([0] + [len(part.values) for part in parts])

    def blame(row: int, problem: str) -> ValueError:
        file = np.searchsorted(starts, row, "right") - 1
        return parts[file].times.error(row - starts[file], problem)

    series = np.concatenate([part.series() + i * len(sensors) for i, part in enumerate(parts)])
    times, _ = parse_times(text, find_spelling(text, date_order), Zone(zone, series), blame)
    for part, ticks in zip(parts, np.split(times.ticks, starts[1:-1]), strict=True):
        check_clock(part, Times(ticks, times.kind))
    rows, slots, values = _flatten(parts, positions, starts)
    if every is None:
        ticks, first, row_of = np.unique(times.ticks, return_index=True, return_inverse=True)
        if not _fits(len(ticks), len(sensors)):
            raise ValueError(
                f"{_too_large(len(ticks), len(sensors))}; put the readings in bins with --every"
            )
        grid, labels = Times(ticks, times.kind), text.take(first).to_pylist()
    else:
        grid, row_of = _bin(times, parse_step(every, times.kind), len(sensors), blame)
        labels = grid.labels()

    shape = len(labels), len(sensors)
    table = tabulate(times.ticks[rows], row_of[rows], slots, values, shape, duplicates)
    if every is None and duplicates is None and (table[row_of[rows], slots] != values).any():
        i = (table[row_of[rows], slots] != values).argmax()
        same = np.flatnonzero((row_of[rows] == row_of[rows[i]]) & (slots == slots[i]))
        j = same[values[same] != values[i]][-1]
        raise blame(
            rows[j],
            f"has two readings for sensor {sensors[slots[i]]!r} ({values[i]:g} and "
            f"{values[j]:g}); pass --duplicates mean, first or last, or --every",
        )
    layouts = [part.layout for part in parts]
    said = notice(layouts, sensors)
    header = layouts[0].time_header
    return Readings(header, labels, grid.clock(), sensors, table, said, long, grid.kind)


def tabulate(
    ticks: np.ndarray,
    rows: np.ndarray,
    slots: np.ndarray,
    values: np.ndarray,
    shape: tuple[int, int],
    duplicates: str | None,
) -> np.ndarray:
    """The mean of the readings in each cell, from their times, rows, sensors and values."""
    if duplicates in ("first", "last"):
        pairs = pd.DataFrame({"time": ticks, "sensor": slots})
        keep = ~pairs.duplicated(keep=duplicates).to_numpy()
        rows, slots, values = rows[keep], slots[keep], values[keep]
    cells = rows * shape[1] + slots
    table = np.full(shape[0] * shape[1], np.nan)
    table[cells] = values
    if (table[cells] != values).any():
        # Averaging the deviations keeps equal readings exactly as they are.
        deviations = np.bincount(cells, values - table[cells], len(table))
        table += deviations / np.bincount(cells, minlength=len(table)).clip(1)
    return table.reshape(shape)


def _number_sensors(parts: list[Part], in_order: bool) -> tuple[list[str], list[np.ndarray]]:
    """The sensors of all the files, and for each file the positions of its own among them."""
    spellings = [name for part in parts for name in part.names]
    if len(parts) == 1:  # two columns of one table are two sensors, however alike their names
        names, index = spellings, np.arange(len(spellings))
    else:
        names, index = merge_spellings(spellings, "the files of readings")
    if in_order:
        order = sorted(range(len(names)), key=lambda i: natural(names[i]))
        names, index = [names[i] for i in order], np.argsort(order)[index]
    return names, np.split(index, np.cumsum([len(part.names) for part in parts])[:-1])


def _flatten(parts: list[Part], columns: list[np.ndarray], starts: np.ndarray) -> list[np.ndarray]:
    """The row (counted through all files), the sensor and the value of every reading."""
    triples = []
    for part, positions, start in zip(parts, columns, starts, strict=False):
        present = ~np.isnan(part.values)
        sensors = np.broadcast_to(positions[part.sensors], present.shape)
        triples.append((present.nonzero()[0] + start, sensors[present], part.values[present]))
    return [np.concatenate(arrays) for arrays in zip(*triples, strict=True)]


def _bin(times: Times, step: float, sensors: int, blame: Blame) -> tuple[Times, np.ndarray]:
    """The start of every bin from the first time to the last, and the bin of each time."""
    bins = bin_of(times.ticks, step, times.kind)
    low, count = bins.min(), bins.max() - bins.min() + 1
    fits = _fits(count, sensors)
    if not fits or count > max(10_000, 100 * len(bins)):
        stray = int(np.abs(bins - np.quantile(bins, 0.5, method="lower")).argmax())
        remedy = "correct it if it is a stray time, or pass a longer --every"
        if not fits:
            raise blame(stray, f"is the farthest time, and {_too_large(count, sensors)}; {remedy}")
        problem = f"stretches the table to {count:,.0f} times, nearly all empty; {remedy}"
        warnings.warn(str(blame(stray, problem)), stacklevel=3)
    return Times((low + np.arange(count)) * step, times.kind), (bins - low).astype(np.int64)


def _fits(times: float, sensors: int) -> bool:
    return times <= MAX_TIMES and times * sensors <= MAX_CELLS


def _too_large(times: float, sensors: int) -> str:
    return (
        f"{times:,.0f} times by {sensors:,} sensors are beyond the limits of {MAX_TIMES:,} times "
        f"and {MAX_CELLS:,} cells"
    )
