"""Whether the sensors of a file measure one quantity: by their units, names and levels."""

import shlex
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..tables.messages import warn
from ..tables.names import quoted
from .columns import apart
from .options import Options
from .raw import RawReadings
from .words import HOUSEKEEPING, heading_unit, is_series, is_unnamed, quantity, statistic, stem

_SAMPLE = 1000


def sensor_units(raw: RawReadings) -> list[str]:
    given = raw.layout.units
    if raw.layout.sensor:
        given = [heading_unit(name) or given[0] for name in raw.names]
    return [in_cells or in_header for in_cells, in_header in zip(raw.units, given, strict=True)]


def check_quantities(raw: RawReadings, options: Options) -> None:
    path, layout, names = raw.times.path, raw.layout, raw.names
    units, chosen = _groups(sensor_units(raw)), options.columns is not None
    if len(known := [unit for unit in units if unit]) > 1:
        shown = "; ".join(f"{u}: {quoted([names[i] for i in units[u]], 3)}" for u in known[:4])
        problem = (
            f"different units ({shown}{'; and others' * (len(known) > 4)}); pick the sensors of "
            f"one quantity, as with {_columns_flag(raw, _alike(names, units[known[0]]))}"
        )
        if layout.units_line and not layout.sensor:
            column = layout.values[units[known[0]][0]] + 1
            where = f"{path}, line {layout.units_line}, column {column}"
            problem = f"{where}: {known[0]!r} is one of several {problem}"
        else:
            problem = f"{path}: the sensors have {problem}"
        # What looks like a unit in a heading may be a mere part of the name.
        if not chosen and (layout.units_line or layout.units_in_cells):
            raise ValueError(problem)
        warn(problem)
    elif not chosen and (odd := _odd_ones(raw, one_unit=list(units) == known)):
        rest = _alike(names, sorted(set(range(len(names))) - set(odd)))
        warn(
            f"{path}: {quoted([names[i] for i in odd], 4)} look{'s' * (len(odd) == 1)} like "
            f"another quantity than {quoted([names[i] for i in rest], 4)}; if so, pick the "
            f"sensors, as with {_columns_flag(raw, rest)}"
        )


def _alike(names: Sequence[str], sensors: list[int]) -> list[int]:
    """The most of these sensors that share a statistic, but for the logger's own."""
    sensors = [i for i in sensors if quantity(names[i]) not in HOUSEKEEPING] or sensors
    largest, *_ = _groups([statistic(names[i]) for i in sensors]).values()
    return [sensors[i] for i in largest]


def _odd_ones(raw: RawReadings, one_unit: bool) -> list[int]:
    """The sensors whose names, or else levels, set them apart from most of the others."""
    measured = [quantity(name) for name in raw.names]
    groups = _groups(measured)
    if len(groups) == 1:
        return [] if measured[0] or one_unit or raw.layout.sensor else _odd_levels(raw)
    main = min(groups, key=lambda q: (q in HOUSEKEEPING, -len(groups[q]), not q))
    named = [q for q in groups if q and q not in HOUSEKEEPING]
    plain = {q for q in groups if q in HOUSEKEEPING or (q and len(named) > 1)}
    samples = _samples(raw)
    pooled = np.concatenate([samples[i] for i in groups[main]])

    def differs(i: int) -> bool:
        known = not one_unit and len(samples[i]) > 0 and len(pooled) > 0
        return measured[i] in plain or (known and apart(samples[i], pooled))

    return [i for i, q in enumerate(measured) if q != main and differs(i)]


def _odd_levels(raw: RawReadings) -> list[int]:
    """The sensors beyond a gap between the levels, where the names tell nothing."""
    samples, names = _samples(raw), raw.names
    live = [i for i, sample in enumerate(samples) if len(sample) > 2 or len(set(sample)) > 1]
    unnamed = all(is_unnamed(names[i]) for i in live)
    if len(live) < 2 or (is_series(names) and not unnamed):
        return []
    level = {i: np.median(samples[i]) for i in live}
    ranked = sorted(live, key=level.__getitem__)
    # Near zero any two levels differ by much, so they must also differ by ten of the finest steps.
    finest = np.diff(np.unique(np.concatenate([samples[i] for i in live[:20]]))).min(initial=np.inf)
    clusters = [ranked[:1]]
    for low, high in pairwise(ranked):
        if level[high] - level[low] > 10 * finest and apart(samples[low], samples[high]):
            clusters.append([])
        clusters[-1].append(high)
    main = min(clusters, key=lambda cluster: (-len(cluster), min(cluster)))
    far, stems = sorted(set(live) - set(main)), {stem(names[i]) for i in main}
    if unnamed or len(far) >= len(main):
        return far
    # Among like sensors that outvote it, an odd one is a fault, and the estimator will say so.
    return [i for i in far if len(stems) == 1 and stem(names[i]) not in stems]


def _groups(labels: Sequence[str]) -> dict[str, list[int]]:
    """The positions of each label, the commonest label first."""
    groups: dict[str, list[int]] = {}
    for i, label in enumerate(labels):
        groups.setdefault(label, []).append(i)
    return dict(sorted(groups.items(), key=lambda group: -len(group[1])))


def _samples(raw: RawReadings) -> list[np.ndarray]:
    """Some readings of each sensor, from all over the file."""
    if raw.layout.sensor:
        rows = np.random.default_rng(0).permutation(len(raw.values))[: 100 * _SAMPLE]
        values, sensors = raw.values[rows, 0], raw.sensors[rows, 0]
        columns = [values[sensors == i] for i in range(len(raw.names))]
    else:
        columns = list(raw.values[:: max(1, len(raw.values) // _SAMPLE)].T)
    return [column[np.abs(column) < 1e300] for column in columns]


def _columns_flag(raw: RawReadings, sensors: Sequence[int]) -> str:
    names = [raw.names[i] for i in sensors]
    if raw.layout.sensor or (len(names) <= 8 and not any("," in name for name in names)):
        return shlex.join(["--columns", ",".join(name.replace(",", "?") for name in names[:20])])
    numbers = np.array([raw.layout.values[i] + 1 for i in sensors])
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    return "--columns " + ",".join(f"{r[0]}-{r[-1]}" if len(r) > 1 else str(r[0]) for r in runs)
