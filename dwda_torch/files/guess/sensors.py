"""Whether a table is wide or long, and which of its columns tell its rows apart."""

import shlex
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..cells import Cells
from ..names import listing
from ..numbers import to_number
from ..options import Options
from .columns import LABELS, Column
from .levels import apart

_RANKS = {"quantity": 0, "id": 1, "place": 2}


@dataclass(frozen=True)
class Rows:
    """The rows of a table, with the flag that names their time."""

    path: object
    time_flag: str
    times: Sequence[Cells]
    options: Options
    only_file: bool

    @cached_property
    def moments(self) -> np.ndarray:
        """A number that rows share if their times are spelled alike."""
        return _combine(*(cells.distinct()[1] for cells in self.times))

    def separated_by(self, label: Column, sensors: Sequence[Column] = ()) -> bool:
        """Whether many rows share a sensor and a time, and the label tells those apart."""
        if not self.times:
            return False
        slots = _combine(self.moments, *(sensor.distinct[1] for sensor in sensors))
        repeats = len(slots) - _count(slots)
        gained = _count(_combine(slots, label.distinct[1])) - _count(slots)
        return 5 * repeats >= len(slots) and gained > 0.9 * repeats

    def flags(self, sensor: Column, value: Column) -> str:
        names = ["--time", self.time_flag, "--sensor", sensor.flag, "--value", value.flag]
        return shlex.join(names)


def find_sensor(rows: Rows, labels: Sequence[Column], readings: Sequence[Column]) -> Column | None:
    """The column of names that makes a table long. Where that is in doubt, say what to pass."""
    values = [c for c in readings if c.role == "value"] or list(readings)
    lone = len(values) == 1

    def names_sensors(c: Column) -> bool:
        if c.role in ("id", "place"):
            return c.varies or (lone and c.role == "id" and values[0].role == "value")
        if c.kind != "text" or c.role in LABELS or not c.varies:
            return False
        return lone or c.cycles or rows.separated_by(c)

    found = [c for c in labels if names_sensors(c)]
    if not found or not values:
        _suspect_numbers(rows, readings)
        return None
    sensor = min(found, key=lambda c: (-len(c.distinct[0]), _RANKS.get(c.role, 3), c.index))
    flags = rows.flags(sensor, values[0])
    if not lone:
        raise ValueError(
            f"{rows.path}: {sensor.flag!r} seems to name sensors, and any of "
            f"{listing([c.flag for c in values], 6)} may hold the readings; pass {flags}, "
            "or another --value"
        )
    plain = sensor.role in _RANKS or values[0].role == "value" or sensor.cycles
    if sensor.varies and (sensor.kind != "text" or not (plain or rows.separated_by(sensor))):
        one = shlex.quote(values[0].flag)
        raise ValueError(
            f"{rows.path}: {sensor.flag!r} may name sensors; pass {flags} if each row is one "
            f"reading, or else --columns {one}"
        )
    return sensor


def _suspect_numbers(rows: Rows, readings: Sequence[Column]) -> None:
    """Speak of whole numbers that may be the sensors' ids or a counter, but keep them."""
    for c in readings if len(readings) > 1 else ():
        if c.kind != "whole" or len(set(c.numbers)) == 1:
            continue
        others = [other for other in readings if other is not c][:20]
        if sum(other.kind == "whole" for other in others) > 3 and c.role != "place":
            return
        recurs = len(c.distinct[0]) < len(c.cells.lines)
        shared = (recurs or c.role == "place") and rows.separated_by(c)
        turns = c.cycles and (c.role == "place" or len(c.cells.lines) >= 2 * len(c.distinct[0]))
        steps = np.diff(rows.moments)
        grouped = recurs and c.role == "place" and ((steps < 0).any() or len(others) == 1)
        if shared or (
            (turns or grouped) and (c.stands_apart(others) or (c.role == "place" and turns))
        ):
            flags = rows.flags(c, next((o for o in others if o.role == "value"), others[0]))
            problem = (
                f"{rows.path}: {c.flag!r} may name sensors; pass {flags} if each row is one reading"
            )
            if shared and rows.options.every is None and rows.options.duplicates is None:
                raise ValueError(f"{problem}, or else --duplicates mean, first or last")
            return warnings.warn(problem, stacklevel=2)
        if c.counts and len(c.numbers) > 2 and c.stands_apart(others):
            warnings.warn(
                f"{rows.path}: {c.flag!r} is read as a sensor, but counts the rows; if it is none, "
                "name the sensors with --columns",
                stacklevel=2,
            )


def check_labels(
    rows: Rows, labels: Sequence[Column], sensors: Sequence[Column], readings: Sequence[Column]
) -> None:
    """Say so if rows that a column tells apart would pass for one sensor or one quantity."""
    options, value = rows.options, readings[0]
    for label in sorted(labels, key=lambda c: (_RANKS.get(c.role, 3), c.kind != "text", c.index)):
        if not label.varies:
            continue
        names, index = label.distinct
        filled = np.array([bool(name) for name in names])[index] & ~value.cells.empty()
        owner = _combine(index * 0, *(sensor.distinct[1] for sensor in sensors))[filled]
        splits = _count(_combine(owner, index[filled])) > _count(owner)
        named = label.role in _RANKS and (len(names) < len(index) or label.kind == "text")
        shared = splits and (named or len(names) < len(index)) and rows.separated_by(label, sensors)
        worded = label.kind == "text" and label.role != "note" and len(names) < len(index)
        averaged = worded and options.every is not None
        if not (
            shared
            or (splits and (named or averaged))
            or (label.role == "quantity" and _count(index[filled]) > 1)
        ):
            continue
        names = [name for name in names if name]
        remedy = shlex.join(["--where", f"{label.flag}={names[0]}"])
        if label.role != "quantity" or not sensors:
            joined = shlex.join(["--sensor", ",".join(c.flag for c in (*sensors, label))])
            if len(readings) > 1:
                joined += " " + shlex.join(["--value", value.flag])
            both = [remedy, joined] if label.role == "quantity" else [joined, remedy]
            remedy = " or ".join(both)
        told = f"{rows.path}: {label.flag!r} tells the rows apart ({listing(names, 4)})"
        merged = options.every is not None or options.duplicates is not None
        # A network of one sensor is of no use, so that is no result that anyone could want.
        alone = not sensors and options.value is not None and label.role in ("id", "place")
        unlike = label.role == "quantity" and _differ(value, index)
        if options.duplicates is None and (
            (shared and (unlike or not merged)) or (alone and rows.only_file)
        ):
            raise ValueError(f"{told}; pass {remedy}")
        fate = (
            "averaged" if splits and merged else f"read as one {'sensor' if splits else 'quantity'}"
        )
        return warnings.warn(f"{told}, yet they are {fate}; pass {remedy}", stacklevel=2)


def _differ(value: Column, index: np.ndarray) -> bool:
    """Whether the readings under the first label lie apart from those under another."""
    cells, cell_of = value.distinct
    groups = [
        np.array([to_number(cells[i]) for i in cell_of[index == k][:100]])
        for k in range(min(10, index.max() + 1))
    ]
    first, *others = [
        group[np.isfinite(group)] for group in groups if np.isfinite(group).any()
    ] or [np.zeros(1)]
    return any(apart(first, other, loosely=True) for other in others)


def _combine(*codes: np.ndarray) -> np.ndarray:
    """A number for each distinct combination of codes, in order of appearance."""
    combined = codes[0].astype(np.int64)
    for code in codes[1:]:
        combined = pd.factorize(combined * (int(code.max(initial=0)) + 1) + code)[0]
    return combined


def _count(codes: np.ndarray) -> int:
    return len(pd.unique(codes))
