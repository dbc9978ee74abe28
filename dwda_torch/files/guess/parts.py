"""Read the times, the sensors and the values of one file, once their places are known."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..tables.cells import Cells, join, stack
from ..tables.names import matching
from ..tables.numbers import parse_numbers, split_units
from ..tables.units import unit_name
from ..times.split import join_time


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
    units_line: int = 0
    units_in_cells: bool = False
    where: dict[int, list[str]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    not_found: frozenset[str] = frozenset()
    constant: dict[int, str] = field(default_factory=dict)

    def columns(self) -> list[int]:
        return [*self.time, *self.sensor, *self.values, *self.where]


@dataclass(frozen=True)
class Part:
    """The readings of one file. ``sensors`` indexes ``names`` and broadcasts to ``values``.

    ``units`` has the unit in each sensor's cells, and ``layout`` the decimal mark that they show.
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


def read_part(cells: Mapping[int, Cells], layout: Layout, missing: Sequence[str]) -> Part:
    cells = pick_rows({i: cells[i] for i in layout.columns()}, layout.where)
    readings, units = stack([cells[i] for i in layout.values]), None
    if layout.units_in_cells:
        readings, units = split_units(readings)

    def remedy(cell: str) -> str:
        flag = (
            "--missing"
            + ("=" if cell.startswith("-") else " ")
            + shlex.quote(" ".join(cell[:60].splitlines()))
        )
        return f"correct it, make it a gap with {flag}, or pick the sensors with --columns"

    values, decimal = parse_numbers(readings, layout.separator, layout.decimal, missing, remedy)
    # Rows that lack a time or a sensor can go only if they hold no reading.
    keep = np.ones(len(values), bool)
    for i in (*layout.time, *layout.sensor):
        empty = cells[i].empty()
        if i in layout.time and (lacking := empty & ~np.isnan(values).all(axis=1)).any():
            raise cells[i].error(lacking, "the time is missing; fill it in", quote=False)
        keep &= ~empty | ~np.isnan(values).all(axis=1) if empty.any() else True
    cells = {i: cells[i].keep(keep) for i in (*layout.time, *layout.sensor, layout.values[0])}
    names, sensors = layout.names, np.arange(len(layout.names))[None]
    if layout.sensor:
        names, sensors = join([cells[i] for i in layout.sensor]).names()
    part = Part(
        replace(layout, decimal=decimal),
        join_time(cells, layout.time),
        names,
        sensors,
        values if keep.all() else values[keep],
        [""] * len(names),
    )
    if units is None:
        return part
    return replace(part, units=_sensor_units(part, replace(readings, text=units).keep(keep)))


def pick_rows(cells: Mapping[int, Cells], where: Mapping[int, list[str]]) -> dict[int, Cells]:
    keep = np.array(True)
    for column, patterns in where.items():
        distinct, index = cells[column].distinct()
        keep = keep & np.isin(index, [i for p in patterns for i in matching(p, distinct)])
    return {i: column.keep(keep) for i, column in cells.items()}


def _sensor_units(part: Part, units: Cells) -> list[str]:
    spellings, index = units.distinct()
    names = [unit_name(spelling) for spelling in spellings]
    unit_of = np.array([names.index(name) for name in names], int)[index]
    present = ~np.isnan(part.values.T).ravel()
    sensors = np.broadcast_to(part.sensors, part.values.shape).T.ravel()
    first = np.full(len(part.names), -1)
    first[sensors[present][::-1]] = unit_of[present][::-1]
    if (odd := present & (unit_of != first[sensors])).any():
        i = units.first(odd)
        unit, before = (
            repr(names[k]) if names[k] else "none" for k in (unit_of[i], first[sensors[i]])
        )
        problem = f"the unit is {unit}, and {before} in the sensor's first reading; use one"
        raise units.error(odd, f"{problem}, or pick the rows with --where", quote=False)
    return [names[i] if i >= 0 else "" for i in first]
