"""Notice readings that are directions, which the estimator would average as plain numbers."""

import warnings

import numpy as np

from ..files.tables.names import quoted

# A full turn, in degrees and in radians.
_TURNS = np.array([[360], [2 * np.pi]])
# How far, in turns, rounding may take a reading beyond the circle.
_SLACK = 0.005


class AngleWatch:
    """Warns, once, when two or more columns look like angles.

    Such a column spans nearly one turn, from zero or around zero. While the sensors lie on both
    sides of north, its distance from their median jumps by nearly a full turn. Those jumps
    outnumber the ones of two thirds of a turn, where in any other quantity the longer is the rarer.
    """

    def __init__(self, names: list[str]) -> None:
        self._names, self._warned = names, False
        self._last, self._low, self._high = np.full((3, len(names)), np.nan)
        self._full_steps, self._long_steps = np.zeros((2, len(_TURNS), len(names)), np.int64)

    def add(self, values: np.ndarray) -> None:
        """Take the next rows [rows, columns]."""
        if self._warned:
            return
        self._low = np.fmin(self._low, np.fmin.reduce(values, initial=np.nan))
        self._high = np.fmax(self._high, np.fmax.reduce(values, initial=np.nan))
        low, high = self._low / _TURNS, self._high / _TURNS
        from_zero = (low >= 0) & (high <= 1 + _SLACK)
        on_circle = from_zero | (np.maximum(-low, high) <= 0.5 + _SLACK)
        # Exactly zero is more often something that was switched off.
        own = np.where(on_circle.any(0) & (values != 0), values, np.nan)
        middle = (~np.isnan(own)).sum(1, keepdims=True) // 2
        distances = own - np.take_along_axis(np.sort(own), middle, 1)
        for column in np.flatnonzero(on_circle.any(0)).tolist():
            self._count_steps(column, distances[:, column])
        around = on_circle & (high - low > 0.8)
        full, long = self._full_steps * around, self._long_steps * around
        # Over all columns, the excess must be twice what chance would give.
        beyond_chance = (full - long).sum(1) > 2 * np.sqrt((full + long).sum(1))
        angular = (full > long)[beyond_chance].any(0)
        if angular.sum() >= 2:
            self._warned = True
            warnings.warn(
                f"the readings of {quoted([self._names[i] for i in np.flatnonzero(angular)])} "
                "look like angles. They are compared as plain numbers, so estimates and verdicts "
                "are wrong where they wrap around; check their sines and cosines instead",
                stacklevel=2,
            )

    def _count_steps(self, column: int, values: np.ndarray) -> None:
        own = np.append(self._last[column], values[~np.isnan(values)])
        self._last[column] = own[-1]
        turns = np.abs(np.diff(own)) / _TURNS
        # Two bands of equal width.
        self._full_steps[:, column] += (turns > 0.8).sum(1)
        self._long_steps[:, column] += ((turns > 0.6) & (turns <= 0.8)).sum(1)
