"""Whether times are dates, packed digits, Unix times, a spreadsheet's days or plain numbers."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..tables.cells import matches
from ..tables.numbers import is_number, to_number
from ..times.dates import ORDERS, PACKED, PACKED_SHORT, Spelling, unpack_digits, whole_digits
from ..times.ticks import DAY, parse_step
from .options import Options
from .words import unix_scale, words

# Unix times from 1989 to 2103.
_UNIX = (6e8, 4.2e9)
# A spreadsheet's days from 1982 to 2036. Above them lie modified Julian dates.
_DAYS = (30_000, 50_000)


def per_second(number: float) -> int:
    """How many units make a second, if the number is a Unix time; else 0."""
    return next((10**k for k in (0, 3, 6, 9) if _UNIX[0] < number / 10**k < _UNIX[1]), 0)


def counts_days(text: pa.ChunkedArray, heading: str) -> bool:
    """Whether times are days since 1900: by their heading, or as only those make round seconds."""
    sample = _sample(text)
    days = np.array([to_number(cell) for cell in sample])
    if not (sample and ((_DAYS[0] < days) & (days < _DAYS[1])).all()):
        return False
    recurring = any(re.search(r"[.,]\d{5}", cell) for cell in sample)
    dated = {"date", "datetime", "datum", "fecha"} & set(words(heading))
    return bool(dated) or (recurring and not (np.rint(days * 86_400) % 10).any())


def _sample(text: pa.ChunkedArray) -> list[str]:
    return [text[i].as_py() for i in range(0, len(text), max(1, len(text) // 99))]


def find_spelling(text: pa.ChunkedArray, heading: str, options: Options) -> Spelling:
    # Unasked, they stay the plain numbers that checkpoints hold, and that a plain --every bins.
    timed = not (options.every is None or is_number(str(options.every)))
    if timed and counts_days(text, heading):
        daily = (parse_step(options.every, "date") or 0) >= DAY
        if daily or matches(text, r"[.,]0*[1-9]").any():  # else another column may have the hour
            return Spelling(numeric=True, days=True)
    orders = (options.date_order,) if options.date_order else tuple(ORDERS)
    text = whole_digits(text)
    sample = _sample(text)
    allowed = unix_scale(heading)
    for pattern in (PACKED, PACKED_SHORT) if allowed is None else ():
        fitting = sum(bool(re.match(pattern, cell)) for cell in sample)
        if fitting >= 0.75 * len(sample) > 0 and _is_packed(text, pattern):
            return Spelling(packed=pattern, orders=orders)
    numbers = [cell for cell in sample if is_number(cell) and cell.count(".") < 2]
    if len(numbers) <= len(sample) / 2:
        return Spelling(orders=orders)
    middle = sorted(numbers, key=to_number)[len(numbers) // 2]
    scale = per_second(to_number(middle))
    return Spelling(numeric=True, per_second=scale if allowed in (None, scale) else 0)


def _is_packed(text: pa.ChunkedArray, pattern: str) -> bool:
    """Digits that could be a date or a number are whichever has the more even steps."""
    distinct = pa.chunked_array([pc.unique(text[:10_000])])
    if not matches(distinct, r"^\d+$").all():
        return pattern == PACKED
    dates = unpack_digits(pc.filter(distinct, matches(distinct, pattern)), pattern).to_pylist()
    clock = pd.to_datetime(dates, format="ISO8601", errors="coerce").dropna()
    as_dates = np.diff(np.sort(clock.as_unit("s").asi8))
    as_numbers = np.diff(np.sort(np.asarray(distinct.cast(pa.float64()))))
    if pattern == PACKED_SHORT:  # most Unix times of today could be read this way
        return len(clock) == len(distinct) and _evenness(as_dates) > max(0.9, _evenness(as_numbers))
    unix = per_second(float(text[0].as_py())) == 1
    if not unix or _evenness(as_numbers) < 1:
        return True
    if len(clock) < len(distinct):
        return False
    if as_numbers[0] % 5 == 0:
        hours = int(as_dates[0]) // 3600  # steps of 10 s or 10 min, or of a day, week or month
        return 24 % max(hours, 1) == 0 or hours == 168 or hours >= 672
    return True


def _evenness(steps: np.ndarray) -> float:
    """The share of the commonest step."""
    return np.unique(steps, return_counts=True)[1].max() / len(steps) if len(steps) else 0.0
