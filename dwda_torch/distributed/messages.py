"""A round's message as bytes: tensors laid end to end. Nothing in it is pickled.

Large blocks make up a frame's bulk, which can leave early. All else is its body.
"""

import math
import struct
import zlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .buffers import allocate

Blocks = dict[str, Tensor]

#: From this many bytes on, the rows of a block travel in the bulk.
BULKY = 2**16
#: The layout, the numbers of agents and of links, the pairing's history and push-sum's account.
HEAD = struct.Struct("<4q2d")


class MalformedError(ValueError):
    """Bytes that are no message. The text says what is wrong with them."""


@dataclass
class Message:
    """The rows of some agents of one rank, which are numbered as in the whole graph."""

    rank: int
    round: int
    layout: int
    agents: Tensor
    note: Tensor
    #: Empty if the sender has another layout than this rank.
    blocks: Blocks
    #: For push-sum, the links [2, k] that were each given a share, and the sender's account.
    links: Tensor
    account: tuple[float, float]
    history: int
    #: Which rows do not overflow; None if all.
    sound: Tensor | None = None

    def rows(self) -> Tensor:
        """The row of each link's sender."""
        return torch.searchsorted(self.agents, self.links[0]).to(self.note.device)


def layout(blocks: Blocks) -> int:
    """A checksum of the blocks' names, widths and precisions."""
    return zlib.crc32(str([(k, v.size(1), v.itemsize) for k, v in blocks.items()]).encode())


def pack_bulk(rows: Tensor, blocks: Blocks) -> Tensor | None:
    """These rows of the large blocks, if there are any."""
    large = [block for block in blocks.values() if _is_bulky(len(rows), block)]
    if not large:
        return None
    bulk = allocate(sum(_padded(len(rows) * _row_bytes(block)) for block in large))
    cursor = _Cursor(bulk, writing=True)
    for block in large:
        place = cursor.next((len(rows), block.size(1)), block.dtype)
        if len(rows) < len(block) and block.is_cpu:
            torch.index_select(block, 0, rows, out=place)
        else:
            place.copy_(_chosen(rows, block))
    return bulk


def pack_body(
    rows: Tensor,
    agents: Tensor,
    note: Tensor,
    blocks: Blocks,
    history: int = 0,
    links: Tensor | None = None,
    account: tuple[float, float] = (0.0, 0.0),
) -> Tensor:
    """These rows of the note and of the small blocks. `agents` has their numbers in the graph."""
    small = [note, *(block for block in blocks.values() if not _is_bulky(len(rows), block))]
    parts = [agents, *([] if links is None else [links]), *(_chosen(rows, part) for part in small)]
    width = 0 if links is None else links.size(1)
    return _joined(HEAD.pack(layout(blocks), len(rows), width, history, *account), parts)


def unpack(
    rank: int, round: int, body: Tensor, bulk: Tensor | None, note: Tensor, blocks: Blocks
) -> Message:
    """Read a message whose rows are like those of `note` and `blocks`, onto their devices."""
    if len(body) < HEAD.size:
        raise MalformedError("is too short")
    theirs, count, width, history, name, total = HEAD.unpack_from(body.numpy().data)
    if count < 1 or width < 0:
        raise MalformedError("has an impossible number of rows")
    small, large = _Cursor(body, HEAD.size), _Cursor(bulk)
    agents, links = small.next((count,), torch.int64), small.next((2, width), torch.int64)
    heard, found = small.rows(count, note), {}
    if theirs == layout(blocks):
        for key, own in blocks.items():
            found[key] = (large if _is_bulky(count, own) else small).rows(count, own)
        if not (small.at_end and large.at_end):
            raise MalformedError("is too long")
    return Message(rank, round, theirs, agents, heard, found, links, (name, total), history)


def pack_follow_up(rows: Tensor, values: Tensor) -> Tensor:
    return _joined(bytes(8), [_chosen(rows, values)])  # A body cannot be empty.


def unpack_follow_up(body: Tensor, count: int, like: Tensor) -> Tensor:
    cursor = _Cursor(body, 8)
    values = cursor.rows(count, like)
    if not cursor.at_end:
        raise MalformedError("is too long")
    return values


def most_bytes(count: int, note: Tensor, blocks: Blocks) -> int:
    """A generous bound on a message or a follow-up with `count` rows and no links."""
    return BULKY + 2 * count * (8 + sum(_row_bytes(part) for part in (note, *blocks.values())))


class _Cursor:
    """Tensors that are views of consecutive bytes, each starting at a multiple of eight."""

    def __init__(self, data: Tensor | None, start: int = 0, writing: bool = False) -> None:
        self._data = np.empty(0, np.uint8) if data is None else data.numpy()
        self._place, self._writing = start, writing

    @property
    def at_end(self) -> bool:
        return self._place == len(self._data)

    def next(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        start = self._place
        end = start + math.prod(shape) * dtype.itemsize
        self._place = _padded(end)
        if self._place > len(self._data):
            raise MalformedError("is too short")
        if self._writing:  # Send no stray memory.
            self._data[end : self._place] = 0
        if start == end:
            return torch.empty(shape, dtype=dtype, device="cpu")
        return torch.frombuffer(self._data[start:end], dtype=dtype).view(shape)

    def rows(self, count: int, like: Tensor) -> Tensor:
        return self.next((count, *like.shape[1:]), like.dtype).to(like.device)


def _joined(head: bytes, parts: list[Tensor]) -> Tensor:
    data = allocate(len(head) + sum(_padded(part.nbytes) for part in parts))
    data.numpy()[: len(head)] = memoryview(head)
    cursor = _Cursor(data, len(head), writing=True)
    for part in parts:
        cursor.next(part.shape, part.dtype).copy_(part)
    return data


def _chosen(rows: Tensor, values: Tensor) -> Tensor:
    return values if len(rows) == len(values) else values.index_select(0, rows.to(values.device))


def _is_bulky(count: int, block: Tensor) -> bool:
    return count * _row_bytes(block) >= BULKY


def _row_bytes(values: Tensor) -> int:
    return math.prod(values.shape[1:]) * values.itemsize


def _padded(size: int) -> int:
    return -(-size // 8) * 8
