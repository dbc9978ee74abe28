"""Join a time that is split over several columns."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..tables.cells import Cells, join, matches

# What each numeric part of a time of day counts, and the most that it can be.
_CLOCK = {"hour": (3600, 24), "minute": (60, 59), "second": (1, 60)}


def join_time(cells: Mapping[int, Cells], time: Mapping[int, str]) -> Cells:
    """The time of each row as one cell. Parts that are bare numbers come out as in ISO 8601."""
    text = [cells[i] for i, part in time.items() if part == "text"]
    parts = {part: cells[i] for i, part in time.items() if part != "text"}
    # A spreadsheet stores a date as its midnight.
    if text and len(time) > 1 and matches(text[0].text[:1], " 00:00:00$").any():
        text[0] = replace(text[0], text=pc.replace_substring(text[0].text, " 00:00:00", ""))
    if "year" in parts:
        text.insert(0, replace(parts["year"], text=_date(parts)))
    if clock := {p: column for p, column in parts.items() if p in (*_CLOCK, "hhmm", "hhmmss")}:
        text.append(replace(text[0], text=_time_of_day(clock)))
    return join(text)


def _numbers(cells: Cells, part: str, low: int, high: int) -> np.ndarray:
    fraction = r"\d*" if part in ("hour", "second") else "0*"
    valid = matches(cells.text, rf"^\d{{1,6}}([.,]{fraction})?$")
    digits = pc.replace_substring(pc.if_else(valid, cells.text, "nan"), ",", ".")
    numbers = np.asarray(digits.cast(pa.float64()))
    if not (fits := (low <= numbers) & (numbers < high + 1)).all():
        raise cells.error(~fits, f"is no {part}; correct it, or check --time")
    return numbers


def _date(parts: dict[str, Cells]) -> pa.ChunkedArray:
    year = _numbers(parts["year"], "year", 0, 9999).astype(int)
    year += np.where(year < 69, 2000, np.where(year < 100, 1900, 0))  # as strptime has it
    start = (year - 1970).astype("datetime64[Y]")
    if "month" in parts:
        months = _numbers(parts["month"], "month", 1, 12).astype(int)
        start = start.astype("datetime64[M]") + (months - 1)
    days = start.astype("datetime64[D]")
    for part in {"day", "day of year"} & set(parts):
        days = days + (_numbers(parts[part], part, 1, 366) - 1).astype(int)
        if (beyond := days.astype(start.dtype) != start).any():
            raise parts[part].error(beyond, f"is no {part} then; correct it")
    return pa.chunked_array([pa.array(days).cast(pa.string())])


def _time_of_day(parts: dict[str, Cells]) -> pa.ChunkedArray:
    seconds = np.zeros(1)
    for part, cells in parts.items():
        if part in _CLOCK:
            size, most = _CLOCK[part]
            seconds = seconds + size * _numbers(cells, part, 0, most)
            continue
        scale = 100 if part == "hhmm" else 1
        digits = _numbers(cells, f"time as {part}", 0, 240000 // scale) * scale
        if (wrong := (digits // 100 % 100 > 59) | (digits % 100 > 59)).any():
            raise cells.error(wrong, f"is no time as {part}; correct it, or check --time")
        seconds = seconds + 3600 * (digits // 10000) + 60 * (digits // 100 % 100) + digits % 100
    distinct, index = np.unique(seconds.round(3), return_inverse=True)
    labels = [f"{s // 3600:02.0f}:{s // 60 % 60:02.0f}:{s % 60:06.3f}" for s in distinct.tolist()]
    shortest = ".000" if {"second", "hhmmss"} & set(parts) else ":00.000"
    labels = [label.removesuffix(shortest).removesuffix(".000") for label in labels]
    return pa.chunked_array([pa.array(labels, pa.string()).take(index)])
