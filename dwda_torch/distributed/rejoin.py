"""Agents whose own rows are of no use take up their neighbours' state."""

import torch
from torch import Tensor

from ..graphs.convert import listing
from .frames import SLACK
from .messages import Blocks, Message
from .neighbour import log
from .partition import Partition


class Rejoin:
    """That is all of a rank's agents if it has missed many rounds, and any whose rows overflow.

    Left to mixing, an overflowing row would shrink until it passed the neighbours' check, and
    then ruin them all the same.

    Args:
        wary: Whether a neighbour may lie. The state is then a median of all, not a mean of some.
    """

    def __init__(self, partition: Partition, wary: bool) -> None:
        self._partition, self._wary, self._warned = partition, wary, False
        #: For how many more rounds this rank waits for rows to take up. It sends none meanwhile.
        self.pending = 0

    def take_up(
        self,
        missed: bool,
        sound: Tensor | None,
        blocks: Blocks,
        usable: list[Message],
        sources: int,
    ) -> Tensor | None:
        """Overwrite the rows that are of no use, and return their mask if there are any.

        Args:
            missed: Whether this rank has just jumped over many rounds.
            sound: Which of its rows do not overflow; None if all.
            sources: How many ranks this round listened to.
        """
        self.pending = SLACK if missed else max(self.pending - 1, 0)
        if sound is not None:
            self._warn(sound)
        elif not self.pending:
            return None
        # A liar must not decide by being the first to answer, nor delay for long by not answering.
        needed = 1 if not self._wary else sources if self.pending > 1 else sources // 2 + 1
        if len(usable) < max(needed, 1):
            return None
        lost = torch.ones(len(self._partition.agents), dtype=torch.bool, device="cpu")
        lost = lost if self.pending or sound is None else ~sound
        for name, own in blocks.items():
            own[lost.to(own.device)] = self._typical(usable, name)
        self.pending = 0
        return lost

    def _typical(self, messages: list[Message], name: str) -> Tensor:
        pieces = [m.blocks[name] if m.sound is None else m.blocks[name][m.sound] for m in messages]
        if self._wary:  # One vote a rank, however many rows it sent.
            return torch.stack([piece.mean(0) for piece in pieces]).median(0).values
        total = pieces[0].sum(0)
        for piece in pieces[1:]:
            total += piece[0] if len(piece) == 1 else piece.sum(0)
        return total.div_(sum(len(piece) for piece in pieces))

    def _warn(self, sound: Tensor) -> None:
        if not self._warned:
            self._warned = True
            agents = ((~sound).nonzero()[:, 0] + self._partition.agents.start).tolist()
            log.warning(
                "Rank %d: the rows of its agents %s are NaN, infinite or overflowing, so they take "
                "up the neighbours' state; this is reported once",
                self._partition.rank,
                listing(agents),
            )
