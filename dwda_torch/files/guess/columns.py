"""What one column holds, and why it may be no sensor."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..tables.cells import Cells, distinct
from ..tables.names import key
from ..tables.numbers import gap_marks, is_number, to_number
from .words import TIME_PARTS, heading_unit, is_failure, is_stamp, quantity, role, stem

_RUN = 30
#: The roles of columns whose cells are names.
LABELS = ("id", "location", "quantity", "note", "zone")


class Column:
    """A column's heading and cells.

    Attributes:
        flag: How a flag names it.
        sample: Cells that are no gaps: a run from the start, then others from all over.
        numbers: Those of them that are numbers.
        holds: ``"empty"``, ``"text"``, ``"whole"`` or ``"number"``.
    """

    def __init__(
        self, cells: Cells, heading: str, flag: str, unit: str, missing: Sequence[str]
    ) -> None:
        self.cells, self.index, self.heading = cells, cells.columns[0], heading
        self.role, self.unit = role(heading), unit or heading_unit(heading)
        self.flag = flag
        text, gaps = cells.text, set(gap_marks(missing))
        later = [text[i].as_py() for i in range(_RUN, len(text), max(1, len(text) // _RUN))]
        self.sample = [c for c in text[:_RUN].to_pylist() + later if c.lower() not in gaps]
        numbers = np.array([to_number(cell) for cell in self.sample])
        if np.isnan(numbers).all():
            self.sample = [c for c in self.distinct[0][:1000] if c.lower() not in gaps]
            numbers = np.array([to_number(cell) for cell in self.sample])
        self.numbers = numbers[~np.isnan(numbers)].clip(-1e300, 1e300)  # so that steps stay finite
        if self.role in LABELS and self._mostly_words(numbers):
            self.numbers = self.numbers[:0]
        if not len(self.numbers):
            self.holds = "text" if self.sample else "empty"
        else:
            self.holds = "whole" if (np.floor(self.numbers) == self.numbers).all() else "number"

    def _mostly_words(self, numbers: np.ndarray) -> bool:
        """Names may be a mix of words and numbers, but so may the cells of a failing sensor."""
        words = {c for c, n in zip(self.sample, numbers, strict=True) if np.isnan(n)}
        words = {cell for cell in words if not is_failure(cell)}
        return bool(words) and (self.role == "id" or 2 * len(words) > len(set(self.sample)))

    @cached_property
    def distinct(self) -> tuple[list[str], np.ndarray]:
        return distinct(self.cells.text)

    @property
    def varies(self) -> bool:
        return len(set(self.distinct[0]) - {""}) > 1

    @property
    def has_units(self) -> bool:
        if not re.search(r"[^\d.,+-]", "".join(self.sample)):
            return False
        return any(not is_number(cell) and np.isfinite(to_number(cell)) for cell in self.sample)

    @property
    def recurs(self) -> bool:
        return len(self.distinct[0]) < len(self.cells.lines)

    @property
    def counts(self) -> bool:
        """Whether it goes up by one a row, or down, but for some lost rows and restarts."""
        steps = np.diff(self.numbers[:_RUN])
        ones = max((steps == 1).sum(), (steps == -1).sum())
        return self.holds == "whole" and 2 * ones >= len(steps) and 0 not in steps

    @property
    def numbers_rows(self) -> bool:
        """Whether a column of ids is a database's key, and so names no sensor."""
        named = re.match(r"sensor|mote|node|device|station", key(self.heading))
        rises = len(self.numbers) > 1 and bool((np.diff(self.numbers) > 0).all() or self.counts)
        return rises and not named and not self.recurs

    def only_counts(self, others: Sequence["Column"]) -> bool:
        """Whether it counts without fail, and nothing speaks for a quantity that rises."""
        steps = np.diff(self.numbers[:_RUN])
        steady = self.holds == "whole" and len(steps) > 0 and np.mean(steps == 1) > 0.9
        return steady and not (self.unit or quantity(self.heading)) and self.stands_apart(others)

    @property
    def alternates(self) -> bool:
        """Whether a few values take turns, as the sensors of a long table do."""
        return self.recurs and np.mean(np.diff(self.distinct[1]) != 0) > 0.75

    @property
    def cycles(self) -> bool:
        """Whether they do so in a fixed order."""
        index = self.distinct[1][: 10 * _RUN]
        period = len(set(index.tolist()))
        periodic = period < len(index) and np.mean(index[period:] == index[:-period]) > 0.75
        return periodic and self.alternates

    @property
    def grouped(self) -> bool:
        """Whether its values come in one run each."""
        return bool((np.diff(self.distinct[1]) >= 0).all())

    @property
    def shuffled(self) -> bool:
        """Whether they come at random, where readings would wander."""
        changes = np.count_nonzero(np.diff(self.distinct[1]))
        return bool(2 * changes > (1 - 1 / len(self.distinct[0])) * len(self.cells.lines))

    def reads_like(self, others: Sequence["Column"]) -> bool:
        """Whether its least and greatest numbers are close to those of a plain sensor."""
        ends = np.array([self.numbers.min(), self.numbers.max()])
        plain = (c for c in others if not c.role or (c.holds == "number" and c.role != "metadata"))
        peers = (c.numbers for c in plain if c is not self and len(c.numbers))
        close = (np.abs(ends - (p.min(), p.max())) < 0.15 * np.abs(ends) for p in peers)
        return any(both.all() for both in close)

    def has_kin(self, others: Sequence["Column"]) -> bool:
        """Whether a plain sensor has its unit, or its heading but for a number."""
        plain = (c for c in others if not c.role and len(c.numbers))
        return any(
            c.unit == self.unit != "" or stem(c.heading) == stem(self.heading) for c in plain
        )

    def stands_apart(self, others: Sequence["Column"]) -> bool:
        """Whether no other column reads anything like it."""
        peers = [c.numbers for c in others if c is not self and len(c.numbers)]
        return bool(peers) and all(apart(self.numbers, peer, loosely=True) for peer in peers)


def left_out(columns: Sequence[Column], first_time: int) -> dict[int, str]:
    """Why some columns are no sensors. It takes both the heading and the cells to drop numbers."""
    reasons = {c.index: _why_not(c, columns, first_time) for c in columns if len(c.numbers)}
    if all(reasons.values()):  # so one of them is what was measured
        reasons = {i: why if why in ("counter", "id") else "" for i, why in reasons.items()}
    live = [c for c in columns if reasons.get(c.index) == ""]
    units, stems = {c.unit for c in live}, {stem(c.heading) for c in live}
    marks = {cell for c in live for cell in c.sample}
    for c in columns:
        if c.holds == "empty":
            unlike = bool(units) and "" not in units and c.unit not in units
            unlike = unlike and bool(c.unit or heading_unit(live[0].heading))
            reasons[c.index] = "empty" if unlike or not _may_be_sensor(c, columns) else ""
        elif c.holds == "text":
            failed = all(is_failure(cell) or cell in marks for cell in c.sample)
            kin = (c.unit and c.unit in units) or (stem(c.heading) in stems and len(c.heading) > 1)
            dead = _may_be_sensor(c, columns) and (failed or (kin and len(c.sample) == 1))
            stamps = 2 * sum(map(is_stamp, c.sample)) > len(c.sample)
            kept = dead or (c.role == "value" and not live)
            reasons[c.index] = "" if kept else "time" if stamps else "text"
    return {c.index: reasons[c.index] for c in columns if reasons[c.index]}


def _may_be_sensor(column: Column, columns: Sequence[Column]) -> bool:
    """Whether a sensor could have this heading."""
    if column.role == "location":
        return key(column.heading) in ("room", "probe", "raum") or column.has_kin(columns)
    others = (*LABELS, "metadata", "placeholder", "counter", "time")
    return bool(column.heading) and column.role not in others


def _why_not(column: Column, columns: Sequence[Column], first_time: int) -> str:
    """The reason to leave out a column of numbers, or ``""``."""
    heads, whole, steps = column.role, column.holds == "whole", np.diff(column.numbers)
    rises = len(steps) > 0 and np.mean(steps > 0) > 0.9
    if not column.heading:  # the row index that pandas and R write
        return "counter" if whole and column.index == 0 else ""
    if heads == "counter" and (whole or rises):
        return "counter"
    if heads == "id" and whole:
        return "counter" if column.numbers_rows else "id"
    if column.index < first_time and column.only_counts(columns):
        return "counter"
    # Without a year or a month, "min" is a minimum and "day" a sensor.
    dated = (c.role in ("year", "month") and c.holds == "whole" for c in columns if c is not column)
    if heads in TIME_PARTS and whole and len(column.heading) > 1 and any(dated):
        return "time"
    # The other headings are also given to sensors.
    why = ""
    if heads == "count" and column.counts and not column.has_kin(columns):
        # Particles and cars are counted too, and NO is a gas, so these must run on for a while.
        measured = key(column.heading) in ("count", "no", "obs") and column.index > first_time
        wide = all(c.holds != "text" for c in columns)
        runs_on = len(steps) > 2 and abs(np.sign(steps).mean()) > 0.8
        why = "" if measured and wide and not runs_on else "counter"
    elif whole and key(column.heading) in ("year", "month", "hour", "minute", "doy"):
        why = "time"
    elif heads in ("time", "clock") and len(column.heading) > 2:
        why = "time" if (steps >= 0).all() and steps.any() else ""
    elif heads == "note" and whole:
        why = "flags"
    elif heads == "metadata" or (
        heads == "location" and whole and not _may_be_sensor(column, columns)
    ):
        why = "" if column.varies else "constant"
    elif heads == "setting" and not column.varies and column.stands_apart(columns):
        why = "constant"
    certain = key(column.heading) in ("latitude", "longitude", "elevation", "status", "hour")
    return why if why and (certain or not column.reads_like(columns)) else ""


def apart(a: np.ndarray, b: np.ndarray, *, loosely: bool = False) -> bool:
    """Whether two medians differ by a quarter, and by far more than their numbers scatter."""
    low, middle, high = np.transpose([np.percentile(x, [25, 50, 75]) for x in (a, b)])
    scatter = 0 if loosely else 2 * (high - low).sum()
    return bool(np.ptp(middle) > max(scatter, np.abs(middle).max() / 4))
