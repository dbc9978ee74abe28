"""One sensor's readings, with gaps and of any length, as something that a plot can show."""

import numpy as np

# A pause is a gap if it is this many times longer than nine in ten of the sensor's pauses.
_GAP = 5


def thinned(times: np.ndarray, values: np.ndarray, most: int) -> list[np.ndarray]:
    """The finite `values` as about `most` points to join: their times, means, lows and highs.

    All four are NaN at a gap. A sensor that reports rarely is still joined.
    """
    own = np.isfinite(values)
    times, values = times[own], values[own].clip(-1e100, 1e100)
    if not len(times):
        return [times, values, values, values]
    resumed = _after_gaps(times, most)
    starts = np.union1d(np.arange(0, len(times), -(-len(times) // most)), resumed)
    counts = np.diff(starts, append=len(times))
    parts = (
        np.add.reduceat(times, starts) / counts,
        np.add.reduceat(values, starts) / counts,
        np.minimum.reduceat(values, starts),
        np.maximum.reduceat(values, starts),
    )
    return [np.insert(part, np.searchsorted(starts, resumed), np.nan) for part in parts]


def _after_gaps(times: np.ndarray, resolution: int) -> np.ndarray:
    """The indices of the `times` that end a gap wide enough to see among `resolution` points."""
    pauses = np.diff(times)
    if not len(pauses):
        return np.zeros(0, dtype=np.int64)
    longest = max(_GAP * np.quantile(pauses, 0.9, method="lower"), np.ptp(times) / resolution)
    return np.flatnonzero(pauses > longest) + 1


def stretches(times: np.ndarray, holds: np.ndarray, resolution: int) -> np.ndarray:
    """The first and last time [k, 2] of each stretch without a gap in which `holds` is true."""
    first = holds & np.diff(holds, prepend=False)
    last = holds & np.diff(holds, append=False)
    resumed = _after_gaps(times, resolution)
    first[resumed], last[resumed - 1] = holds[resumed], holds[resumed - 1]
    return np.stack([times[first], times[last]], axis=1)
