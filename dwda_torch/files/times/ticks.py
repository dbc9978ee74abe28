"""Times as ticks of one clock, their labels, and the bins of ``--every``."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

TimeKind = Literal["number", "date", "zoned", "time of day", "duration"]
# Makes the error for a problem with the time in a row, or in those that are marked.
Blame = Callable[[int | np.ndarray, str], ValueError]

SECOND = 10**6
HOUR = 3600 * SECOND
DAY = 24 * HOUR

_UNITS = {
    "ms|milliseconds?": SECOND // 1000,
    "s|secs?|seconds?": SECOND,
    "m|mins?|minutes?": 60 * SECOND,
    "h|hrs?|hours?": HOUR,
    "d|days?": DAY,
}


@dataclass(frozen=True)
class Times:
    """``ticks`` are the numbers themselves, or else whole microseconds since 1970."""

    ticks: np.ndarray
    kind: TimeKind

    def clock(self) -> np.ndarray:
        return self.ticks if self.kind == "number" else self.ticks.astype("datetime64[us]")

    def labels(self) -> list[str]:
        if self.kind == "number":
            return [f"{tick:.15g}" for tick in self.ticks]
        units = ((DAY, "D"), (60 * SECOND, "m"), (SECOND, "s"), (1000, "ms"), (1, "us"))
        coarsest = {"date": 0, "duration": 2}.get(self.kind, 1)
        unit = next(u for size, u in units[coarsest:] if not (self.ticks % size).any())
        labels = self.clock().astype(f"datetime64[{unit}]").astype(str).tolist()
        if self.kind == "duration":
            days = (self.ticks // DAY).tolist()
            return [f"{day} days {label[11:]}" for day, label in zip(days, labels, strict=True)]
        first, zone = 11 * (self.kind == "time of day"), "Z" * (self.kind == "zoned")
        return [label[first:].replace("T", " ") + zone for label in labels]


def parse_step(every: str | float | datetime.timedelta | None, kind: TimeKind) -> float | None:
    """The width of a bin, in ticks."""
    if every is None:
        return None
    if isinstance(every, datetime.timedelta):
        every = f"{every.total_seconds():f}s"
    given = re.fullmatch(r"(\d+\.?\d*(?:e-?\d\d?)?|\.\d+)\s*([A-Za-z]*)", str(every).strip())
    amount, unit = (float(given[1]), given[2]) if given else (0, "")
    if kind == "number":
        if amount > 0 and not unit:
            return amount
        raise ValueError(
            f"--every must be a positive number without a unit, as the times are plain numbers "
            f"(got {every!r})"
        )
    for names, size in _UNITS.items():
        # M is a month to some and a minute to others.
        if unit != "M" and re.fullmatch(names, unit.lower()) and 1 <= amount * size < 2**62:
            return round(amount * size)
    raise ValueError(
        f"--every must be a positive length of time such as 30s, 10min, 2h or 1d (got {every!r})"
    )
