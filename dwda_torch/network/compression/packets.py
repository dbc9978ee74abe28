"""What one agent sends one partner in a round, as bytes: a header, then each block's part."""

import struct
import zlib
from collections.abc import Iterator
from functools import cached_property, partial

import torch
from torch import Tensor

from ...weights.blocks import Block, Blocks
from . import quantiser

#: The packet's size and round, the tag of its reference, and that of the last confirmed one.
_HEADER = struct.Struct("<4Q")
# A rare block takes this many rounds. As it is a prime, each column meets every partner in turn.
_ROUNDS = 127
# A rare block no wider than this travels whole and exactly, and no window is narrower.
_NARROW = 16


class Cargo(dict[Block, Tensor]):
    """A round's blocks [n, width], and how each travels under `bits`."""

    def __init__(self, bits: int) -> None:
        super().__init__()
        self.bits = bits
        #: The blocks that change slowly. A packet has only a window of their columns.
        self.rare: set[Block] = set()
        #: For some of the others: the part of the next step that is known already.
        self.leads: dict[Block, Tensor] = {}

    @property
    def quantised(self) -> list[Block]:
        return [name for name in self if name not in self.rare]

    def ahead(self, name: Block, agent: int, origin: Tensor | None, columns: slice) -> Tensor:
        """Where an agent's row will be when its packet is used, from an origin, as a new tensor."""
        row = self[name][agent, columns]
        row = row.clone() if origin is None else row - origin[columns].to(row)
        return row.add_(self.leads[name][agent, columns]) if name in self.leads else row

    def window(self, name: Block, round: int) -> slice:
        """The columns of a rare block that travel in this round."""
        width = self[name].size(1)
        size = min(width, max(-(-width // _ROUNDS), _NARROW))
        start = min(round % _ROUNDS * width // _ROUNDS, width - size)
        return slice(start, start + size)

    def describe(self) -> str:
        """All that the meaning of a packet's bytes depends on."""
        return str([self.bits, *((k, v.size(1), v.itemsize) for k, v in self.items())])

    def sections(self, whole: bool) -> Iterator[tuple[Block, torch.dtype, int]]:
        """The block, the type and the length of each vector in a packet."""
        for name, rows in self.items():
            if name in self.rare:
                window = self.window(name, 0)
                dtype = rows.dtype if rows.size(1) <= _NARROW else torch.bfloat16
                yield name, dtype, window.stop - window.start
            else:
                runs = quantiser.runs(rows.size(1))
                yield name, torch.bfloat16, runs
                yield name, torch.uint8, runs * quantiser.RUN * self.bits_of(whole) // 8

    def bits_of(self, whole: bool) -> int:
        return quantiser.WHOLE if whole else self.bits

    def packet_size(self, whole: bool) -> int:
        sizes = (_aligned(dtype.itemsize * length) for _, dtype, length in self.sections(whole))
        return _HEADER.size + sum(sizes)


class Packet:
    """Bytes on the CPU. A tag of zero means no reference, so the packet is a whole copy.

    A packet that ends with its header is *void*: its sender has no rows that are of any use.
    """

    def __init__(self, data: Tensor) -> None:
        self.data = data
        #: -q, in the round that this end wrote it for: half of the pull, which is known early.
        self.negated: Blocks = {}
        self._views: dict[Block, list[Tensor]] = {}
        _, self.round, self.tag, self.confirmed = _HEADER.unpack_from(data.numpy().data)

    def __reduce__(self) -> tuple[type, tuple[Tensor]]:
        return Packet, (self.data,)  # Pickle refuses views of one memory in several types.

    @classmethod
    def void(cls, round: int) -> "Packet":
        return cls(_with_header(_HEADER.size, round, 0, 0))

    @classmethod
    def of(cls, cargo: Cargo, agent: int, reference: Blocks, round: int, *tags: int) -> "Packet":
        """An agent's rows less a reference, which is empty if the first tag is zero."""
        packet = cls(_with_header(cargo.packet_size(not reference), round, *tags))
        for name, (values, *codes) in packet._vectors(cargo).items():
            if name in cargo.rare:
                most = torch.finfo(values.dtype).max
                values.copy_(cargo[name][agent, cargo.window(name, round)].clamp_max(most))
            else:
                row = partial(cargo.ahead, name, agent, reference.get(name))
                bits = cargo.bits_of(not reference)
                spacing, packed = quantiser.encode(row, cargo[name].size(1), bits)
                values.copy_(spacing)
                codes[0].copy_(packed)
            if not values.isfinite().all():  # It would ruin the reference for good.
                return cls.void(round)
        packet.negated = {name: packet.decode(cargo, name, sign=-1) for name in cargo.quantised}
        return packet

    @classmethod
    def split(cls, data: Tensor, cargo: Cargo) -> list["Packet"]:
        """The packets that lie end to end in these bytes; none if they are not such."""
        packets, start = [], 0
        while len(data) - start >= _HEADER.size:
            size, _, tag, _ = _HEADER.unpack_from(data.numpy().data, start)
            if size not in (_HEADER.size, cargo.packet_size(tag == 0)):
                return []
            packets.append(cls(data[start : start + size]))
            start += size
        return packets if start == len(data) else []

    @property
    def is_void(self) -> bool:
        return self.data.size(0) == _HEADER.size

    @cached_property
    def checksum(self) -> int:
        return zlib.crc32(self.data.numpy().data)

    def decode(
        self, cargo: Cargo, name: Block, sign: int = 1, onto: Tensor | None = None
    ) -> Tensor:
        """The window of a rare block, or else sign * q: a new tensor, or added to one in place."""
        values, *codes = self._vectors(cargo)[name]
        if name in cargo.rare:
            return values.to(cargo[name])
        bits, like = cargo.bits_of(self.tag == 0), cargo[name]
        return quantiser.decode(sign * values.to(like), codes[0], bits, like.size(1), onto)

    def _vectors(self, cargo: Cargo) -> dict[Block, list[Tensor]]:
        if not self._views:
            start = _HEADER.size
            for name, dtype, length in cargo.sections(self.tag == 0):
                end = start + dtype.itemsize * length
                self._views.setdefault(name, []).append(self.data[start:end].view(dtype))
                start = _aligned(end)
        return self._views


def _with_header(size: int, *fields: int) -> Tensor:
    data = torch.zeros(size, dtype=torch.uint8, device="cpu")
    _HEADER.pack_into(data.numpy().data, 0, size, *fields)
    return data


def _aligned(size: int) -> int:
    return -(-size // 8) * 8
