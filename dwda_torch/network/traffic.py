"""The size of a round's messages, as if each link joined two machines."""

import torch
from torch import Tensor

from ..weights import Round
from ..weights.blocks import Blocks
from .compression import Compression


def traffic(
    round: Round, announcement: Tensor, blocks: Blocks, compression: Compression | None
) -> int | Tensor:
    """The bytes that this process's agents have sent in a round that has been exchanged."""
    n = round.links.n
    links: int | Tensor = len(round.links)
    if round.degrees is not None:
        links = round.degrees[1].sum(dtype=torch.int64)
    elif round.up is not None:
        links = round.up.count_nonzero()
    if compression is not None:
        return (links - n) * (announcement.nbytes // n) + compression.bytes_sent
    return (links - n) * (sum(rows.nbytes for rows in (announcement, *blocks.values())) // n)
