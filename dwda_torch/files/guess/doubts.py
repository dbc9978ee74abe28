"""What is said about readings once they are read: the notice, and the doubts."""

import shlex
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..tables.messages import warn
from ..tables.names import quoted
from ..tables.table import INDEX
from .options import Options
from .quantities import check_quantities, sensor_units
from .raw import Layout, RawReadings
from .spelling import counts_days

# What loggers and weather services write for a missing reading.
_CODES: tuple[float, ...] = (-9999, -7999, -6999, -999.9, -999, 999, 999.9, 9999, 9999.9, 99999)
_CODES += tuple(np.array(_CODES, np.float32).tolist())


class LeftOut(UserWarning):
    """A column is no sensor. The commands print the notice instead."""


def notice(layouts: Sequence[Layout], sensors: Sequence[str]) -> str:
    """One line on what was read."""
    layout = layouts[0]
    time = repr(layout.time_header) if layout.time_header else "the first column"
    time = "the row index" if INDEX in layout.time else time
    count = f"{len(sensors):,} sensor{'s' * (len(sensors) > 1)}"
    source = f" named in column {layout.sensor[0] + 1}" if layout.sensor else ""
    text = f"Read the time from {time}, and {count}{source}: {quoted(sensors, 6)}."
    left_out = {name: why for each in layouts for name, why in each.left_out.items()}
    named = {why: [n for n in left_out if left_out[n] == why] for why in left_out.values()}
    groups = [f"{quoted(names, 4)} ({why})" for why, names in named.items()]
    return f"{text} Left out: {'; '.join(groups)}." if groups else text


def check_readings(files: Sequence[RawReadings], options: Options) -> None:
    """Speak of columns that were left out, of mixed quantities, and of codes for gaps or days."""
    said: set[object] = set()
    units: dict[str, object] = {}
    for raw in files:
        path, layout = raw.times.path, raw.layout
        if (names := tuple(layout.left_out)) and names not in said:
            verb = "is" if len(names) == 1 else "are"
            message = f"{path}: {quoted(names)} {verb} left out; --columns names the sensors"
            warn(message, LeftOut)
        if tuple(raw.names) not in said:
            check_quantities(raw, options)
        if "codes" not in said and _check_codes(raw):
            said.add("codes")
        said |= {names, tuple(raw.names)}
        if len(own := set(sensor_units(raw)) - {""}) == 1:
            units.setdefault(own.pop(), path)
    times, heading = files[0].times, files[0].layout.time_header
    if options.every is None and counts_days(times.text, heading):
        remedy = "format the column as dates, or pass --every with a unit, such as 1d"
        warn(times.error(0, f"looks like a spreadsheet's date, and is read as a number; {remedy}"))
    if absent := set.intersection(*(raw.layout.not_found for raw in files)):
        warn(f"found no {quoted(sorted(absent))}; check the spelling")
    if len(units) > 1:
        which = " and ".join(f"{path} is in {unit}" for unit, path in list(units.items())[:3])
        warn(f"{which}; convert them to one unit")


def check_overlap(
    files: Sequence[RawReadings], ticks: Sequence[np.ndarray], options: Options
) -> None:
    """Files with one heading may be parts of a log, but not if they differ over the same period."""
    columns = [
        (k, name, own[read], raw.values[read, k], raw)
        for raw, own in zip(files, ticks, strict=True)
        if len(files) > 1 and not (raw.layout.sensor or options.duplicates)
        for k, name in enumerate(raw.names[:5])  # the first may be alike in all, such as dry days
        if (read := ~np.isnan(raw.values[:, k])).any()
    ]
    columns.sort(key=lambda column: (*column[:2], np.median(column[2])))
    for (k, name, times, values, raw), (_, heading, later, others, other) in pairwise(columns):
        if name != heading or np.quantile(later, 0.1) > np.quantile(times, 0.9):
            continue
        _, i, j = np.intersect1d(times, later, return_indices=True)
        same = np.count_nonzero(values[i] == others[j])
        start, end = max(times.min(), later.min()), min(times.max(), later.max())
        shared = min(np.count_nonzero((start <= t) & (t <= end)) for t in (times, later))
        flag = str(raw.layout.values[k] + 1) if name.isdecimal() else shlex.quote(name)
        problem = (
            f"{raw.times.path} and {other.times.path} have different readings of {name!r} for the "
            f"same period; if each file is a sensor, pass --value {flag} or another heading"
        )
        if same < len(i) and not options.merges:
            alongside = 2 * same < shared and 2 * shared > min(len(times), len(later))
            raise ValueError(problem + ", or else --duplicates first or last" * (not alongside))
        if 2 * same < shared:
            return warn(f"{problem}, as they are now merged")


def _check_codes(raw: RawReadings) -> bool:
    values = raw.values
    suspects = np.abs(values) >= min(map(abs, _CODES))
    if not suspects.any():
        return False
    for code in np.intersect1d(values[suspects], _CODES):
        columns = values[:, (values == code).any(axis=0)]
        others = np.abs(columns[~np.isin(columns, _CODES) & ~np.isnan(columns)])
        if len(np.unique(others)) >= 5 and others.max() < abs(code) / 5:
            warn(
                f"{raw.times.path}: {code:g} is read as a reading; pass --missing {code:g} if it "
                "marks a gap"
            )
            return True
    return False
