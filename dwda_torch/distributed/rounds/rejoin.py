"""Agents whose own rows are of no use take up their neighbours' state."""

import torch
from torch import Tensor

from ..._text import listing
from ...network import Blocks
from ..transport.neighbour import log
from .messages import RankMessage
from .partition import Partition


class Rejoin:
    """That is all of a rank's agents if it has missed many rounds, and any whose rows overflow.

    Left to mixing, an overflowing row would shrink until it passed the neighbours' check, and
    then ruin them all the same.

    Args:
        screens: Whether a neighbour may lie. The state is then a median of all, not a mean of some.
        rounds: How long to wait for rows to take up.
    """

    def __init__(self, partition: Partition, screens: bool, rounds: int) -> None:
        self._partition, self._screens, self._warned = partition, screens, False
        self._rounds = rounds
        #: For how many more rounds this rank waits for rows to take up. It sends none meanwhile.
        self.pending = 0

    def take_up(
        self,
        missed: bool,
        sound: Tensor | None,
        blocks: Blocks,
        usable: list[RankMessage],
        sources: int,
    ) -> Tensor | None:
        """Overwrite the rows that are of no use, and return their mask if there are any.

        Args:
            missed: Whether this rank has just jumped over many rounds.
            sound: Which of its rows do not overflow; None if all.
            sources: How many ranks this round listened to.
        """
        self.pending = self._rounds if missed else max(self.pending - 1, 0)
        if sound is not None:
            self._warn(sound)
        elif not self.pending:
            return None
        # A liar must not decide by being the first to answer, nor delay for long by not answering.
        needed = 1 if not self._screens else sources if self.pending > 1 else sources // 2 + 1
        if len(usable) >= max(needed, 1):
            donors = [(message.blocks, message.sound) for message in usable]
            lost = ~sound if sound is not None and not self.pending else self._everyone()
            self.pending = 0
        elif sound is not None and sound.any():  # They must not reach this rank's other agents.
            donors, lost = [(blocks, sound)], ~sound
        else:
            return None
        for name, own in blocks.items():
            pieces = [rows[name] if good is None else rows[name][good] for rows, good in donors]
            own[lost.to(own.device)] = self._typical(pieces)
        return lost

    def _everyone(self) -> Tensor:
        return torch.ones(len(self._partition.agents), dtype=torch.bool, device="cpu")

    def _typical(self, pieces: list[Tensor]) -> Tensor:
        if self._screens:  # One vote a rank, however many rows it sent.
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
