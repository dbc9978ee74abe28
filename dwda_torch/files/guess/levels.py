"""Whether two columns of numbers could be readings of one quantity."""

import numpy as np


def apart(a: np.ndarray, b: np.ndarray, *, loosely: bool = False) -> bool:
    """Whether their medians differ by a quarter, and by far more than the numbers scatter."""
    (low_a, mid_a, high_a), (low_b, mid_b, high_b) = (
        np.percentile(x, [25, 50, 75]) for x in (a, b)
    )
    distance = abs(mid_a - mid_b)
    scatter = 0 if loosely else 2 * (high_a - low_a + high_b - low_b)
    return bool(distance > max(scatter, max(abs(mid_a), abs(mid_b)) / 4))
