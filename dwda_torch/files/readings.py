"""Tables of readings, from one file or several, on one clock."""

import datetime
import os
from collections.abc import Iterable, Sequence
from dataclasses import fields
from functools import partial

import numpy as np
import pandas as pd

from .guess.doubts import check_overlap, check_readings, notice
from .guess.inputs import Input, name_after_files, read_files
from .guess.options import ColumnRef, ColumnRefs, Options, Where
from .guess.raw import RawReadings, read_times, time_error
from .tables.cells import end_to_end
from .tables.messages import LineError, warn
from .tables.names import merge_spellings
from .times.grid import MOST_EMPTY, Entries, Readings
from .times.resets import check_clock
from .times.ticks import Blame, Times

MAX_TIMES = 10_000_000
MAX_CELLS = 250_000_000


def read_readings(
    paths: Input | Iterable[Input],
    *,
    time: ColumnRefs = None,
    sensor: ColumnRefs = None,
    value: ColumnRef | None = None,
    columns: ColumnRefs = None,
    where: Where = None,
    every: str | float | datetime.timedelta | None = None,
    missing: str | float | Sequence[str | float] = (),
    date_order: str | None = None,
    timezone: str | datetime.tzinfo | None = None,
    duplicates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_bad_lines: bool = False,
    whole_lines: bool = False,
) -> Readings:
    """Read wide tables (a column a sensor) or long ones (a row a reading).

    A column is given by its name or by its number from 1.

    Args:
        paths: One or several of: a DataFrame; a file of delimited text, JSON Lines, xlsx or
            Parquet, which may be compressed or archived; ``"-"`` for standard input.
        time: The time column, or those of its parts (``"1,2"`` for a date and a time of day).
            ``"index"`` counts the rows.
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
        skip_bad_lines: Leave out the lines that cannot be read, and count them in a warning.
        whole_lines: Leave out a last line that has no line end, as a logger may still write it.
    """
    arguments = locals()
    options = Options(**{option.name: arguments[option.name] for option in fields(Options)})
    given = [paths] if isinstance(paths, str | os.PathLike | pd.DataFrame) else list(paths)
    try:
        return _merge(read_files(given, options, whole_lines), options)
    except LineError as error:
        if skip_bad_lines or not error.stray:
            raise
        remedy = "--skip-bad-lines leaves out such lines"
        raise LineError(f"{error}; {remedy}", np.array(error.lines)) from None


def _merge(files: list[RawReadings], options: Options) -> Readings:
    if all(np.isnan(raw.values).all() for raw in files):
        path = files[0].times.path
        raise ValueError(f"{path}: no readings, only gaps; check --value and --missing")
    check_readings(files, options)
    header, long = files[0].layout.time_header, any(raw.layout.sensor for raw in files)
    files = name_after_files(files) if options.sensor is None else files
    sensors, positions = _number_sensors(files, in_order=long or options.value is not None)

    times, _ = read_times(files, options)
    starts = np.cumsum([0] + [len(raw.values) for raw in files])
    by_file = np.split(times.ticks, starts[1:-1])
    for raw, ticks in zip(files, by_file, strict=True):
        check_clock(Times(ticks, times.kind), raw.times, raw.series(), raw.values)
    check_overlap(files, by_file, options)

    grid, blame = options.grid(times.kind), partial(time_error, files)
    places = _places(grid.places(times.ticks), grid.step is not None, len(sensors), blame)
    labels = end_to_end([raw.times for raw in files])
    entries = Entries(times.ticks, labels, *_flatten(files, positions, starts))
    said = notice([raw.layout for raw in files], sensors)
    readings = grid.readings(places, entries, sensors, header, said, long)
    if not options.merges:
        _refuse_clashes(readings, np.searchsorted(places, times.ticks), entries, blame)
    return readings


def _refuse_clashes(readings: Readings, row_of: np.ndarray, entries: Entries, blame: Blame) -> None:
    rows, slots, values = row_of[entries.lines], entries.sensors, entries.values
    if (averaged := readings.values[rows, slots] != values).any():
        i = averaged.argmax()
        j = np.flatnonzero((rows == rows[i]) & (slots == slots[i]) & (values != values[i]))[-1]
        problem = (
            f"has two readings for sensor {readings.sensors[slots[i]]!r} ({values[i]:g} and "
            f"{values[j]:g}); pass --duplicates mean, first or last, or --every"
        )
        raise ValueError(str(blame(entries.lines[j], problem)))


def _number_sensors(files: list[RawReadings], in_order: bool) -> tuple[list[str], list[np.ndarray]]:
    """The sensors of all the files, and for each file the positions of its own among them."""
    spellings = [name for raw in files for name in raw.names]
    if len(files) == 1 and not in_order:  # two columns are two sensors, however alike their names
        return spellings, [np.arange(len(spellings))]
    names, index = merge_spellings(spellings, "the files of readings", in_order)
    return names, np.split(index, np.cumsum([len(raw.names) for raw in files])[:-1])


def _flatten(
    files: list[RawReadings], columns: list[np.ndarray], starts: np.ndarray
) -> list[np.ndarray]:
    """The row (counted through all files), the sensor and the value of every reading."""
    triples = []
    for raw, positions, start in zip(files, columns, starts, strict=False):
        present = ~np.isnan(raw.values)
        sensors = np.broadcast_to(positions[raw.sensors], present.shape)
        triples.append((present.nonzero()[0] + start, sensors[present], raw.values[present]))
    return [np.concatenate(arrays) for arrays in zip(*triples, strict=True)]


def _places(places: np.ndarray, binned: bool, sensors: int, blame: Blame) -> np.ndarray:
    """Those of the rows: each time, or every bin from the first to the last."""
    distinct = np.sort(pd.unique(places))
    count = distinct[-1] - distinct[0] + 1 if binned else len(distinct)
    fits = count <= MAX_TIMES and count * sensors <= MAX_CELLS
    too_large = (
        f"{count:,.0f} times by {sensors:,} sensors are beyond the limits of {MAX_TIMES:,} times "
        f"and {MAX_CELLS:,} cells"
    )
    if not (fits or binned):
        raise ValueError(f"{too_large}; put the readings in bins with --every")
    if not fits or count > max(MOST_EMPTY, 100 * len(places)):
        stray = int(np.abs(places - np.quantile(places, 0.5, method="lower")).argmax())
        remedy = "correct it if it is a stray time, or pass a longer --every"
        if not fits:
            raise ValueError(str(blame(stray, f"is the farthest time, and {too_large}; {remedy}")))
        problem = f"stretches the table to {count:,.0f} times, nearly all empty; {remedy}"
        warn(blame(stray, problem))
    return distinct[0] + np.arange(count) if binned else distinct
