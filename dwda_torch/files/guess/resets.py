"""A clock that goes back, as against rows that are merely out of order."""

import warnings
from itertools import islice, pairwise

import numpy as np

from ..times.ticks import HOUR, Times
from ..times.zones import zone_that_repeats
from .parts import Part

_MOST_BACKS = 100


def check_clock(part: Part, times: Times) -> None:
    """Warn if a sensor's clock goes back and runs on from there, so that sorting mixes two runs."""
    order, bounds = np.arange(len(times.ticks)), np.zeros(0, int)
    if part.layout.sensor:
        sensors = part.sensors[:, 0].astype(np.min_scalar_type(len(part.names)))
        order, bounds = np.argsort(sensors, kind="stable"), np.cumsum(np.bincount(sensors))[:-1]
    found = []
    for rows in np.split(order, bounds):
        rows = rows[::-1] if np.sign(np.diff(times.ticks[rows])).sum() < 0 else rows  # newest first
        if back := _first_step_back(times.ticks[rows], part.values, rows, times.kind == "date"):
            found.append((rows[back[0] + 1], rows[back[0]], back[1]))
    if not found:
        return
    row, before, zone = min(found)
    remedy = "if the clock was reset, split the file there or correct the times"
    if zone:
        remedy = f"summer time ends there, so pass the log's zone, as in --timezone {zone}"
    elif times.kind == "date":
        remedy += ", and if summer time ends there, pass --timezone"
    problem = f"goes back from {part.times.text[before].as_py()!r}, so two runs are mixed"
    warnings.warn(str(part.times.error(row, f"{problem}; {remedy}")), stacklevel=3)


def _first_step_back(
    ticks: np.ndarray, values: np.ndarray, rows: np.ndarray, local: bool
) -> tuple[int, str] | None:
    """The step at which one sensor's clock goes back, and a zone whose clocks do so then."""
    steps = np.diff(ticks)
    forward = steps[steps > 0]
    if len(forward) in (0, len(steps)):
        return None
    usual = float(np.median(forward))
    # In an hourly log, the repeated hour is a step of nothing.
    backs = np.flatnonzero(steps <= 0 if local and usual > 0.9 * HOUR else steps < 0)
    if 2 * len(backs) > len(forward):
        return None  # shuffled
    even = np.mean(np.abs(forward - usual) < 0.4 * usual) >= 0.75
    evened_by_sorting = np.ptp(forward) > 0 and np.ptp(np.diff(np.sort(ticks))) == 0
    # A few uneven rows can look like two runs by chance.
    telling = len(forward) > (2 if even else 20 * len(backs)) and not evened_by_sorting
    for i, end in islice(pairwise([*backs, len(steps)]), _MOST_BACKS):
        twins = rows[: i + 1][ticks[: i + 1] == ticks[i + 1]]
        if any(np.array_equal(values[j], values[rows[i + 1]], equal_nan=True) for j in twins):
            continue  # two downloads overlap
        size = -steps[i]
        if local and size < HOUR and (zone := zone_that_repeats(ticks[i + 1], ticks[i])):
            return int(i), zone
        # The clock jumps to and from a row that is out of place, and runs on from a reset.
        jumps = (steps[max(i - 1, 0) : i + 2] > size + usual / 2).any()
        if not telling or jumps or size < usual or end == i + 1:
            continue
        earlier, low, high = ticks[: i + 1], ticks[i + 1], ticks[end]
        overlaps = ((low <= earlier) & (earlier <= high)).any()
        if overlaps or earlier.min() - high > 10 * usual:  # such as a restart at 1970
            return int(i), ""
    return None
