"""Read the times, the sensors and the values of one file, once their places are known."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..tables.cells import Cells, distinct, end_to_end, join, pick_rows, stack
from ..tables.numbers import parse_numbers, split_units
from ..tables.units import unit_name
from ..times.dates import Spelling, parse_times
from ..times.split import join_time
from ..times.ticks import HOUR, Times
from ..times.zones import LocalClock
from .options import Options
from .spelling import find_spelling


@dataclass(frozen=True)
class Layout:
    """Where a file keeps what. Columns count from 0.

    Attributes:
        time: The part of the time in each of its columns: ``text`` to be taken as it is, ``year``,
            ``month``, ``day``, ``day of year``, ``hour``, ``minute``, ``second``, ``hhmm`` or
            ``hhmmss``. The column may be the table's ``INDEX``.
        sensor: The columns that name each row's sensor. Empty in a wide table.
        values: The columns of readings.
        names: Their sensors in a wide table. A lone sensor without a name has ``""``.
        units: Their units, as the header gives them, or ``""``.
        units_line: The line of the units, if they have a row of their own.
        units_in_cells: Whether a unit follows the numbers.
        where: For some columns, the values or patterns of the rows to be read.
        left_out: Why each heading that might have been a sensor is none.
        not_found: The columns or values that the user asked for and this file lacks.
        constant: The one value of each column that would tell sensors or quantities apart.
    """

    time_header: str
    time: dict[int, str]
    sensor: list[int]
    values: list[int]
    names: list[str]
    units: list[str]
    separator: str
    decimal: str | None
    units_line: int
    units_in_cells: bool
    where: dict[int, list[str]]
    left_out: dict[str, str]
    not_found: set[str]
    constant: dict[int, str]

    def columns(self) -> list[int]:
        return [*self.time, *self.sensor, *self.values, *self.where]


@dataclass(frozen=True)
class RawReadings:
    """The readings of one file, in its order and with their times as text.

    ``sensors`` indexes ``names`` and broadcasts to ``values``. ``units`` has the unit in each
    sensor's cells, and ``layout`` the decimal mark that they show.
    """

    layout: Layout
    times: Cells
    names: list[str]
    sensors: np.ndarray
    values: np.ndarray
    units: list[str]

    def series(self) -> np.ndarray:
        """For each row, a number that is the same for the rows of one sensor."""
        return self.sensors[:, 0] if self.layout.sensor else np.zeros(len(self.values), np.int32)


def read_raw(cells: Mapping[int, Cells], layout: Layout, missing: Sequence[str]) -> RawReadings:
    cells = pick_rows({i: cells[i] for i in layout.columns()}, layout.where)
    readings, units = stack([cells[i] for i in layout.values]), None
    if layout.units_in_cells:
        readings, units = split_units(readings)

    def remedy(cell: str) -> str:
        mark = shlex.quote(" ".join(cell[:60].splitlines()))
        flag = f"--missing{'=' if cell.startswith('-') else ' '}{mark}"
        return f"correct it, make it a gap with {flag}, or pick the sensors with --columns"

    values, decimal = parse_numbers(readings, layout.separator, layout.decimal, missing, remedy)
    # Rows that lack a time or a sensor can go only if they hold no reading.
    filled, keep = ~np.isnan(values).all(axis=1), np.ones(len(values), bool)
    for i in (*layout.time, *layout.sensor):
        empty = cells[i].empty()
        if i in layout.time and (empty & filled).any():
            raise cells[i].error(empty & filled, "the time is missing; fill it in", quote=False)
        keep &= filled | ~empty
    cells = {i: cells[i].keep(keep) for i in (*layout.time, *layout.sensor)}
    names, sensors = layout.names, np.arange(len(layout.names))[None]
    if layout.sensor:
        names, sensors = join([cells[i] for i in layout.sensor]).names()
    layout, times = replace(layout, decimal=decimal), join_time(cells, layout.time)
    values = values if keep.all() else values[keep]
    raw = RawReadings(layout, times, names, sensors, values, [""] * len(names))
    if units is None:
        return raw
    return replace(raw, units=_sensor_units(raw, replace(readings, text=units).keep(keep)))


def read_times(
    files: Sequence[RawReadings],
    options: Options,
    spelling: Spelling | None = None,
    after: float | None = None,
) -> tuple[Times, Spelling]:
    """The times of all the files. Further lines of a log pass its spelling and its latest tick."""
    text, layout = end_to_end([raw.times for raw in files]), files[0].layout
    spelling = spelling or find_spelling(text, layout.time_header, options)
    most = max(len(raw.names) for raw in files)
    series = np.concatenate([raw.series() + i * most for i, raw in enumerate(files)])
    slack = HOUR // 2 if layout.sensor else 0  # the sensors of a long log report in any order
    clock = LocalClock(options.zone(), series, after, slack)
    return parse_times(text, spelling, clock, partial(time_error, files))


def time_error(files: Sequence[RawReadings], wrong: int | np.ndarray, problem: str) -> ValueError:
    """Name the time of a row, counted through all the files, or the first of those marked."""
    ends = np.cumsum([len(raw.values) for raw in files])
    marked = np.zeros(ends[-1], bool)
    marked[wrong] = True
    file = int(np.searchsorted(ends, marked.argmax(), "right"))
    return files[file].times.error(np.split(marked, ends)[file], problem)


def _sensor_units(raw: RawReadings, units: Cells) -> list[str]:
    spellings, index = distinct(units.text)
    names = [unit_name(spelling) for spelling in spellings]
    unit_of = np.array([names.index(name) for name in names], int)[index]
    present = ~np.isnan(raw.values.T).ravel()
    sensors = np.broadcast_to(raw.sensors, raw.values.shape).T.ravel()
    first = np.full(len(raw.names), -1)
    first[sensors[present][::-1]] = unit_of[present][::-1]
    if (odd := present & (unit_of != first[sensors])).any():
        i = units.first(odd)
        said = [repr(name) if name else "none" for name in names]
        unit, before = said[unit_of[i]], said[first[sensors[i]]]
        problem = f"the unit is {unit}, and {before} in the sensor's first reading; use one"
        raise units.error(odd, f"{problem}, or pick the rows with --where", quote=False)
    return [names[i] if i >= 0 else "" for i in first]
