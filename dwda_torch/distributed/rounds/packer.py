"""From a round's blocks to the bulk that each rank gets. It may be asked ahead of the round."""

import threading
from functools import cached_property
from weakref import finalize

import numpy as np
import torch
from torch import Tensor

from ...network import Blocks
from .messages import bulky, pack_bulk
from .partition import Outgoing
from .receiver import sound_rows


class Packer:
    """Packs the large rows once for all the ranks that hear the same ones.

    Args:
        lend: Whether a bulk may be a block's own memory, which saves a copy.
    """

    #: Whether packing takes long enough to be worth a thread.
    is_slow = False

    def __init__(self, blocks: Blocks, lend: bool = False) -> None:
        self.blocks, self._lend = blocks, lend
        #: The address of the memory that is lent, and whether its frames have all gone.
        self.loans: dict[int, threading.Event] = {}
        self._bulks: dict[bytes, Tensor] = {}

    @cached_property
    def sound(self) -> Tensor | None:
        """Which rows do not overflow; None if all."""
        return sound_rows(self.blocks)

    def bulk(self, out: Outgoing) -> Tensor | None:
        """The very same tensor each time; None if the rows are small enough for the body."""
        if out.agents not in self._bulks and (large := bulky(out.rows.numel(), self.blocks)):
            whole = len(large) == 1 and large[0].size(0) == out.rows.numel()
            lend = self._lend and whole and large[0].is_cpu and large[0].is_contiguous()
            self._bulks[out.agents] = self._lent(large[0]) if lend else pack_bulk(out.rows, large)
        return self._bulks.get(out.agents)

    def _lent(self, block: Tensor) -> Tensor:
        view = block.numpy().reshape(-1).view(np.uint8)
        returned = self.loans[block.data_ptr()] = threading.Event()
        finalize(view, returned.set)
        return torch.from_numpy(view)
