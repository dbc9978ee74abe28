"""A clock that goes back, as against rows that are merely out of order."""

import warnings

import numpy as np

from ..layout import Part
from ..times import HOUR, Times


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
    if np.ptp(np.diff(ordered)) == 0 and np.ptp(forward) > 0:
        return None  # sorting makes the steps even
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
