"""Which columns hold the time."""

import re

import numpy as np

from ..tables.messages import warn
from ..tables.names import key
from ..tables.numbers import is_number, to_number
from ..tables.table import INDEX, Table
from ..times.dates import PACKED
from .columns import apart
from .options import Options, asks_for_index, find_column, split_flag
from .spelling import per_second
from .words import TIME_HEADINGS, TIME_PARTS, is_date, is_stamp, role, stem

_DATE_PARTS, _CLOCK_PARTS = TIME_PARTS[:4], TIME_PARTS[4:]
_COUNTING = ("time", "clock", "counter", "count", *TIME_PARTS)


def find_time(table: Table, options: Options) -> dict[int, str]:
    """The time's columns, as ``Layout.time`` has them."""
    flags, first = split_flag(table, options.time), table.body[0]
    if table.separator == " " and len(first) == table.width + 1:
        clock = next((i for i, cell in enumerate(first) if re.match(r"\d+:\d", cell)), 0)
        if clock and table.header:  # one heading over a date and a time of day
            table.header.insert(clock, "")
            table.width += 1
            if not flags or [find_column(table, flag, "--time") for flag in flags] == [clock - 1]:
                return {clock - 1: "text", clock: "text"}
    if asks_for_index(table, flags) and key(flags[0]) not in map(key, table.header):
        return {INDEX: "text"}
    columns = _TimeSearch(table)
    if flags:
        return columns.parts_of([find_column(table, flag, "--time") for flag in flags])
    return columns.guess()


class _TimeSearch:
    """The headings and the first cells of a table, as evidence of where its time is."""

    def __init__(self, table: Table) -> None:
        self.table, self.used = table, table.used_columns()
        self.headings, self.keys = table.headings, [key(heading) for heading in table.headings]
        self.roles = [role(heading) for heading in self.headings]
        self.form = {i: _form(table.sample(i)[:5]) for i in self.used}

    def numbers(self, i: int) -> np.ndarray:
        numbers = np.array([to_number(cell) for cell in self.table.sample(i)])
        return numbers[~np.isnan(numbers)]

    def parts_of(self, columns: list[int]) -> dict[int, str]:
        """What each of the user's columns holds: by its heading, or else by its place."""
        forms = [self.form.get(i) for i in columns]
        dated = 1 if forms[0] in ("date", "packed date") else 3
        split = self.split_date()
        if len(columns) > 1 and set(split) <= set(columns) and split:
            date = split
        elif len(columns) > dated and forms[dated] == "number":
            years = dated == 3 and forms[:3] == ["number"] * 3 and self.within(columns[0], 32, 9999)
            date = dict(zip(columns, _DATE_PARTS[:3] if years else ["text"] * dated, strict=False))
        else:
            return dict.fromkeys(columns, "text")
        rest = [i for i in columns if i not in date]
        numeric = [i for i in rest if self.form.get(i) == "number"]
        parts = [self.hour_part(numeric[0])] if len(numeric) == 1 else _CLOCK_PARTS
        clock = dict(zip(numeric, parts, strict=False))
        return date | {i: clock.get(i, "text") for i in rest}

    def guess(self) -> dict[int, str]:
        named = [i for i in self.used if self.keys[i] in TIME_HEADINGS]
        stamps = [i for i in self.used if self.form[i] in ("date", "moment", "clock")]
        # A column that stands still is the start of the query, or of the deployment.
        stamps.sort(key=lambda i: (len(set(self.table.sample(i))) == 1, self.roles[i] != "time"))
        if self.used[0] in stamps and len(set(self.table.sample(self.used[0]))) > 1:
            stamps.insert(0, self.used[0])
        if {"date", "time"} <= set(self.keys):
            date, time = self.keys.index("date"), self.keys.index("time")
            if self.form.get(time) == "clock":
                return {date: "text", time: "text"} | self.zone_column()
            named = [time] if self.form.get(time) in ("moment", "unix") else [date]
        main = next(iter([*named, *stamps, *self.numeric_times()]), None)
        dated = main is not None and self.form[main] not in ("clock", "number")
        if not dated and (date_parts := self.split_date()):
            return date_parts | self.time_of_day(date_parts)
        if main is None:
            return self.first_column()
        if self.form[main] == "clock":
            main = next((i for i in self.used if self.form[i] in ("date", "packed date")), main)
        if self.form[main] in ("date", "packed date"):
            return {main: "text"} | self.time_of_day({main: "text"})
        return {main: "text"} | (self.zone_column() if self.form[main] == "moment" else {})

    def numeric_times(self) -> list[int]:
        """Columns of numbers that have the heading of a time, the likeliest first."""
        first = self.used[0]
        if self.roles[first] in ("time", "clock"):
            return [first] if self.form[first] != "text" else []
        repeats = len(set(self.table.sample(first))) < len(self.table.body)
        named = self.form[first] == "text" or (self.roles[first] in ("id", "location") and repeats)
        # JSON keeps its keys in any order, and pandas writes an index without a heading.
        free = named or not (self.headings[first] and _runs_on(self.numbers(first), 0.9))

        def fits(i: int) -> bool:
            large = self.form[i] in ("unix", "packed date")
            if self.roles[i] == "clock" and not (large or named):
                rises = (np.diff(self.numbers(i)) > 0).all()
                return bool(free and rises and self.keys[i] == "t")
            return large or _runs_on(self.numbers(i), 0.65 if named else 0.9)

        timely = [i for role in ("time", "clock") for i in self.used if self.roles[i] == role]
        epochs = [i for i in self.used if self.keys[i] == "epoch"]
        found = [i for i in timely if self.form[i] != "text" and fits(i)]
        return found + [i for i in epochs if self.form[i] == "unix"]

    def first_column(self) -> dict[int, str]:
        """Where nothing is called a time, the first column or pandas' index counts the rounds."""
        first, index = self.used[0], self.table.index_name
        heading, numbers = self.headings[first], self.numbers(first)
        others = [i for i in self.used[1:20] if len(numbers) and len(self.numbers(i))]
        alike = any(not apart(numbers, self.numbers(i), loosely=True) for i in others)
        rises = len(numbers) > 1 and (np.diff(numbers) >= 0).all() and np.ptp(numbers) > 0
        whole = rises and not (np.floor(numbers) < numbers).any()
        if index and role(index) in _COUNTING:
            return {INDEX: "text"}
        if self.roles[first] in _COUNTING or not heading:
            return {first: "text"}
        if index is not None:
            kin = any(stem(self.headings[i]) == stem(heading) for i in others)
            sensor = alike and (kin or not whole or numbers[0] > 1)
            if index or sensor or not (rises and others):
                return {INDEX: "text"}
        elif whole or not alike:
            return {first: "text"}
        warn(
            f"{self.table.path}: took the first column, {heading!r}, for the time; pass --time 1 "
            "to confirm, or --time index if it is a sensor"
        )
        return {first: "text"}

    def within(self, i: int, low: float, high: float) -> bool:
        numbers = self.numbers(i)
        return bool(len(numbers) and np.mean((low <= numbers) & (numbers <= high)) > 0.9)

    def with_role(self, wanted: str, low: float, high: float, taken: dict[int, str]) -> int | None:
        def fits(i: int) -> bool:
            # MM is a month, and mm after an hour is a minute.
            minute = wanted == "minute" and self.keys[i] == "mm"
            whole = wanted == "second" or not (self.numbers(i) % 1).any()
            return whole and self.within(i, low, high) and (minute or self.roles[i] == wanted)

        near = [i for i in self.used if self.roles[i] in (wanted, "month") and i not in taken]
        return next(filter(fits, near), None)

    def split_date(self) -> dict[int, str]:
        parts: dict[int, str] = {}
        for part, high in zip(_DATE_PARTS, (9999, 12, 31, 366), strict=True):
            if (i := self.with_role(part, 0, high, parts)) is not None:
                parts[i] = part
        # A day beside a year alone is the day of that year, unless the table has a row a year.
        year = self.with_role("year", 1000, 9999, {})
        daily = year is not None and len(set(self.table.sample(year))) < len(self.table.body)
        day = self.with_role("day", 1, 366, {})
        if daily and day is not None and "month" not in parts.values():
            parts[day] = "day of year"
        for wanted in (_DATE_PARTS[:3], ("year", "day of year"), _DATE_PARTS[:2]):
            if set(wanted) <= set(parts.values()):
                return {i: part for i, part in parts.items() if part in wanted}
        return {}

    def time_of_day(self, date: dict[int, str]) -> dict[int, str]:
        """The columns that go with a date."""
        clocks = [i for i in self.used if self.form[i] == "clock"]
        beside = [i for i in clocks if i - 1 in date or i + 1 in date or self.roles[i] == "time"]
        if beside:
            return {beside[0]: "text"} | self.zone_column()
        days = list(zip(*(self.table.sample(i) for i in date), strict=False))
        for i in self.used:
            if i in date or self.roles[i] not in ("hour", "time") or not self.within(i, 0, 240000):
                continue
            # In a daily table, H is a humidity or a height.
            daily = len(set(days)) == len(days) and not (len(date) > 1 and self.within(i, 0, 24))
            if daily and self.keys[i] in ("h", "hr"):
                continue
            if self.roles[i] == "time" and i - 1 not in date:
                continue
            parts = {i: self.hour_part(i)}
            for part in _CLOCK_PARTS[1:] if parts[i] == "hour" else ():
                if (j := self.with_role(part, 0, 60, date | parts)) is None:
                    break
                parts[j] = part
            return parts
        return {}

    def hour_part(self, i: int) -> str:
        digits = max(len(re.split("[.,]", cell)[0]) for cell in self.table.sample(i))
        packed = digits > 2 or not self.within(i, 0, 24) or "mm" in self.keys[i]
        return "hhmmss" if digits > 4 else "hhmm" if packed else "hour"

    def zone_column(self) -> dict[int, str]:
        for i in self.used:
            cells = self.table.sample(i) if self.roles[i] == "zone" else []
            if cells and all(re.fullmatch(r"[A-Z]{3,5}|[+-]\d\d:?\d\d", cell) for cell in cells):
                return {i: "text"}
        return {}


def _form(cells: list[str]) -> str:
    """What most of these cells look like."""

    def form(cell: str) -> str:
        if re.fullmatch(r"-?\d{1,7}(\.\d*)?", cell):  # most cells are, so ask this first
            return "number"
        if is_date(cell):
            return "moment" if re.search(r"\d:\d|\dT\d", cell.removesuffix(" 00:00:00")) else "date"
        if is_stamp(cell):
            return "moment" if "day" in cell else "clock"
        if re.match(PACKED, cell):
            return "packed date" if len(cell) == 8 else "unix"
        if not is_number(cell):
            return "text"
        return "unix" if per_second(to_number(cell)) else "number"

    forms = [form(cell) for cell in cells] or ["text"]
    if any(f == "moment" for f in forms):  # midnight may be written as a bare date
        forms = ["moment" if f == "date" else f for f in forms]
    return max(forms, key=forms.count)


def _runs_on(numbers: np.ndarray, share: float) -> bool:
    """Whether this share of the steps go the same way."""
    steps = np.diff(numbers)
    return max((steps > 0).sum(), (steps < 0).sum()) >= share * np.count_nonzero(steps)
