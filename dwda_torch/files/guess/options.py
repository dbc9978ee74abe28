"""What the user has said about a file of readings."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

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
            return [
                (str(c), value) for c, values in self.where.items() for value in as_list(values)
            ]
        pairs = [condition.partition("=") for condition in as_list(self.where)]
        for column, equals, value in pairs:
            if not (column and equals):
                raise ValueError(f"--where must be COLUMN=VALUE (got {column + equals + value!r})")
        return [(column.strip(), value.strip()) for column, _, value in pairs]


def as_list(given: Any) -> list[str]:
    """None, one thing or several, as a list of text."""
    several = hasattr(given, "__iter__") and not isinstance(given, str)
    return [str(item).strip() for item in (given if several else [given]) if item is not None]
