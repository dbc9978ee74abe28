"""Work on a large graph, in pieces whose temporary tensors are small.

The allocator hands a large temporary back to the system, and the fresh pages of the next one cost
more than the arithmetic that fills them.
"""

from torch import Tensor

#: The most entries that a piece has, unless one row has more.
LIMIT = 2**20


def slices(rows: int, width: int = 1) -> list[slice]:
    """Consecutive slices that cover `rows` rows of `width` entries each."""
    step = max(LIMIT // width, 1)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def add_(total: Tensor, values: Tensor, alpha: float) -> None:
    """`total.add_` for vectors. torch first copies all of `values` to the type of `total`."""
    if total.size(0) <= LIMIT:
        total.add_(values, alpha=alpha)
        return
    for part in slices(total.size(0)):
        total[part].add_(values[part], alpha=alpha)
