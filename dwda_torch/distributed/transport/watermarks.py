"""Whether a long message is still arriving, which gloo does not tell."""

import secrets

import numpy as np
from torch import Tensor

#: The last of every so many words of eight bytes is marked.
_STRIDE = 512
_MARK = secrets.randbits(63)


class Watermarks:
    """gloo reads straight into a receive's memory. So marks are put there, and counted as they go.

    Sending a message in pieces would tell the same, but each piece costs a round trip.
    """

    def __init__(self, parts: list[Tensor]) -> None:
        words = (part.numpy()[: len(part) // 8 * 8].view(np.int64) for part in parts)
        self._marks = [each[_STRIDE - 1 :: _STRIDE] for each in words]
        for marks in self._marks:
            marks.fill(_MARK)
        self._left = sum(map(len, self._marks))

    def advanced(self) -> bool:
        """Whether more has come since the last call."""
        before = self._left
        self._left = sum(int((marks == _MARK).sum()) for marks in self._marks)
        return self._left < before
