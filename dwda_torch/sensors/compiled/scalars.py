"""Bounds, running means and quartiles."""

import numpy as np

from .jit import compiled

#: Stands in for zero under a division. Its square is still a normal number.
TINY = 1e-100
# Up to so many values, comparing all pairs beats a sort, whose branches cannot be predicted.
_FEW = 16


@compiled
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@compiled
def at_least(value: float, bound: float) -> float:
    """A value that is NaN stays so, and a bound that is NaN does not bind."""
    return bound if bound > value else value


@compiled
def at_most(value: float, bound: float) -> float:
    return bound if bound < value else value


@compiled
def towards(old: float, new: float, rate: float) -> float:
    """A running mean's next value, exact at the rates zero and one."""
    return old + rate * (new - old) if rate < 0.5 else new - (new - old) * (1 - rate)


@compiled
def quartiles(
    values: np.ndarray, weights: np.ndarray, order: np.ndarray
) -> tuple[float, float, float]:
    """The least values at which the weights reach a quarter, half and three quarters of all."""
    if len(values) > _FEW:
        return _by_sorting(values, weights, order)
    total, low, middle, high = 0.0, np.inf, np.inf, np.inf
    for k in range(len(values)):
        total += weights[k]
    for k in range(len(values)):
        value, reached = values[k], 0.0
        for other in range(len(values)):
            reached += weights[other] * (values[other] <= value)
        low = min(low, value if reached >= 0.25 * total else np.inf)
        middle = min(middle, value if reached >= 0.5 * total else np.inf)
        high = min(high, value if reached >= 0.75 * total else np.inf)
    return low, middle, high


@compiled
def _by_sorting(
    values: np.ndarray, weights: np.ndarray, order: np.ndarray
) -> tuple[float, float, float]:
    """The same, by a Shell sort of the indices in `order`."""
    count, gap = len(values), 1
    for k in range(count):
        order[k] = k
    while gap < count // 9:
        gap = 3 * gap + 1
    while gap:
        for k in range(gap, count):
            moving, place = order[k], k
            while place >= gap and values[order[place - gap]] > values[moving]:
                order[place] = order[place - gap]
                place -= gap
            order[place] = moving
        gap //= 3
    total = reached = low = middle = high = 0.0
    for k in range(count):
        total += weights[order[k]]
    for k in range(count):
        value = values[order[k]]
        low = value if reached < 0.25 * total else low
        middle = value if reached < 0.5 * total else middle
        high = value if reached < 0.75 * total else high
        reached += weights[order[k]]
    return low, middle, high
