"""A yardstick is NaN until it is known. Such a value stays NaN, and such a bound does not bind."""

from ..compiled.jit import compiled


@compiled
def at_least(value: float, bound: float) -> float:
    return bound if bound > value else value


@compiled
def at_most(value: float, bound: float) -> float:
    return bound if bound < value else value
