"""A round's rows, where they lie: this rank's own, then those of each message."""

from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from ...graphs.links import Links
from ...graphs.matrix import Matrix
from .messages import Blocks, Message
from .partition import Partition

#: From this many entries on, joining a block's pieces costs more than a product for each.
LARGE = 2**15


class Rows(Mapping[str, Tensor]):
    """Each block as one table, which is a copy and so is made only if somebody reads it."""

    def __init__(self, own: Blocks, messages: list[Message]) -> None:
        self._pieces = {k: [rows, *(m.blocks[k] for m in messages)] for k, rows in own.items()}
        self._tables: Blocks = {}

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._tables:
            self._tables[name] = torch.cat(self._pieces[name])
        return self._tables[name]

    def __contains__(self, name: object) -> bool:
        return name in self._pieces

    def __iter__(self) -> Iterator[str]:
        return iter(self._pieces)

    def __len__(self) -> int:
        return len(self._pieces)

    def are_single(self, name: str) -> bool:
        """Whether each piece is one row."""
        return all(piece.size(0) == 1 for piece in self._pieces[name])

    def are_large(self, name: str) -> bool:
        return name not in self._tables and self._pieces[name][0].numel() >= LARGE

    def mix_single(self, name: str, matrix: Matrix, in_place: bool) -> Tensor:
        """P @ block, where each piece's matrix is a number and a sparse kernel only costs time."""
        own, *others = self._pieces[name]
        shares = [0.0] * (1 + len(others))
        for row, weight in zip(matrix.senders.tolist(), matrix.weights.tolist(), strict=True):
            shares[row] += weight
        terms = [term for term in zip(others, shares[1:], strict=True) if term[1]]
        out = own if in_place else torch.empty_like(own)
        if terms and shares[0] + terms[0][1] == 1:  # One pass over memory fewer.
            torch.lerp(own, *terms.pop(0), out=out)
        else:
            torch.mul(own, shares[0], out=out)
        for row, weight in terms:
            out.add_(row, alpha=weight)
        return out

    def mix_large(self, name: str, matrix: Matrix, out: Tensor) -> Tensor:
        """P @ block as a sum of one product a piece, each with the links from that piece."""
        offsets, _, source, weights = matrix
        start = 0
        for piece in self._pieces[name]:
            end = start + len(piece)
            places = ((source >= start) & (source < end) & (weights != 0)).nonzero()[:, 0]
            bounds = torch.searchsorted(places, offsets).to(source.dtype)
            entries = bounds, source[places] - start, weights[places].to(out.dtype)
            part = torch.sparse_csr_tensor(*entries, (len(out), len(piece)), check_invariants=False)
            torch.addmm(out, part, piece, beta=1 if start else 0, out=out)
            start = end
        return out


def senders(message: Message) -> np.ndarray:
    """The agent of each row of a message, or -1 for a row that is dropped."""
    if message.sound is None:
        return message.agents
    return np.where(message.sound.numpy(), message.agents, -1)


def locate(partition: Partition, links: Links, agents: list[np.ndarray]) -> tuple[Tensor, Tensor]:
    """Each link's row, given each message's `senders`, and whether it has one.

    A link without one points at its receiver's.
    """
    own = torch.arange(links.n, device="cpu")
    remote = (
        partition.own_numbers(each).where(each >= 0, -1) for each in map(torch.from_numpy, agents)
    )
    rows, found = find(torch.cat([own, *remote]).to(links.sender), links.sender)
    return rows.to(links.sender.dtype).where(found, links.receiver), found


def find(values: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Where each wanted value is, and whether it is there at all."""
    ordered, order = values.sort()
    places = torch.searchsorted(ordered, wanted).clamp_(max=len(values) - 1)
    return order[places], ordered[places] == wanted
