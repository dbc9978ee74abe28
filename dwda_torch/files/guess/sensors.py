"""Whether a table is wide or long, and which of its columns tell its rows apart."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import pandas as pd

from ..tables.cells import Cells, distinct
from ..tables.messages import warn
from ..tables.names import quoted
from ..tables.numbers import to_number
from .columns import Column, apart
from .options import Options
from .words import HOUSEKEEPING, quantity, stem

_RANKS = {"quantity": 0, "id": 1, "location": 2}
_FEW = 20


@dataclass(frozen=True)
class RowKeys:
    """The rows of a table, with the flag that names their time."""

    path: object
    time_flag: str
    times: Sequence[Cells]
    options: Options
    only_file: bool

    @cached_property
    def moments(self) -> np.ndarray:
        """A number that rows share if their times are spelled alike."""
        return _combine(*(distinct(cells.text)[1] for cells in self.times))

    def repeated(self, columns: Sequence[Column]) -> int:
        """How many rows have the time of an earlier one, and its cells in these columns."""
        slots = _combine(self.moments, *(column.distinct[1] for column in columns))
        return len(slots) - _count(slots)

    def repeat(self, sensors: Sequence[Column]) -> bool:
        """Whether a fifth of the rows repeat a sensor and a time."""
        return 5 * self.repeated(sensors) >= len(self.moments)

    def separated_by(self, label: Column, sensors: Sequence[Column] = ()) -> bool:
        """Whether they do, and the label tells nine in ten of those rows apart."""
        if not self.repeat(sensors):
            return False
        return 10 * self.repeated([*sensors, label]) < self.repeated(sensors)

    def flags(self, sensor: Column, value: Column) -> str:
        names = ["--time", self.time_flag, "--sensor", sensor.flag, "--value", value.flag]
        return shlex.join(names)


def find_sensor(
    rows: RowKeys, labels: Sequence[Column], readings: Sequence[Column]
) -> Column | None:
    """The column of names that makes a table long. Where that is in doubt, say what to pass."""
    values = likely_values(readings)
    found = [c for c in labels if values and _may_name_sensors(rows, c, values)]
    if not found:
        _suspect_numbers(rows, readings)
        return None
    sensor = min(found, key=lambda c: (not c.varies, not c.recurs, _rank(c), -len(c.distinct[0])))
    flags = rows.flags(sensor, values[0])
    if len(values) > 1:
        raise ValueError(
            f"{rows.path}: {sensor.flag!r} seems to name sensors, and any of "
            f"{quoted([c.flag for c in values], 6)} may hold the readings; pass {flags}, or "
            "another --value; or name the sensors with --columns if each has its own"
        )
    plain = sensor.role or values[0].role == "value" or sensor.alternates
    if sensor.varies and (sensor.holds != "text" or not (plain or rows.separated_by(sensor))):
        raise ValueError(
            f"{rows.path}: {sensor.flag!r} may name sensors; pass {flags} if each row is one "
            f"reading, or else --columns {shlex.quote(values[0].flag)}"
        )
    return sensor


def likely_values(readings: Sequence[Column]) -> list[Column]:
    """The columns that may hold the readings of a long table, the likeliest first."""
    measured = [c for c in readings if c.role not in ("metadata", "setting") and c.holds != "empty"]
    measured = measured or list(readings)
    measured.sort(key=lambda c: (c.role != "value", quantity(c.heading) in HOUSEKEEPING))
    rivals = [c for c in measured[1:] if c.role == "value" or c.unit or quantity(c.heading)]
    return measured[:1] if measured and measured[0].role == "value" and not rivals else measured


def _rank(column: Column) -> tuple[int, bool]:
    return _RANKS.get(column.role, len(_RANKS)), column.holds != "text"


def _may_name_sensors(rows: RowKeys, label: Column, values: Sequence[Column]) -> bool:
    lone, named = len(values) == 1, label.role in ("id", "location")
    if not label.varies:  # so far, the log has heard from one sensor
        return lone and label.role == "id" and values[0].role == "value"
    if not named and (label.role or label.holds != "text"):
        return False
    if not label.recurs:  # such as the id of each message
        few = len(label.cells.lines) <= _FEW and not label.numbers_rows
        return (lone and few) or rows.separated_by(label)
    return named or lone or label.alternates or rows.separated_by(label)


def _suspect_numbers(rows: RowKeys, readings: Sequence[Column]) -> None:
    """Speak of whole numbers that may be the sensors' ids or a counter, but keep them."""
    wholes = [c for c in readings if c.holds == "whole" and len(set(c.numbers)) > 1]
    for c in wholes if len(readings) > 1 else ():
        named = c.role in ("location", "setting")
        if len(wholes) > 4 and not named:  # then whole numbers are what these sensors read
            continue
        others = [other for other in readings[:_FEW] if other is not c]
        shared = (c.recurs or named) and rows.separated_by(c)
        if shared or _reads_like_ids(c, others, only_whole=len(wholes) == 1):
            flags = rows.flags(c, likely_values(others)[0])
            doubt = f"{c.flag!r} may name sensors; pass {flags} if each row is one reading"
            if shared and not rows.options.merges:
                raise ValueError(f"{rows.path}: {doubt}, or else --duplicates mean, first or last")
            return warn(f"{rows.path}: {doubt}")
        if len(c.numbers) > 2 and c.only_counts(others):
            remedy = "if it is no sensor, name those with --columns"
            return warn(f"{rows.path}: {c.flag!r} counts the rows; {remedy}")


def _reads_like_ids(column: Column, others: Sequence[Column], only_whole: bool) -> bool:
    """The less the order of its values shows, the more it must be unlike the other columns."""
    if column.role == "location":
        return column.cycles or (column.recurs and column.stands_apart(others))
    if len(column.cells.lines) < 2 * len(column.distinct[0]):
        return False
    kin = any(stem(other.heading) == stem(column.heading) for other in others)
    unlike = not (kin or column.unit or quantity(column.heading))
    if not column.stands_apart(others):
        return column.cycles and unlike and only_whole and len(others) == 1
    return column.cycles or (unlike and (column.grouped or (only_whole and column.shuffled)))


def check_labels(
    rows: RowKeys, labels: Sequence[Column], sensors: Sequence[Column], readings: Sequence[Column]
) -> None:
    """Say so if rows that a column tells apart would pass for one sensor or one quantity."""
    repeat = cache(lambda: rows.repeat(sensors))
    for label in sorted(labels, key=_rank):
        numeric = label.holds != "text" and label.role not in _RANKS
        if not label.varies or (numeric and not repeat()):
            continue
        short = len(label.cells.lines) <= _FEW and (not sensors or label.role != "id")
        if not (label.recurs or (label.role in _RANKS and short)):
            continue
        names, index = label.distinct
        filled = np.array([bool(name) for name in names])[index] & ~readings[0].cells.empty()
        owner = _combine(0 * index, *(sensor.distinct[1] for sensor in sensors))[filled]
        splits = _count(_combine(owner, index[filled])) > _count(owner)
        # A reading of another quantity differs from row to row too, but seldom repeats.
        few = not numeric or label.role or 2 * len(names) <= len(index)
        shared = splits and bool(few) and repeat() and rows.separated_by(label, sensors)
        named = label.role in _RANKS and (label.recurs or label.holds == "text")
        words = label.holds == "text" and not label.role
        worded = words and (rows.options.merges or label.alternates)
        quantities = label.role == "quantity" and _count(index[filled]) > 1
        if not (shared or quantities or (splits and (named or worded))):
            continue
        names = [name for name in names if name]
        problem = f"{rows.path}: {label.flag!r} tells the rows apart ({quoted(names, 4)})"
        remedy = _remedy(label, names[0], sensors, readings)
        clash = shared and (not rows.options.merges or (quantities and _differ(readings[0], index)))
        # --value makes one sensor of a file, and a whole network's log is not what it is for.
        whole_log = rows.only_file and rows.options.value is not None and not sensors
        in_turn = shared or label.alternates or not label.recurs
        if (clash or (whole_log and named and in_turn)) and rows.options.duplicates is None:
            raise ValueError(f"{problem}; pass {remedy}")
        one = "averaged" if rows.options.merges else "read as one sensor"
        fate = one if splits else "read as one quantity"
        warn(f"{problem}, yet they are {fate}; pass {remedy}")
        return


def _remedy(label: Column, name: str, sensors: Sequence[Column], readings: Sequence[Column]) -> str:
    pick = shlex.join(["--where", f"{label.flag}={name}"])
    split = ["--sensor", ",".join(c.flag for c in (*sensors, label))]
    split += ["--value", likely_values(readings)[0].flag] if len(readings) > 1 else []
    if label.role != "quantity":
        return f"{shlex.join(split)} or {pick}"
    return pick if sensors else f"{pick} or {shlex.join(split)}"


def _differ(value: Column, index: np.ndarray) -> bool:
    """Whether the readings under one label lie apart from those under another."""
    cells, cell_of = value.distinct
    groups = []
    for label in range(min(_FEW, index.max() + 1)):
        numbers = np.array([to_number(cells[i]) for i in cell_of[index == label][:100]])
        groups += [numbers[np.isfinite(numbers)]] if np.isfinite(numbers).any() else []
    return any(apart(groups[0], other, loosely=True) for other in groups[1:])


def _combine(*codes: np.ndarray) -> np.ndarray:
    """A number for each distinct combination of codes, in order of appearance."""
    combined = codes[0].astype(np.int64)
    for code in codes[1:]:
        combined = pd.factorize(combined * (int(code.max(initial=0)) + 1) + code)[0]
    return combined


def _count(codes: np.ndarray) -> int:
    return len(pd.unique(codes))
