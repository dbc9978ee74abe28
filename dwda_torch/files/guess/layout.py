"""From a table and the user's flags to its layout."""

import re
import shlex
from collections.abc import Sequence

import numpy as np

from ..tables.cells import Cells, distinct, pick_rows
from ..tables.messages import warn
from ..tables.names import key, matching, quoted
from ..tables.numbers import MISSING, is_number, to_number
from ..tables.table import INDEX, NoRows, Table
from ..tables.units import unit_name
from .clock import find_time
from .columns import LABELS, Column, apart, left_out
from .header import find_readings_header
from .options import (
    Options,
    as_list,
    find_column,
    flags_for,
    pick_columns,
    split_flag,
    wrong_column,
)
from .raw import Layout
from .sensors import RowKeys, check_labels, find_sensor, likely_values
from .words import is_stamp, role


def find_layout(table: Table, options: Options, only_file: bool) -> tuple[Layout, dict[int, Cells]]:
    """The layout, and the cells that were read to find it, which include all that it needs."""
    search = _Search(table, options, only_file)
    search.find_readings()
    return search.layout(), search.cells


class _Search:
    """The columns of a table as they are assigned: by the flags first, and then by guess."""

    def __init__(self, table: Table, options: Options, only_file: bool) -> None:
        self.table, self.options, self.only_file = table, options, only_file
        self.units_line, units = find_readings_header(table, options)
        self.units = dict(enumerate(map(unit_name, units)))
        self.time = find_time(table, options)
        self.headings = table.headings
        self.sensor = [find_column(table, s, "--sensor") for s in split_flag(table, options.sensor)]
        self.values = [find_column(table, name, "--value") for name in as_list(options.value)]
        keys, taken = [*self.time, *self.sensor], [*self.time, *self.sensor, *self.values]
        if len(set(taken)) < len(taken):
            problem = "--time, --sensor and --value must be different columns"
            raise ValueError(f"{table.path}: {problem}")
        self.rest = [i for i in range(table.width) if i not in taken]
        if self.values:
            self.rest = [i for i in self.rest if _may_label(table, i, keys)]
        where: dict[int, list[str]] = {}
        for name, pattern in options.conditions():
            where.setdefault(find_column(table, name, "--where"), []).append(pattern)
        self.cells = table.read([*taken, *self.rest, *where])
        self.where: dict[int, list[str]] = {}
        self.not_found: set[str] = set()
        self.pick_rows(where, "--where")

    def pick_rows(self, where: dict[int, list[str]], flag: str) -> None:
        path = self.table.path
        for column, patterns in where.items():
            values = distinct(self.cells[column].text)[0]
            absent = [pattern for pattern in patterns if not matching(pattern, values)]
            if absent == patterns:
                raise NoRows(
                    f"{path}: {flag} finds no {patterns[0]!r} in column {column + 1}; give one of "
                    f"{quoted(values)}"
                )
            self.not_found.update(absent)
        self.cells, self.where = pick_rows(self.cells, where), self.where | where
        if not len(next(iter(self.cells.values())).lines):
            raise NoRows(f"{path}: no row meets every --where; drop one")
        flags, marks = flags_for(self.table), self.options.marks()
        self.columns = {
            i: Column(cells, self.headings[i], flags[i], self.units.get(i, ""), marks)
            for i, cells in self.cells.items()
            if i not in self.time
        }
        time_flag = ",".join(str(i + 1) if "," in flags[i] else flags[i] for i in self.time)
        times = [self.cells[i] for i in self.time]
        self.rows = RowKeys(path, time_flag, times, self.options, self.only_file)

    def get(self, columns: Sequence[int]) -> list[Column]:
        return [self.columns[i] for i in columns]

    def find_readings(self) -> None:
        table, wanted = self.table, split_flag(self.table, self.options.columns)
        self.dropped = left_out(self.get(self.rest), min(self.time))
        kept = [i for i in self.rest if i not in self.dropped]
        picked, absent = pick_columns(table, [] if self.values else wanted, self.rest, kept)
        if picked and absent and self.only_file:
            raise wrong_column(table, f"--columns {absent[0]!r} names no column of readings")
        self.not_found.update(absent if picked else ())
        self.chosen = bool(self.values or picked)
        self.values = self.values or picked or kept
        if not (self.chosen or table.header or self.options.time) and _has_no_time(table):
            raise _no_header(table)
        if not self.chosen:
            labels, readings = self.labels(), self.get(self.values)
            if not self.sensor and (found := find_sensor(self.rows, labels, readings)):
                self.sensor = [found.index]
            stacked = any(c.role == "quantity" and c.varies for c in labels)
            if self.sensor or (stacked and any(c.role == "value" for c in readings)):
                self.values = [c.index for c in likely_values(readings)]
        _check_values(table, self.get(self.values), self.sensor, self.chosen)
        if wanted and not picked:  # then they are sensors of a long table
            if not self.sensor and not self.chosen:
                raise wrong_column(table, f"--columns {wanted[0]!r} names no column of readings")
            if len(self.sensor) != 1 or self.sensor[0] in self.where:
                raise ValueError(f"{table.path}: --columns has no sensors to pick here; drop it")
            self.pick_rows({self.sensor[0]: wanted}, "--columns")
        check_labels(self.rows, self.labels(), self.get(self.sensor), self.get(self.values))

    def unused(self) -> list[int]:
        used = {*self.values, *self.sensor}
        return [i for i in self.rest if i not in used]

    def labels(self) -> list[Column]:
        """The other columns that may tell rows apart."""
        return [
            column
            for column in self.get(self.unused())
            if self.dropped.get(column.index) not in ("time", "empty", "counter")
            or (column.role == "id" and column.holds != "empty")
        ]

    def layout(self) -> Layout:
        table, headings, values = self.table, self.headings, self.get(self.values)
        if INDEX in self.time or not table.header:
            time_header = table.index_name or "time"
        else:
            time_header = " ".join(headings[i] for i in self.time).strip()
        wide = not self.sensor and self.options.value is None
        unused = [i for i in self.unused() if headings[i] and i not in self.where]
        names = [c for c in self.labels() if c.role in ("id", "location", "quantity") and c.sample]
        return Layout(
            time_header=time_header,
            time=self.time,
            sensor=self.sensor,
            values=self.values,
            names=[c.heading for c in values] if wide else [""],
            units=[c.unit for c in values],
            separator=table.separator,
            decimal=self.options.decimal,
            units_line=self.units_line,
            units_in_cells=any(c.has_units for c in values),
            where=self.where,
            left_out={headings[i]: self.dropped.get(i, "other") for i in unused if not self.chosen},
            not_found=self.not_found,
            constant={c.index: c.sample[0] for c in names if not c.varies and not self.sensor},
        )


def _may_label(table: Table, column: int, keys: list[int]) -> bool:
    """Whether a column that no flag names is worth reading, as it may tell rows apart."""
    sample = table.sample(column)
    if table.header and role(table.header[column]) in (*LABELS, "setting"):
        return True
    if any(map(is_stamp, sample)):
        return False
    if not all(map(is_number, sample)):
        return True
    slots = {tuple(row[i] for i in keys if 0 <= i < len(row)) for row in table.body}
    few = 0 < len(set(sample)) < len(sample)
    return few and (len(slots) < len(table.body) or all(map(str.isdecimal, sample)))


def _begins_with_ids(table: Table) -> bool:
    """In a long table, by contrast, the first row is like the others: its sensor comes again."""
    ids, *rows = table.body
    again = len(ids) > 2 and any(row[1:2] == ids[1:2] for row in rows)
    return len(set(filter(str.isdecimal, ids))) == len(ids) and not again


def _has_no_time(table: Table) -> bool:
    """Whether, below a row of ids, the first column goes up and down at the level of the next."""
    first, second = (np.array(list(map(to_number, table.sample(i)))) for i in (0, 1))
    first, second = first[np.isfinite(first)], second[np.isfinite(second)]
    wanders = (np.diff(first) > 0).any() and (np.diff(first) < 0).any()
    alike = wanders and len(second) > 0 and not apart(first, second, loosely=True)
    return alike and _begins_with_ids(table)


def _no_header(table: Table) -> ValueError:
    remedy = "if each row is one reading, pass --time, --sensor and --value"
    if _begins_with_ids(table):
        remedy = "if this line has their ids and no column has the time, pass --time index"
    problem = f"no header names the sensors; add one, or {remedy}"
    return ValueError(f"{table.path}, line {table.start}: {problem}")


def _check_values(table: Table, values: Sequence[Column], who: list[int], chosen: bool) -> None:
    path = table.path
    if not values:
        raise ValueError(
            f"{path}: no column of readings; separate the columns with commas, or name one with "
            "--value"
        )
    if who and len(values) > 1:
        raise ValueError(
            f"{path}: any of {quoted([c.flag for c in values], 6)} may hold the readings; pass "
            f"--value {shlex.quote(values[0].flag)} or another"
        )
    if who or (len(values) == 1 and (chosen or not table.header)):
        return
    if not table.header:
        raise _no_header(table)
    seen: dict[str, int] = {}
    for c in values:
        where = f"{path}, column {c.index + 1}"
        if not c.heading:
            raise ValueError(f"{where}: readings without a heading; name the sensor")
        if (first := seen.setdefault(c.heading, c.index)) != c.index:
            raise ValueError(f"{where}: {c.heading!r} also heads column {first + 1}; rename one")
    if all(key(name) in MISSING or re.match(r"-?\d+\.\d", name) for name in seen):
        warn(
            f"{path}: took {quoted(list(seen), 3)} for the sensors' names; add a header if they "
            "are readings"
        )
