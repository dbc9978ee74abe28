"""What the user has said about a file of readings, and the columns that this names."""

import datetime
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..tables.names import key, matching, quoted
from ..tables.table import INDEX, Table
from ..times.dates import ORDERS
from ..times.grid import Grid
from ..times.ticks import TimeKind, parse_step
from ..times.zones import find_zone

ColumnRef = str | int
ColumnRefs = ColumnRef | Sequence[ColumnRef] | None
Where = str | Sequence[str] | Mapping[ColumnRef, Any] | None


@dataclass(frozen=True)
class Options:
    """The keywords of :func:`read_readings`."""

    time: ColumnRefs = None
    sensor: ColumnRefs = None
    value: ColumnRef | None = None
    columns: ColumnRefs = None
    where: Where = None
    every: str | float | datetime.timedelta | None = None
    missing: str | float | Sequence[str | float] = ()
    date_order: str | None = None
    timezone: str | datetime.tzinfo | None = None
    duplicates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_bad_lines: bool = False

    def __post_init__(self) -> None:
        if self.duplicates not in (None, "mean", "first", "last"):
            raise ValueError(f"--duplicates must be mean, first or last (got {self.duplicates!r})")
        if self.date_order not in (None, *ORDERS):
            raise ValueError(f"--date-order must be dmy, mdy or ymd (got {self.date_order!r})")

    @property
    def merges(self) -> bool:
        """Whether the user has asked for one value in place of several."""
        return self.every is not None or self.duplicates is not None

    def marks(self) -> list[str]:
        return as_list(self.missing)

    def zone(self) -> datetime.tzinfo | None:
        return find_zone(self.timezone) if isinstance(self.timezone, str) else self.timezone

    def grid(self, kind: TimeKind) -> Grid:
        return Grid(kind, parse_step(self.every, kind), self.duplicates)

    def conditions(self) -> list[tuple[str, str]]:
        """A column and a value or pattern for each ``--where``."""
        if isinstance(self.where, Mapping):
            return [(str(c), v) for c, values in self.where.items() for v in as_list(values)]
        pairs = [condition.partition("=") for condition in as_list(self.where)]
        for column, equals, value in pairs:
            if not (column and equals):
                raise ValueError(f"--where must be COLUMN=VALUE (got {column + equals + value!r})")
        return [(column.strip(), value.strip()) for column, _, value in pairs]


def as_list(given: Any) -> list[str]:
    """None, one thing or several, as a list of text."""
    several = hasattr(given, "__iter__") and not isinstance(given, str)
    return [str(item).strip() for item in (given if several else [given]) if item is not None]


def split_flag(table: Table, given: object) -> list[str]:
    """The columns in a flag. Commas separate them, unless a heading has the commas."""
    rows = (*table.head, *table.comments) if "," in "".join(as_list(given)) else ()
    headings = {key(cell) for _, cells in rows for cell in cells if "," in cell}
    items = [[item] if key(item) in headings else item.split(",") for item in as_list(given)]
    return [name.strip() for names in items for name in names]


def asks_for_index(table: Table, flags: list[str]) -> bool:
    return [key(flag) for flag in flags] in (["index"], [key(table.index_name or "index")])


def flags_for(table: Table) -> dict[int, str]:
    """How a flag names each column: by its heading, unless that could mean another."""
    uses, numbered = Counter(table.headings), enumerate(table.headings)
    flags = {i: h if h and uses[h] == 1 and not h.isdecimal() else str(i + 1) for i, h in numbered}
    return {INDEX: "index", **flags}


def find_column(table: Table, name: str, flag: str) -> int:
    if name.isdecimal() and 1 <= int(name) <= table.width:
        return int(name) - 1
    if len(found := matching(name, table.header)) == 1:
        return found[0]
    raise wrong_column(table, f"{flag} {name!r} does not name exactly one column")


def wrong_column(table: Table, problem: str) -> ValueError:
    names = f", a pattern, or one of {quoted(table.header)}" if table.header else ""
    return ValueError(f"{table.path}: {problem}; give a number from 1 to {table.width}{names}")


def pick_columns(
    table: Table, wanted: list[str], free: list[int], sensors: list[int]
) -> tuple[list[int], list[str]]:
    """The columns of ``--columns``, and its items that name none. Patterns fit only sensors."""
    picked, absent = [], []
    for item in wanted:
        found = [i for i, heading in enumerate(table.header) if key(heading) == key(item)]
        if not found and (span := re.fullmatch(r"(\d{1,6})(?:-(\d{1,6}))?", item)):
            first, last = int(span[1]), int(span[2] or span[1])
            found = list(range(first - 1, last)) if 1 <= first <= last <= table.width else []
        elif len(found) != 1:
            found = [i for i in matching(item, table.header) if i in sensors]
        picked += found
        absent += [] if found else [item]
    if taken := sorted(set(picked) - set(free)):
        raise ValueError(
            f"{table.path}: --columns names column {taken[0] + 1}, which holds the time or the "
            "sensors' names; leave it out"
        )
    return list(dict.fromkeys(picked)), absent
