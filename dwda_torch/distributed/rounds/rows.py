"""A round's rows, where they lie: this rank's own, then those of each message."""

from collections.abc import Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from ...graphs.links import Links
from ...graphs.pieces import Pieces
from ...network import Block, Blocks
from .messages import RankMessage
from .partition import Partition

#: From this many entries on, joining a block's pieces costs more than a product for each.
LARGE = 2**15


class ReceivedBlocks(Mapping[Block, Tensor]):
    """Each block as one table, which is a copy and so is made only if somebody reads it."""

    def __init__(self, own: Blocks, messages: list[RankMessage]) -> None:
        self._pieces = {k: [rows, *(m.blocks[k] for m in messages)] for k, rows in own.items()}
        self._tables: Blocks = {}
        self.messages = messages

    def __getitem__(self, name: Block) -> Tensor:
        if name not in self._tables:
            self._tables[name] = torch.cat(self._pieces[name])
        return self._tables[name]

    def __contains__(self, name: object) -> bool:
        return name in self._pieces

    def __iter__(self) -> Iterator[Block]:
        return iter(self._pieces)

    def __len__(self) -> int:
        return len(self._pieces)

    def unjoined(self, name: Block) -> Tensor | Pieces:
        """The block in its pieces where they are faster to mix so, and else as a table."""
        pieces = self._pieces[name]
        large = name not in self._tables and pieces[0].numel() >= LARGE
        return tuple(pieces) if large or all(len(piece) == 1 for piece in pieces) else self[name]


def senders(message: RankMessage) -> np.ndarray:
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
