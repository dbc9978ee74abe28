"""A clock that goes back or is wrong for a while, as against rows that are merely out of order."""

from itertools import islice, pairwise

import numpy as np

from ..tables.cells import Cells
from ..tables.messages import warn
from .ticks import DAY, HOUR, Times
from .zones import zone_that_repeats

_MOST_BACKS = 100


def check_clock(times: Times, cells: Cells, series: np.ndarray, values: np.ndarray) -> None:
    """Warn if sorting mixes two runs of a sensor's clock, or moves rows whose time is wrong."""
    order = np.argsort(series.astype(np.min_scalar_type(series.max(initial=0))), kind="stable")
    found = []
    for rows in np.split(order, np.cumsum(np.bincount(series))[:-1]):
        rows = rows[::-1] if np.sign(np.diff(times.ticks[rows])).sum() < 0 else rows  # newest first
        if fault := _first_fault(times, rows, cells, values):
            found.append(fault)
    if found:
        warn(cells.error(*min(found)))


def _first_fault(
    times: Times, rows: np.ndarray, cells: Cells, values: np.ndarray
) -> tuple[int, str] | None:
    """The row at which one sensor's clock is first at fault, and how."""
    ticks, local = times.ticks[rows], times.kind == "date"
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
    # A few uneven rows can look like two runs by chance, but not like two that lie far apart.
    plain = even or -steps.min() > 5 * forward.sum()
    telling = len(forward) > (2 if plain else 20 * len(backs)) and not evened_by_sorting
    for i, end in islice(pairwise([*backs, len(steps)]), _MOST_BACKS):
        row, twins = rows[i + 1], rows[: i + 1][ticks[: i + 1] == ticks[i + 1]]
        if any(np.array_equal(values[j], values[row], equal_nan=True) for j in twins):
            continue  # two downloads overlap
        size = -steps[i]
        back = f"goes back from {cells.text[rows[i]].as_py()!r}, so two runs are mixed"
        if local and size < HOUR and (zone := zone_that_repeats(ticks[i + 1], ticks[i])):
            remedy = f"summer time ends there, so pass the log's zone, as in --timezone {zone}"
            return row, f"{back}; {remedy}"
        if (stray := _stray(ticks, i, end, usual, telling)) is not None:
            problem = "is out of step with the lines around it, and is sorted away from them"
            return rows[stray], f"{problem}; correct it if the clock was wrong"
        # The clock jumps to and from a row that is out of place, and runs on from a reset.
        jumps = (steps[max(i - 1, 0) : i + 2] > size + usual / 2).any()
        if not telling or jumps or size < usual or end == i + 1:
            continue
        earlier, low, high = ticks[: i + 1], ticks[i + 1], ticks[end]
        overlaps = ((low <= earlier) & (earlier <= high)).any()
        if overlaps or earlier.min() - high > 10 * usual:  # such as a restart at 1970
            remedy = "if the clock was reset, split the file there or correct the times"
            remedy += ", and if summer time ends there, pass --timezone" * local
            return row, f"{back}; {remedy}"
    return None


def _stray(ticks: np.ndarray, i: int, end: int, usual: float, telling: bool) -> int | None:
    """The first of the wrong times on one side of the step back from ``i``, if it looks so."""
    ahead = int(np.append(ticks[i::-1] > ticks[i + 1], False).argmin())
    behind = int(np.count_nonzero(ticks[i + 1 : end + 1] < ticks[i]))
    size = ticks[i] - ticks[i + 1]
    for count, first in sorted([(ahead, i + 1 - ahead), (behind, i + 1)]):
        if count == 1 and abs(size + usual - DAY) < usual / 2 <= DAY / 6:
            return first  # the date turned a row late, or early
        if not telling or size < 5 * usual:
            continue
        if first > 0 and first + count < len(ticks):
            # They stand where rows are due, or the clock returns to near where it left.
            around = ticks[first + count] - ticks[first - 1]
            if abs(around - (count + 1) * usual) < usual / 2 or 0 <= 10 * around < size:
                return first
        elif count == 1 and size > 10 * usual * len(ticks):
            return first
    return None
