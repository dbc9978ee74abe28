"""Structured arrays, whose entries compiled code reads and writes by attribute."""

import math

import numpy as np

_TYPES = {float: np.float64, bool: np.bool_, int: np.int8}
# The bytes in a cache line, or in the pair of them that a processor fetches.
_LINE = 128


class Struct:
    """A subclass lists fields: `float`, `bool` or a small `int`, zero unless it gives a value."""

    @classmethod
    def table(cls, *shape: int) -> np.ndarray:
        """An array of new ones."""
        fields = [(name, np.dtype(_TYPES[kind])) for name, kind in cls.__annotations__.items()]
        widest_first = sorted(fields, key=lambda field: -field[1].itemsize)
        table = zeros(*shape, dtype=np.dtype((np.record, np.dtype(widest_first, align=True))))
        for name in vars(cls).keys() & cls.__annotations__:
            table[name] = getattr(cls, name)
        return table


def zeros(*shape: int, dtype: np.dtype | type = float) -> np.ndarray:
    """An array on cache lines of its own: rows straddle fewer, and threads do not share them."""
    memory = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + 2 * _LINE, np.uint8)
    return np.ndarray(shape, dtype, memory.data, offset=-memory.ctypes.data % _LINE)
