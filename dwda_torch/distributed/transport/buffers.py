"""Memory for frames. Fresh pages cost several times more than the copy that fills them."""

import weakref
from collections import deque
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

_SMALL = 2**16
_spare: deque[np.ndarray] = deque(maxlen=16)


def allocate(size: int) -> Tensor:
    """Bytes on the CPU, which come back here when the last view of them has gone."""
    if size < _SMALL:
        return torch.empty(size, dtype=torch.uint8, device="cpu")
    memory = _reuse(size)
    if memory is None:
        memory = torch.empty(size, dtype=torch.uint8, device="cpu").numpy()
    lease = memory[:]
    weakref.finalize(lease, _spare.append, memory)
    return torch.from_numpy(lease)


def release() -> None:
    """Give back the memory that is not in use."""
    _spare.clear()


def _reuse(size: int) -> np.ndarray | None:
    # Newest first, as it may still be in the cache. Each call on a deque is safe among threads.
    with suppress(IndexError):
        for _ in range(len(_spare)):
            if len(memory := _spare.pop()) == size:
                return memory
            _spare.appendleft(memory)
    return None
