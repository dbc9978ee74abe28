"""Arrays of records, which compiled code reads and writes by attribute."""

import numpy as np

_TYPES = {float: np.float64, bool: np.bool_, int: np.int8}
# Two threads that write to one cache line slow each other down.
_PADDING = 128


class Record:
    """A subclass lists fields: `float`, `bool` or a small `int`, zero unless it gives a value."""

    @classmethod
    def table(cls, *shape: int) -> np.ndarray:
        """New records."""
        records = zeros(*shape, dtype=_dtype(cls))
        for name in cls.__annotations__:
            if hasattr(cls, name):
                records[name] = getattr(cls, name)
        return records


def zeros(*shape: int, dtype: np.dtype | type = float) -> np.ndarray:
    """An array that shares no cache line with the next one."""
    size = int(np.prod(shape))
    return np.zeros(size + _PADDING // np.dtype(dtype).itemsize + 1, dtype)[:size].reshape(shape)


def _dtype(record: type[Record]) -> np.dtype:
    fields = [(name, _TYPES[kind]) for name, kind in record.__annotations__.items()]
    widest_first = sorted(fields, key=lambda field: -np.dtype(field[1]).itemsize)
    return np.dtype((np.record, np.dtype(widest_first, align=True)))
