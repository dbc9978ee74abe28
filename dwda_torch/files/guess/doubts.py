"""What is said about readings once they are read: the notice, and the doubts."""

import shlex
import warnings
from collections.abc import Sequence

import numpy as np

from ..layout import Layout, Part
from ..names import listing
from ..options import Options
from ..times import HOUR, Times
from .levels import apart
from .words import HOUSEKEEPING, heading_unit, quantity, role, statistic, stem

# What loggers and weather services write for a missing reading.
_CODES = (-9999, -7999, -6999, -999.9, -999, 999, 999.9, 9999, 9999.9, 99999)
_SAMPLE = 1000


class LeftOut(UserWarning):
    """A column is no sensor. The commands print the notice instead."""


def notice(layouts: Sequence[Layout], sensors: Sequence[str]) -> str:
    """One line on what was read."""
    layout = layouts[0]
    time = repr(layout.time_header) if layout.time_header else "the first column"
    time = time if layout.time else "the row index"
    count = f"{len(sensors):,} sensor{'s' * (len(sensors) > 1)}"
    source = f" named in column {layout.sensor[0] + 1}" if layout.sensor else ""
    text = f"Read the time from {time}, and {count}{source}: {listing(sensors, 6)}."
    left_out = {name: why for each in layouts for name, why in each.left_out.items()}
    reasons = dict.fromkeys(left_out.values())
    groups = [
        f"{listing([n for n in left_out if left_out[n] == why], 4)} ({why})" for why in reasons
    ]
    return f"{text} Left out: {'; '.join(groups)}." if groups else text


def check_readings(parts: Sequence[Part], options: Options) -> None:
    """Speak of columns that were left out, of mixed quantities, and of codes for a gap."""
    said: set[object] = set()
    units: dict[str, object] = {}
    for part in parts:
        path, layout = part.times.path, part.layout
        if (names := tuple(layout.left_out)) and names not in said:
            verb = "is" if len(names) == 1 else "are"
            message = f"{path}: {listing(names)} {verb} left out; --columns names the sensors"
            warnings.warn(message, LeftOut, stacklevel=3)
        if tuple(part.names) not in said:
            _check_quantities(part, options)
        if "codes" not in said and _check_codes(part):
            said.add("codes")
        said |= {names, tuple(part.names)}
        if len(own := set(_units(part)) - {""}) == 1:
            units.setdefault(own.pop(), path)
    if len(units) > 1:
        files = " and ".join(f"{path} is in {unit}" for unit, path in list(units.items())[:3])
        warnings.warn(f"{files}; convert them to one unit", stacklevel=3)


def _units(part: Part) -> list[str]:
    layout = part.layout
    given = (
        [heading_unit(n) or layout.units[0] for n in part.names] if layout.sensor else layout.units
    )
    return [in_cells or in_header for in_cells, in_header in zip(part.units, given, strict=True)]


def _check_quantities(part: Part, options: Options) -> None:
    path, layout, names = part.times.path, part.layout, part.names
    units = _groups(_units(part))
    chosen = options.columns is not None
    if len(known := [unit for unit in units if unit]) > 1:
        shown = "; ".join(f"{u}: {listing([names[i] for i in units[u]], 3)}" for u in known[:4])
        more = "; and others" if known[4:] else ""
        problem = f"different units ({shown}{more}); pick the sensors of one quantity, as with "
        problem += _columns_flag(part, units[known[0]])
        if layout.units_line:
            column = layout.values[units[known[0]][0]] + 1
            where = f"{path}, line {layout.units_line}, column {column}"
            problem = f"{where}: {known[0]!r} is one of several {problem}"
        else:
            problem = f"{path}: the sensors have {problem}"
        # What looks like a unit in a heading may be a mere part of the name.
        if not chosen and (layout.units_line or layout.units_in_cells):
            raise ValueError(problem)
        return warnings.warn(problem, stacklevel=4)
    if chosen or len(names) < 2:
        return None
    if odd := _odd_ones(part, same_unit=list(units) != [""] and len(units) == 1):
        rest = sorted(set(range(len(names))) - set(odd))
        kinds = [f"{quantity(names[i])} {statistic(names[i])}" for i in rest]
        rest = [rest[i] for i in next(iter(_groups(kinds).values()))]
        warnings.warn(
            f"{path}: {listing([names[i] for i in odd], 4)} look{'s' * (len(odd) == 1)} like "
            f"another quantity than {listing([names[i] for i in rest], 4)}; if so, pick the "
            f"sensors, as with {_columns_flag(part, rest)}",
            stacklevel=4,
        )


def _odd_ones(part: Part, same_unit: bool) -> list[int]:
    """The sensors whose names, or else levels, set them apart from most of the others."""
    kinds = [quantity(name) for name in part.names]
    groups = _groups(kinds)
    main = next((kind for kind in groups if kind not in HOUSEKEEPING), next(iter(groups)))
    named = [kind for kind in groups if kind and kind not in HOUSEKEEPING]
    plain = {k for k in groups if k in HOUSEKEEPING or (k and len(named) > 1)} - {main}
    if (same_unit and not plain) or (len(groups) == 1 and (main or part.layout.sensor)):
        return []
    samples = _samples(part)
    if len(groups) > 1:
        pooled = np.concatenate([samples[i] for i in groups[main]])
        return [
            i
            for i, kind in enumerate(kinds)
            if kind in plain
            or (kind != main and len(samples[i]) and len(pooled) and apart(samples[i], pooled))
        ]
    live = [i for i, sample in enumerate(samples) if len(sample) > 2 or len(set(sample)) > 1]
    if len(live) < 2:
        return []
    middle = sorted(live, key=lambda i: np.median(samples[i]))[(len(live) - 1) // 2]
    steps = np.diff(np.unique(np.concatenate([samples[i] for i in live[:20]])))
    far = [
        i
        for i in live
        if apart(samples[i], samples[middle])
        and abs(np.median(samples[i]) - np.median(samples[middle])) > 10 * steps.min(initial=np.inf)
    ]
    # Among like sensors that outvote it, an odd one is a fault, and the estimator will say so.
    stems = {stem(part.names[i]) for i in live if i not in far}
    outvoted = 2 * len(far) < len(live) and role(part.names[middle]) != "placeholder"
    return [
        i for i in far if not outvoted or (len(stems) == 1 and stem(part.names[i]) not in stems)
    ]


def _groups(labels: Sequence[str]) -> dict[str, list[int]]:
    """The positions of each label, the commonest label first."""
    groups: dict[str, list[int]] = {}
    for i, label in enumerate(labels):
        groups.setdefault(label, []).append(i)
    return dict(sorted(groups.items(), key=lambda group: -len(group[1])))


def _samples(part: Part) -> list[np.ndarray]:
    """Some readings of each sensor, from all over the file."""
    if part.layout.sensor:
        rows = np.random.default_rng(0).permutation(len(part.values))[: 100 * _SAMPLE]
        values, sensors = part.values[rows, 0], part.sensors[rows, 0]
        columns = [values[sensors == i] for i in range(len(part.names))]
    else:
        columns = list(part.values[:: max(1, len(part.values) // _SAMPLE)].T)
    return [column[~np.isnan(column)] for column in columns]


def _columns_flag(part: Part, sensors: Sequence[int]) -> str:
    names = [part.names[i] for i in sensors]
    if part.layout.sensor or (len(names) <= 8 and not any("," in name for name in names)):
        return shlex.join(["--columns", ",".join(name.replace(",", "?") for name in names[:20])])
    numbers = np.array([part.layout.values[i] + 1 for i in sensors])
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return "--columns " + ",".join(f"{r[0]}-{r[-1]}" if len(r) > 1 else str(r[0]) for r in runs)


def _check_codes(part: Part) -> bool:
    values = part.values
    suspects = np.abs(values) >= min(map(abs, _CODES))
    if not suspects.any():
        return False
    for code in np.intersect1d(values[suspects], _CODES):
        columns = values[:, (values == code).any(axis=0)]
        others = np.abs(columns[~np.isin(columns, _CODES) & ~np.isnan(columns)])
        if len(np.unique(others)) >= 5 and others.max() < abs(code) / 5:
            warnings.warn(
                f"{part.times.path}: {code:g} is read as a reading; pass --missing {code:g} if it "
                "marks a gap",
                stacklevel=4,
            )
            return True
    return False


def check_clock(part: Part, times: Times) -> None:
    """Warn if a sensor's clock goes back and runs on from there, so that sorting mixes two runs."""
    order, bounds = np.arange(len(times.ticks)), np.zeros(0, int)
    if part.layout.sensor:
        sensors = part.sensors[:, 0].astype(np.min_scalar_type(len(part.names)))
        order, bounds = np.argsort(sensors, kind="stable"), np.cumsum(np.bincount(sensors))[:-1]
    found = []
    for rows in np.split(order, bounds):
        steps = np.diff(times.ticks[rows])
        rows = rows[::-1] if np.sign(steps).sum() < 0 else rows  # newest first
        if back := _goes_back(times.ticks[rows], rows, part.values, times.kind == "date"):
            found.append(back)
    if found:
        row, before, summer = min(found)
        remedy = (
            "if summer time ends there, pass the log's --timezone, such as Europe/Berlin"
            if summer
            else "if the clock was reset, split the file there or correct the times"
        )
        problem = f"goes back from {part.times.text[before].as_py()!r}, so two runs are mixed"
        warnings.warn(str(part.times.error(row, f"{problem}; {remedy}")), stacklevel=3)


def _goes_back(
    ticks: np.ndarray, rows: np.ndarray, values: np.ndarray, local: bool
) -> tuple[int, int, bool] | None:
    """The first row at which the clock goes back, the row before, and whether it is by an hour."""
    steps = np.diff(ticks)
    forward = steps[steps > 0]
    if len(forward) == len(steps) or len(forward) < 2:
        return None
    usual = float(np.median(forward))
    # In an hourly log, the repeated hour is a step of nothing.
    backs = np.flatnonzero(steps <= 0 if local and usual == HOUR else steps < 0)
    even = np.mean(np.abs(forward - usual) < 0.4 * usual) >= 0.75
    if len(backs) * (2 if even else 20) > len(forward):
        return None  # shuffled
    ordered = np.sort(ticks)
    for i in backs[:100]:
        size, twins = -steps[i], rows[: i + 1][ticks[: i + 1] == ticks[i + 1]]
        if any(np.array_equal(values[j], values[rows[i + 1]], equal_nan=True) for j in twins):
            continue  # two downloads overlap
        summer = local and size < HOUR and (not even or abs(HOUR - size - usual) < 0.4 * usual)
        runs_on = len(forward) > 2 and i + 1 < len(steps) and steps[i + 1] > 0
        around = steps[max(i - 1, 0) : i + 2]
        if (around > max(size + usual / 2, 1.5 * usual)).any() or not (
            summer or (runs_on and size >= usual)
        ):
            continue  # one row is out of place
        at = np.searchsorted(ordered, ticks[i + 1])
        crowded = np.diff(ordered[max(at - 1, 0) : at + 2]).min() < 0.75 * usual
        # A clock that restarts at 1970 or 2000 crowds nothing.
        if crowded or np.diff(ordered[at:]).max() > 1000 * usual < size:
            return int(rows[i + 1]), int(rows[i]), bool(summer)
    return None
