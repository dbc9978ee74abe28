"""Whether a long message is still arriving, which gloo does not tell."""

import secrets

import numpy as np
from torch import Tensor

_STRIDE = 4096
_MARK = np.frombuffer(secrets.token_bytes(8), np.uint8)


class Watermarks:
    """gloo reads straight into a receive's memory. So marks are put there, and counted as they go.

    Sending a message in pieces would tell the same, but each piece costs a round trip.
    """

    def __init__(self, parts: list[Tensor]) -> None:
        long = [part.numpy() for part in parts if len(part) >= _STRIDE]
        pages = [data[: len(data) // _STRIDE * _STRIDE].reshape(-1, _STRIDE) for data in long]
        self._marks = [each[:, -len(_MARK) :] for each in pages]
        for marks in self._marks:
            marks[:] = _MARK
        self._left = sum(map(len, self._marks))

    def advanced(self) -> bool:
        """Whether more has come since the last call."""
        before = self._left
        self._left = sum(int((marks == _MARK).all(1).sum()) for marks in self._marks)
        return self._left < before
