"""Hiding the exchange: large rows leave as a step ends, and travel behind the next forward pass."""

from weakref import WeakKeyDictionary, ref

from torch import Tensor

from .messages import Blocks, pack_bulk
from .partition import Outgoing, Route

# Rows leave early only after so many right forecasts in a row, as a wrong one wastes traffic.
_STREAK = 2


class Bulks:
    """Packs the large rows once for all the ranks that hear the same ones, and once for a round.

    A frame whose bulk is the very tensor that was sent early does not carry it again.
    """

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._blocks: list[tuple[str, ref[Tensor], int]] = []
        self._packed: dict[bytes, Tensor | None] = {}

    def pack(self, outgoing: dict[int, Outgoing], blocks: Blocks) -> dict[int, Tensor]:
        """The bulk for each rank that has one."""
        if not self._unchanged(blocks):
            self.clear()
            # A tensor made in inference mode does not count the writes to it.
            if not any(block.is_inference() for block in blocks.values()):
                self._blocks = [(name, ref(b), b._version) for name, b in blocks.items()]
        for out in outgoing.values():
            if out.key not in self._packed:
                self._packed[out.key] = pack_bulk(out.rows, blocks)
        bulks = {rank: self._packed[out.key] for rank, out in outgoing.items()}
        return {rank: bulk for rank, bulk in bulks.items() if bulk is not None}

    def _unchanged(self, blocks: Blocks) -> bool:
        return len(blocks) == len(self._blocks) and all(
            blocks.get(name) is block and block is not None and block._version == version
            for name, known, version in self._blocks
            for block in [known()]
        )


class Forecast:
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
        """The next round's links, if forecasts have been holding."""
        self._guess = scheduled
        if scheduled is None and self._last in self._after:
            self._guess = self._after[self._last]()
        return self._guess if self._streak >= _STREAK else None
