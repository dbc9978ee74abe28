"""Each reading's flag, and what stands in for a reading that failed or is missing."""

import numpy as np

from ..sensors.trace import FAIL, PASS

#: QARTOD's two flags besides the grades.
NOT_EVALUATED, MISSING = 2, 9
#: The lowest and highest trusted reading, before there is one.
NO_RANGE = (np.nan, np.nan)


def flagged(values: np.ndarray, grades: np.ndarray, evaluated: np.ndarray) -> np.ndarray:
    """QARTOD's flags for readings [rows, columns]. One that nobody could check has not passed."""
    flags = np.where((grades == PASS) & ~evaluated, NOT_EVALUATED, grades)
    return np.where(np.isnan(values), MISSING, flags).astype(np.int8)


def kept(flags: np.ndarray) -> np.ndarray:
    return (flags != FAIL) & (flags != MISSING)


def within_range(
    expected: np.ndarray, values: np.ndarray, flags: np.ndarray, so_far: tuple[float, float]
) -> tuple[np.ndarray, tuple[float, float]]:
    """Clip each row to the range of the trusted readings up to it, and return that range too.

    A learned relation knows no bounds, and would otherwise fill a gap with negative rain.
    """
    trusted = np.where(kept(flags), values, np.nan)
    low = np.fmin.accumulate(np.append(so_far[0], np.fmin.reduce(trusted, axis=1)))
    high = np.fmax.accumulate(np.append(so_far[1], np.fmax.reduce(trusted, axis=1)))
    return expected.clip(low[1:, None], high[1:, None]), (low[-1].item(), high[-1].item())
