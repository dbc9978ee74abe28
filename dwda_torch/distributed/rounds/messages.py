"""A round's message as bytes: tensors laid end to end. Nothing in it is pickled.

Large blocks make up a frame's bulk, which can leave early. All else is its body.
"""

import math
import struct
import zlib
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...network import Blocks
from ...network.compression import Cargo, Packet
from ..transport.buffers import allocate
from ..transport.frames import Frame

#: From this many bytes on, the rows of a block travel in the bulk.
BULKY = 2**16
_HEAD = struct.Struct("<3q?7x2dq")


class MalformedError(ValueError):
    """Bytes that are no message. The text says what is wrong with them."""


class Head(NamedTuple):
    """What a body starts with."""

    #: The checksum that `layout` gives of the sender's blocks.
    layout: int
    #: The number of rows.
    rows: int
    #: The sender's hash of the rounds that the two ranks have paired.
    history: int = 0
    #: Whether the sender has found rows of its own that overflow.
    overflows: bool = False
    #: For push-sum: the name and the sum of the sender's account.
    account: float = 0.0
    total: float = 0.0
    #: The number of links that the message states.
    links: int = 0


@dataclass
class RankMessage:
    """The rows of some agents of one rank, which are numbered as in the whole graph."""

    rank: int
    round: int
    head: Head
    agents: np.ndarray
    #: The links [2, k] that were each given a share of push-sum's mass, or a packet.
    links: np.ndarray
    announcement: Tensor
    #: Empty if the sender has another layout than this rank.
    blocks: Blocks
    #: Which rows do not overflow; None if all.
    sound: Tensor | None = None
    #: Under `bits`, these take the place of the blocks.
    packets: list[Packet] = field(default_factory=list)
    follow_up: bytearray | None = None
    #: How many rounds have used it, which under `max_wait` may be several.
    uses: int = 0

    def rows(self) -> Tensor:
        """The row of each link's sender."""
        rows = self.agents.searchsorted(self.links[0])
        return torch.from_numpy(rows).to(self.announcement.device)


def layout(blocks: Blocks) -> int:
    """A checksum of the blocks' names, widths and precisions."""
    return zlib.crc32(str([(k, v.size(1), v.itemsize) for k, v in blocks.items()]).encode())


def bulky(count: int, blocks: Blocks) -> list[Tensor]:
    """The blocks of which `count` rows travel in the bulk."""
    return [block for block in blocks.values() if _is_bulky(count, block)]


def pack_bulk(rows: Tensor, blocks: list[Tensor]) -> Tensor:
    """A copy of these rows of the bulky blocks."""
    count, size = rows.numel(), 0
    for block in blocks:
        size = _aligned(size) + count * _row_bytes(block)
    bulk = allocate(size)
    cursor = _Cursor(bulk.numpy().data, writing=True)
    for block in blocks:
        place = cursor.tensor(count, block)
        if count < block.size(0) and block.is_cpu:
            torch.index_select(block, 0, rows, out=place)
        else:
            place.copy_(_chosen(rows, block))
    return bulk


def pack_body(
    head: Head, numbers: bytes, rows: Tensor, announcement: Tensor, blocks: Blocks
) -> bytearray:
    """These rows of the announcement and the small blocks, after the agents and links."""
    small = [announcement, *(block for block in blocks.values() if not _is_bulky(head.rows, block))]
    return _joined(_HEAD.pack(*head) + numbers, [_chosen(rows, part) for part in small])


def unpack(rank: int, frame: Frame, announcement: Tensor, blocks: Blocks) -> RankMessage:
    """Read a message whose rows are like these, onto their devices."""
    body, bulk = frame.body or bytearray(), frame.bulk
    if len(body) < _HEAD.size:
        raise MalformedError("is too short")
    head = Head(*_HEAD.unpack_from(body))
    if head.rows < 1 or head.links < 0:
        raise MalformedError("has an impossible number of rows")
    small = _Cursor(memoryview(body)[_HEAD.size :])
    large = _Cursor(memoryview(b"") if bulk is None else bulk.numpy().data)
    agents, links = small.numbers(head.rows), small.numbers(2 * head.links).reshape(2, -1)
    heard = small.tensor(head.rows, announcement).to(announcement.device)
    message = RankMessage(rank, frame.round, head, agents, links, heard, {})
    if head.layout != layout(blocks):
        return message
    if isinstance(blocks, Cargo):
        message.packets = [] if bulk is None else Packet.split(bulk, blocks)
        if not 0 < len(message.packets) == head.links:
            raise MalformedError("lacks a packet for each link")
        return message
    for name, own in blocks.items():
        cursor = large if _is_bulky(head.rows, own) else small
        message.blocks[name] = cursor.tensor(head.rows, own).to(own.device)
    small.finish()
    large.finish()
    return message


def pack_follow_up(rows: Tensor, values: Tensor) -> bytearray:
    return _joined(bytes(8), [_chosen(rows, values)])  # A body cannot be empty.


def unpack_follow_up(body: bytearray, count: int, like: Tensor) -> Tensor:
    cursor = _Cursor(memoryview(body)[8:])
    values = cursor.tensor(count, like)
    cursor.finish()
    return values.to(like.device)


def most_bytes(count: int, announcement: Tensor, blocks: Blocks) -> int:
    """A generous bound on a message or a follow-up with `count` rows and no links."""
    row = 8 + sum(map(_row_bytes, (announcement, *blocks.values())))
    return BULKY + 2 * count * row


class _Cursor:
    """Views of consecutive bytes, each of which starts at a multiple of eight."""

    def __init__(self, data: memoryview, writing: bool = False) -> None:
        self._data, self._place, self._writing = data, 0, writing

    def numbers(self, count: int) -> np.ndarray:
        return np.frombuffer(self._next(8 * count), np.int64)

    def tensor(self, count: int, like: Tensor) -> Tensor:
        shape, data = (count, *like.shape[1:]), self._next(count * _row_bytes(like))
        if not data:
            return torch.empty(shape, dtype=like.dtype, device="cpu")
        return torch.frombuffer(data, dtype=like.dtype).view(shape)

    def finish(self) -> None:
        if self._place != len(self._data):
            raise MalformedError("is too long")

    def _next(self, size: int) -> memoryview:
        start = _aligned(self._place)
        if start + size > len(self._data):
            raise MalformedError("is too short")
        if self._writing:  # Send no stray memory.
            self._data[self._place : start] = bytes(start - self._place)
        self._place = start + size
        return self._data[start : self._place]


def _joined(start: bytes, parts: list[Tensor]) -> bytearray:
    data = bytearray(start)
    for part in parts:
        data += bytes(-len(data) % 8)
        # NumPy has no bfloat16.
        plain = part.view(torch.int16) if part.dtype == torch.bfloat16 else part
        data += plain.numpy(force=True).tobytes()
    return data


def _chosen(rows: Tensor, values: Tensor) -> Tensor:
    if rows.numel() == values.size(0):
        return values
    return values.index_select(0, rows.to(values.device))


def _is_bulky(count: int, block: Tensor) -> bool:
    return count * block.size(1) * block.itemsize >= BULKY


def _row_bytes(values: Tensor) -> int:
    return math.prod(values.shape[1:]) * values.itemsize


def _aligned(place: int) -> int:
    return -(-place // 8) * 8
