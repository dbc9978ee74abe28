"""Hiding the exchange: bulks leave as a step ends, and travel behind the next forward pass.

All that decides what leaves early is here. The transport only sees to it that a bulk which is sent
twice in a row, as the very same tensor, crosses the link once.
"""

from concurrent.futures import Future, ThreadPoolExecutor
from weakref import WeakKeyDictionary, ref

from ...network import Blocks
from ...network.compression import Cargo
from ..transport.frames import Frame, FrameKind
from ..transport.neighbour import Neighbour
from .packer import Packer
from .partition import Outgoing, Route

# Bulks leave early only after so many right forecasts in a row, as a wrong one wastes traffic.
_STREAK = 2


class Early:
    def __init__(self, neighbours: dict[int, Neighbour]) -> None:
        self._neighbours = neighbours
        #: The links that followed each round's the last time.
        self._after: WeakKeyDictionary[Route, ref[Route]] = WeakKeyDictionary()
        self._last: Route | None = None
        self._guess: Route | None = None
        self._streak = 0
        #: What packed the bulks that left early, and its blocks' versions then.
        self.packer: Packer | None = None
        self._versions: list[tuple[int, int]] | None = None
        self._thread = ThreadPoolExecutor(1, "dwda-packer")
        self._packing: Future[None] | None = None

    def observe(self, route: Route) -> None:
        """Learn the links of the round that begins. Call it before the round changes anything."""
        packing, self._packing = self._packing, None
        if packing is not None:
            packing.result()
        self._streak = self._streak + 1 if route is self._guess else 0
        if self._last is not None:
            self._after[self._last] = ref(route)
        self._last, self._guess = route, None

    def foresee(self, scheduled: Route | None) -> Route | None:
        """The next round's links, if forecasts have been holding."""
        self._guess = scheduled
        if scheduled is None and self._last is not None and self._last in self._after:
            self._guess = self._after[self._last]()
        return self._guess if self._streak >= _STREAK else None

    def send(self, outgoing: dict[int, Outgoing], packer: Packer) -> None:
        """Send the bulks that the next round will have if the blocks stay as they are."""

        def work() -> None:
            for rank, out in outgoing.items():
                if (bulk := packer.bulk(out)) is not None:
                    self._neighbours[rank].send(Frame(FrameKind.EARLY, bulk=bulk))

        if (versions := _versions(packer.blocks)) is None:
            return
        self.packer, self._versions = packer, versions
        if packer.is_slow:  # It then works behind the forward pass too.
            self._packing = self._thread.submit(work)
        else:
            work()

    def take(self, blocks: Blocks) -> Packer | None:
        """The early packer, if these are its very blocks and nobody has written to them since."""
        packer, self.packer = self.packer, None
        return packer if packer is not None and self._versions == _versions(blocks) else None


def _versions(blocks: Blocks) -> list[tuple[int, int]] | None:
    """None for tensors made in inference mode, which do not count the writes to them."""
    tensors = [*blocks.values(), *(blocks.leads.values() if isinstance(blocks, Cargo) else ())]
    if any(tensor.is_inference() for tensor in tensors):
        return None
    return [(id(tensor), tensor._version) for tensor in tensors]
