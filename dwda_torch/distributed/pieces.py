"""Mixing rows where they lie."""

import torch
from torch import Tensor

from ..graphs.matrix import Matrix, product
from ..weights import Round

#: From this many entries on, copying a block beside its halo costs more than a call for each piece.
LARGE = 2**15


class Pieces:
    """Blocks whose rows are in several tensors: this rank's, then one for each message.

    P @ block is the sum of one product a piece, each with the links that come from that piece.
    If each piece is a `single` row, its matrix is a number, and the sparse kernel only costs time.
    """

    def __init__(self, blocks: dict[str, list[Tensor]], single: bool = False) -> None:
        self.blocks, self._single = blocks, single

    def mix(self, round: Round, name: str, weights: Tensor, in_place: bool) -> Tensor:
        """Return P @ block; single rows in the memory of this rank's own, if that is allowed."""
        own, *others = pieces = self.blocks[name]
        if self._single:
            shares = [0.0] * len(pieces)
            for row, weight in zip(round.source.tolist(), weights.tolist(), strict=True):
                shares[row] += weight
            total = own.mul_(shares[0]) if in_place else own * shares[0]
            for piece, share in zip(others, shares[1:], strict=True):
                total.add_(piece, alpha=share)
            return total
        total, start = torch.zeros_like(own), 0
        links, source = round.links, round.source
        for piece in pieces:
            places = ((source >= start) & (source < start + len(piece))).nonzero()[:, 0]
            offsets = torch.searchsorted(places, links.offsets).to(source.dtype)
            entries = links.receiver[places], source[places] - start, weights[places]
            total += product(piece, Matrix(offsets, *entries))
            start += len(piece)
        return total
