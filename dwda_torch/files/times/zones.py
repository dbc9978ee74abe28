"""Local times to UTC, by the zone that the user gives or that the times name."""

import datetime
import re
import zoneinfo
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..tables.cells import distinct
from .ticks import DAY, HOUR, Blame

_KNOWN = ("America/New_York", "Australia/Sydney", "Europe/Athens", "Europe/Berlin", "Europe/London")


def find_zone(name: str) -> datetime.tzinfo:
    """A zone of the IANA database, or a fixed offset such as ``UTC+01:00``."""
    offset = r"(?i)(?:UTC|GMT|Z)|(?:UTC|GMT)?([+-])([01]?\d)(?::?([0-5]\d))?"
    if found := re.fullmatch(offset, name.strip()):
        size = datetime.timedelta(hours=int(found[2] or 0), minutes=int(found[3] or 0))
        return datetime.timezone(-size if found[1] == "-" else size)
    try:
        return zoneinfo.ZoneInfo(name.strip())
    except (KeyError, OSError, ValueError):
        raise ValueError(
            "--timezone must be a zone such as Europe/Berlin, or an offset such as UTC+01:00 "
            f"(got {name!r})"
        ) from None


@dataclass(frozen=True)
class LocalClock:
    """The zone of a log's local times, and what their order says of those that come twice.

    Attributes:
        zone: The one that the user gives.
        series: For each row, a number that the rows of one sensor in one file share.
        after: The tick of the row before these, in a log that is read in parts.
        slack: How far a row may lag behind that one.
    """

    zone: datetime.tzinfo | None
    series: np.ndarray
    after: float | None = None
    slack: int = 0

    def days_passed(self, ticks: np.ndarray, blame: Blame) -> np.ndarray:
        """For times of day without a date: how many midnights lie before each."""
        if self.after is not None:
            days = _midnights(np.append(self.after % DAY, ticks))[1:]
            return (int(self.after // DAY) + days).clip(0)
        # Files or sensors that follow each other begin on one day.
        starts = np.flatnonzero(np.diff(self.series)) + 1
        in_turn = len(starts) >= len(pd.unique(self.series)) or len(starts) == len(ticks) - 1
        runs = np.split(ticks, [] if in_turn else starts)
        # Both the plain steps and the shortest ways round the dial go back in a log newest first.
        steps = np.diff(ticks)
        votes = np.sign(steps).sum(), np.sign((steps + DAY // 2) % DAY - DAY // 2).sum()
        way = -1 if votes[0] <= 0 and votes[1] < 0 and len(steps) > 1 else 1
        passed = np.concatenate([_midnights(run[::way]).clip(0)[::way] for run in runs])
        apart = np.ptp([run[::way][0] for run in runs]) > DAY // 2
        within = np.delete(way * np.diff(ticks + DAY * passed), [] if in_turn else starts - 1)
        shuffled = (within < -HOUR).any()
        if (passed.any() and (shuffled or apart)) or (apart and steps.min() < -DAY // 2):
            problem = "may be on another day; give the times a date, or put the rows in order"
            raise ValueError(str(blame(int(np.abs(steps).argmax()) + 1, problem)))
        return passed

    def to_utc(
        self, local: np.ndarray, blame: Blame, names: pa.ChunkedArray | None = None
    ) -> np.ndarray:
        """``names`` has the zone that each time names, or ``""``."""
        zones, index = ([""], np.zeros(len(local), int)) if names is None else distinct(names)
        ticks = local.copy()
        for i, name in enumerate(zones):
            rows = np.flatnonzero(index == i)
            year = min(max(1970 + int(local[rows[0]] // (365.2425 * DAY)), 2), 9998)
            try:
                zone = self._meaning(name, zones, year)
            except LookupError as doubt:
                error = blame(index == i, doubt.args[0])
                raise (ValueError(str(error)) if _meanings(name, year) else error) from None
            ticks[rows] = self._localize(local, rows, zone, blame)
        return ticks

    def _meaning(self, name: str, names: list[str], year: int) -> datetime.tzinfo:
        if name == "UTC" or "/" in name:
            try:
                return find_zone(name)
            except ValueError:
                raise LookupError("names an unknown time zone; correct it") from None
        if self.zone and name in (own := _names_in(self.zone, year)):
            return datetime.timezone(own[name])
        zones = _meanings(name, year) if name else []
        # CST beside CDT is not China's.
        zones = [zone for zone in zones if set(names) - {"", "UTC"} <= set(zone)] or zones
        if self.zone and len({zone[name] for zone in zones}) > 1:
            offset = self.zone.utcoffset(None)
            zones = [zone for zone in zones if zone.get(names[0]) == offset]
        offsets = [offset for offset, _ in Counter(zone[name] for zone in zones).most_common()]
        if len(offsets) == 1:
            return datetime.timezone(offsets[0])
        if self.zone:
            return self.zone
        if not offsets:
            raise LookupError("names an unknown time zone; pass --timezone, such as Europe/Berlin")
        flags = " or ".join(f"--timezone {datetime.timezone(offset)}" for offset in offsets)
        raise LookupError(f"names a time zone with several meanings; pass {flags}")

    def _localize(
        self, local: np.ndarray, rows: np.ndarray, zone: datetime.tzinfo, blame: Blame
    ) -> np.ndarray:
        clock = pd.DatetimeIndex(local[rows].astype("datetime64[us]"))
        passes = [
            clock.tz_localize(zone, np.full(len(rows), summer), "NaT") for summer in (True, False)
        ]
        if (skipped := passes[0].isna()).any():
            problem = f"does not exist in {zone}, where the clock skips it; check --timezone"
            raise blame(np.isin(np.arange(len(local)), rows[skipped]), problem)
        early, late = np.sort([times.as_unit("us").asi8 for times in passes], axis=0)
        twice, series = np.flatnonzero(early != late), self.series[rows]
        if np.sign(np.diff(early)).sum() < 0:  # newest first
            twice = twice[::-1]
        days = (local[rows[twice]] // DAY).tolist()
        nights = list(zip(series[twice].tolist(), days, strict=True))
        readings, ticks = Counter(nights), early.copy()
        floor = -np.inf if self.after is None else self.after - self.slack
        latest: dict[tuple[int, int], float] = {}
        for i, before, night in zip(twice, np.roll(twice, 1), nights, strict=True):
            last = latest.get(night, -np.inf)
            # An hourly log shows the second pass only by repeating a time.
            again = early[i] < last or (early[i] == last and readings[night] == 2)
            follows = abs(i - before) == 1 and 0 <= late[i] - ticks[before] < HOUR // 2
            if again or early[i] <= floor or (follows and ticks[before] == late[before]):
                ticks[i] = late[i]
            latest[night] = ticks[i]
        return ticks


def _midnights(ticks: np.ndarray) -> np.ndarray:
    """A step back of over half a day passes midnight. A row may also lag, from just before it."""
    steps = np.diff(ticks, prepend=ticks[:1])
    return np.cumsum(steps < -DAY // 2) - np.cumsum(steps > DAY - HOUR)


def _names_in(zone: datetime.tzinfo, year: int) -> dict[str, datetime.timedelta]:
    """A zone's names in winter and in summer, with their offsets."""
    days = [datetime.datetime(year, month, 15, tzinfo=zone) for month in (1, 7)]
    return {str(day.tzname()): day.utcoffset() or datetime.timedelta() for day in days}


def zone_that_repeats(*ticks: int) -> str:
    """A zone whose clocks show all of these local times twice, or ``""``."""
    times = [np.datetime64(int(tick), "us").item() for tick in ticks]
    if not all(isinstance(time, datetime.datetime) and (time.hour + 2) % 24 < 6 for time in times):
        return ""  # clocks go back at night, and loading every zone takes a moment
    for zone in _places():
        if all(zone.utcoffset(time) > zone.utcoffset(time.replace(fold=1)) for time in times):
            return zone.key
    return ""


@lru_cache(maxsize=1)
def _places() -> list[Any]:
    """Every zone, and some well-known ones first."""
    names = sorted(name for name in zoneinfo.available_timezones() if "/" in name)
    return [zoneinfo.ZoneInfo(name) for name in sorted(names, key=lambda name: name not in _KNOWN)]


@lru_cache(maxsize=4)
def _all_zones(year: int) -> list[dict[str, datetime.timedelta]]:
    return [_names_in(zone, year) for zone in _places()]


def _meanings(name: str, year: int) -> list[dict[str, datetime.timedelta]]:
    return [zone for zone in _all_zones(year) if name in zone]
