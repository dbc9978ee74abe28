"""Whether what was made from some tensors ahead of time still holds."""

from collections.abc import Iterable

from torch import Tensor


class Stamp:
    """It keeps the tensors alive, so that no other can be taken for one of them."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        self._tensors = list(tensors)
        self._marks = _marks(self._tensors)

    def holds(self, tensors: Iterable[Tensor]) -> bool:
        """Whether these are the same tensors, unwritten since."""
        return self._marks is not None and self._marks == _marks(list(tensors))


def _marks(tensors: list[Tensor]) -> list[tuple[int, int]] | None:
    # A tensor made in inference mode does not count the writes to it.
    if any(tensor.is_inference() for tensor in tensors):
        return None
    return [(id(tensor), tensor._version) for tensor in tensors]
