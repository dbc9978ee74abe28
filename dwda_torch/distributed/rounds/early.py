"""Hiding the exchange: large rows leave as a step ends, and travel behind the next forward pass.

All that decides what leaves early is here. The transport only sees to it that a bulk which is sent
twice in a row, as the very same tensor, crosses the link once.
"""

import threading
from weakref import WeakKeyDictionary, finalize, ref

import numpy as np
import torch
from torch import Tensor

from ...network.stamp import Stamp
from ..transport.frames import Frame, FrameKind
from ..transport.neighbour import Neighbour
from .messages import Blocks, bulky, pack_bulk
from .partition import Outgoing, Route

# Rows leave early only after so many right forecasts in a row, as a wrong one wastes traffic.
_STREAK = 2


class Early:
    """Packs the large rows once for all the ranks that hear the same ones, and once for a round.

    Args:
        lend: Whether an early bulk may be a block's own memory, which saves a copy.
    """

    def __init__(self, neighbours: dict[int, Neighbour], lend: bool) -> None:
        self._neighbours, self._lend = neighbours, lend
        self._forecast = _Forecast()
        #: Whether any rows have been large enough to be worth sending early.
        self.worthwhile = False
        #: The address of the memory that was lent last, and whether its frames have all gone.
        self._lent, self._returned = 0, threading.Event()
        #: The bulks that left early, by their agents, and the blocks that they came from.
        self._packed: dict[bytes, Tensor] = {}
        self._stamp = Stamp([])

    def foresee(self, scheduled: Route | None) -> Route | None:
        """The next round's links, if forecasts have been holding."""
        return self._forecast.next(scheduled)

    def send(self, outgoing: dict[int, Outgoing], blocks: Blocks) -> None:
        """Send the bulks that the next round will have if the blocks stay as they are."""
        self._packed, self._stamp = {}, Stamp(blocks.values())
        if self._stamp.holds(blocks.values()):
            self.send_bulks(self._pack(outgoing, blocks, self._lend))

    def send_bulks(self, bulks: dict[int, Tensor]) -> None:
        for rank, bulk in bulks.items():
            self._neighbours[rank].send(Frame(FrameKind.EARLY, bulk=bulk))

    def observe(self, route: Route) -> None:
        """Note the links of the round that is running."""
        self._forecast.observe(route)

    def bulks(self, outgoing: dict[int, Outgoing], blocks: Blocks) -> dict[int, Tensor]:
        """The bulk for each rank that has one in this round: the early one, if it still holds."""
        if self._packed and not self._stamp.holds(blocks.values()):
            self._packed = {}
        bulks = self._pack(outgoing, blocks, lend=False)
        self._packed, self._stamp = {}, Stamp([])
        self.worthwhile |= bool(bulks)
        return bulks

    def is_free(self, block: Tensor, seconds: float) -> bool:
        """Whether no frame reads this block's memory, after waiting so long for that."""
        return block.data_ptr() != self._lent or self._returned.wait(seconds)

    def _pack(self, outgoing: dict[int, Outgoing], blocks: Blocks, lend: bool) -> dict[int, Tensor]:
        for rows, agents, *_ in outgoing.values():
            if agents in self._packed or not (large := bulky(rows.numel(), blocks)):
                continue
            whole = len(large) == 1 and large[0].size(0) == rows.numel()
            if lend and whole and large[0].is_cpu and large[0].is_contiguous():
                self._packed[agents] = self._lease(large[0])
            else:
                self._packed[agents] = pack_bulk(rows, large)
        packed = self._packed
        return {rank: packed[out.agents] for rank, out in outgoing.items() if out.agents in packed}

    def _lease(self, block: Tensor) -> Tensor:
        lease = block.numpy().reshape(-1).view(np.uint8)
        self._lent, self._returned = block.data_ptr(), threading.Event()
        finalize(lease, self._returned.set)
        return torch.from_numpy(lease)


class _Forecast:
    """The next round's links: a schedule's, or else those that followed these the last time."""

    def __init__(self) -> None:
        self._after: WeakKeyDictionary[Route, ref[Route]] = WeakKeyDictionary()
        self._last: Route | None = None
        self._guess: Route | None = None
        self._streak = 0

    def observe(self, route: Route) -> None:
        """Note the links of the round that is running."""
        self._streak = self._streak + 1 if route is self._guess else 0
        if self._last is not None:
            self._after[self._last] = ref(route)
        self._last, self._guess = route, None

    def next(self, scheduled: Route | None) -> Route | None:
        self._guess = scheduled
        if scheduled is None and self._last is not None and self._last in self._after:
            self._guess = self._after[self._last]()
        return self._guess if self._streak >= _STREAK else None
