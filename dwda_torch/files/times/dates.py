"""Times from text: plain numbers, Unix times, and dates in their many spellings."""

import contextlib
import datetime
import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..tables.cells import distinct, matches
from .ticks import DAY, SECOND, Blame, TimeKind, Times
from .zones import LocalClock

ORDERS = {
    "dmy": ("%d %m %Y", "%d %m %y"),
    "mdy": ("%m %d %Y", "%m %d %y"),
    "ymd": ("%y %m %d",),
}
_MONTH_DAY = r"(0[1-9]|1[0-2])([0-3]\d)"
PACKED = rf"^((?:19|20)\d\d){_MONTH_DAY}(?:[T_]?([01]\d|2[0-4])(?::?([0-5]\d)([0-5]\d)?)?(Z)?)?$"
PACKED_SHORT = rf"^(\d\d){_MONTH_DAY}([01]\d|2[0-4])([0-5]\d)([0-5]\d)?()$"

_UNAMBIGUOUS = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %Y")
_FILLER = r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|at"
_PARTS = (
    r"(?i)^(?P<date>.*?)(?:(?:^|[\s\x{a0}T,_:+]+)"
    r"(?P<hour>\d+):(?P<minute>[0-5]\d)(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?"
    r"[\s\x{a0}\x{202f}]*(?:(?P<half>[ap])\.?m\b\.?)?"
    r"\s*(?P<zone>(?:Z|UTC|GMT)?(?:(?P<shift>[+-]\d\d?):?(?P<extra>\d\d)?)?)"
    r"(?:[\s\x{a0}]*(?P<name>(?-i:[A-Z]{3,5})|[a-z]+/[\w/+-]+)| \([a-z ]+\))?(?P<year> \d{4})?)?$"
)
_DAYS = r"^(-?\d{1,6}) days?$|^$"


@dataclass(frozen=True)
class Spelling:
    """How a log writes its times.

    Attributes:
        numeric: Whether they are numbers.
        per_second: How many of a Unix time's units make a second, or 0 for plain numbers.
        days: Whether the numbers are a spreadsheet's days.
        packed: The pattern of a date and time without separators.
        orders: The orders of day, month and year that fit all dates so far.
        kind: That of the times so far.
    """

    numeric: bool = False
    per_second: int = 0
    days: bool = False
    packed: str | None = None
    orders: tuple[str, ...] = tuple(ORDERS)
    kind: TimeKind | None = None


def parse_times(
    text: pa.ChunkedArray, spelling: Spelling, clock: LocalClock, blame: Blame
) -> tuple[Times, Spelling]:
    """The times, and the spelling with what they have shown of it."""
    if spelling.numeric:
        times = _from_numbers(text, spelling, blame)
    else:
        if spelling.packed:
            text = unpack_digits(whole_digits(text), spelling.packed)
        iso = _from_iso(text)
        times, spelling = (iso, spelling) if iso else _from_dates(text, spelling, clock, blame)
        if times.kind == "date" and clock.zone:
            times = Times(clock.to_utc(times.ticks, blame), "zoned")
    if spelling.kind not in (None, times.kind):
        raise blame(0, "is not written like the times before it; correct it")
    return times, replace(spelling, kind=times.kind)


def whole_digits(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Packed digits as they were before a program saved them as floats, such as ``2024.0``."""
    if matches(text[:1], r"^\d+\.(0*|\d+[eE]\+\d+)$").any():
        with contextlib.suppress(pa.ArrowInvalid):
            return text.cast(pa.float64()).cast(pa.int64()).cast(pa.string())
    return text


def unpack_digits(text: pa.ChunkedArray, pattern: str) -> pa.ChunkedArray:
    """Put the separators of ISO 8601 between packed digits."""
    century = "20" if pattern == PACKED_SHORT else ""
    text = pc.replace_substring_regex(text, pattern, century + r"\1-\2-\3 \4:\5:\6\7")
    text = pc.replace_substring_regex(text, r"( \d\d)::", r"\1:00:")
    return pc.replace_substring_regex(text, r"[ :]+(Z?)$", r"\1")


def _from_iso(text: pa.ChunkedArray) -> Times | None:
    """ISO 8601 needs no search. A cast is slow to fail, so the first cell goes first."""
    kinds: dict[TimeKind, str | None] = {"date": None, "zoned": "UTC"}
    for kind, zone in kinds.items():
        with contextlib.suppress(pa.ArrowInvalid):
            text[:1].cast(pa.timestamp("us", zone))
            return Times(np.asarray(text.cast(pa.timestamp("us", zone)).cast(pa.int64())), kind)
    return None


def _from_numbers(text: pa.ChunkedArray, spelling: Spelling, blame: Blame) -> Times:
    valid = matches(text, r"^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d\d?)?$")
    if not valid.all():
        raise blame(~valid, "is not a number like the other times; correct it")
    # Rounds 999 and 1,000 would sort the wrong way round.
    grouped, commas = matches(text, r"^[1-9]\d?\d?,\d\d\d$"), matches(text, ",")
    if commas.any() and (grouped == commas).all() and not commas.all():
        raise blame(grouped, "may have a thousands comma; write times without one")
    numbers = np.asarray(pc.replace_substring(text, ",", ".").cast(pa.float64()))
    per_second = spelling.per_second
    if spelling.days:  # 25,569 is 1970, and few decimals only come near their second
        seconds, per_second = (numbers - 25_569) * 86_400, 1
        numbers = np.where(matches(text, r"[.,]\d{8}"), seconds.round(3), seconds.round())
    if not per_second:
        return Times(numbers, "number")
    if (beyond := np.abs(numbers) / per_second > 2.6e11).any():
        raise blame(
            beyond,
            f"is not a {'date' if spelling.days else 'Unix time'} like the others; correct it",
        )
    return Times(np.rint(numbers * (SECOND / per_second)).astype(np.int64), "date")


def _from_dates(
    text: pa.ChunkedArray, spelling: Spelling, clock: LocalClock, blame: Blame
) -> tuple[Times, Spelling]:
    """Read the time of day in bulk, and each distinct date once."""
    parts = pc.extract_regex(pc.replace_substring(text, "\n", " "), _PARTS)

    def part(name: str) -> pa.ChunkedArray:
        return pc.struct_field(parts, name)

    def given(name: str) -> np.ndarray:
        return np.asarray(pc.not_equal(part(name), ""))

    def number(name: str) -> np.ndarray:
        if not (filled := given(name)).any():
            return np.zeros(len(text))
        digits = pc.if_else(filled, part(name), "0")
        return np.asarray(pc.replace_substring(digits, ",", ".").cast(pa.float64()))

    dates, index = distinct(pc.binary_join_element_wise(part("date"), part("year"), ""))
    counts = [re.match(_DAYS, date) for date in dates]
    undated = np.array([count is not None for count in counts])[index]
    dated = spelling.kind in ("date", "zoned") if spelling.kind else undated.mean() <= 0.5

    hour, half, shift = number("hour"), given("half"), number("shift")
    if (wrong := hour > np.where(half, 12, 24 if dated else 10**6)).any():
        raise blame(wrong, "has no such hour; correct it")
    hour = np.where(half, hour % 12 + 12 * matches(part("half"), "[pP]"), hour)
    minutes = 60 * (hour - shift) + number("minute") - np.copysign(number("extra"), shift)
    ticks = np.rint((60 * minutes + number("second")) * SECOND).astype(np.int64)
    if not dated:
        if not undated.all():
            raise blame(~undated, "is not a time like the others; correct it")
        ticks += DAY * np.array([int(c[1] or 0) if c else 0 for c in counts])[index]
        elapsed = given("date").any() or hour.max() > 24
        if not elapsed and spelling.kind != "duration":
            ticks += DAY * clock.days_passed(ticks, blame)
        return Times(ticks, spelling.kind or ("duration" if elapsed else "time of day")), spelling

    days, orders = _parse_days(dates, index, spelling.orders, blame)
    ticks, offset = days * DAY + ticks, given("zone")
    zoned = offset | given("name")
    expected = spelling.kind == "zoned" if spelling.kind else zoned[0]
    if not clock.zone and (odd := zoned != expected).any():
        problem = "mixes times with and without a time zone; give all of them one, or a --timezone"
        raise blame(odd, problem)
    if (clock.zone or zoned.any()) and not offset.all():
        ticks = clock.to_utc(ticks, blame, pc.if_else(offset, "UTC", part("name")))
    kind: TimeKind = "zoned" if clock.zone or zoned.any() else "date"
    return Times(ticks, kind), replace(spelling, orders=orders)


def _parse_days(
    dates: list[str], index: np.ndarray, orders: tuple[str, ...], blame: Blame
) -> tuple[np.ndarray, tuple[str, ...]]:
    days: dict[str, list[int | None]] = {order: [] for order in orders}
    for i, date in enumerate(dates):
        for order in days:
            days[order].append(_parse_day(date, order))
        days = {order: found for order, found in days.items() if found[-1] is not None}
        if not days:
            unread = [all(_parse_day(d, order) is None for order in orders) for d in dates]
            raise blame(
                np.array(unread)[index] if unread[i] else index == i,
                "is not a time, or not in the order of the other dates; correct it, or check "
                "--time and --date-order",
            )
    first, *others = (np.array(found, np.int64) for found in days.values())
    for other in others:
        if (differ := (first != other)[index]).any():
            flags = " or ".join(f"--date-order {order}" for order in days)
            problem = f"does not show which part is the day; pass {flags}"
            raise ValueError(str(blame(differ, problem)))  # no fault of that line
    return first[index], tuple(days)


def _parse_day(date: str, order: str) -> int | None:
    # pandas writes a quarter as 2024Q1, and a week as its first and last days.
    date = re.sub(r"^(\d{4})-?Q([1-4])$", lambda q: f"{q[1]}-{3 * int(q[2]) - 2:02}", date)
    date = re.sub(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1", date)
    date = re.sub(rf"^(\d{{4}}){_MONTH_DAY}$", r"\1-\2-\3", date)
    words = re.findall(r"[^\W\d_]+|\d+", date.lower())
    words = [w if w.isdigit() else w[:3] for w in words if not re.fullmatch(_FILLER, w)]
    months = ("%Y %m",) if re.fullmatch(r"\d{4}-\d\d", date) else ()
    for form in (*_UNAMBIGUOUS, *ORDERS[order], *months):
        with contextlib.suppress(ValueError):
            day = datetime.datetime.strptime(" ".join(words), form)
            return (day - datetime.datetime(1970, 1, 1)).days
    return None
