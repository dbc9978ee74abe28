"""Q: evenly spaced levels around zero, with a spacing of their own for each run of 64 entries.

A level times a bfloat16 spacing is exact in float32, so all machines decode to the same bits.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

RUN = 64
#: The bits of a copy of a whole row. No reference remembers what it clips, so it clips nothing.
WHOLE = 8
# The runs that are coded at a time, so that temporary tensors are small and stay in the cache.
_PIECE = 1024


def runs(width: int) -> int:
    return -(-width // RUN)


def encode(row: Callable[[slice], Tensor], width: int, bits: int) -> tuple[Tensor, Tensor]:
    """The spacings [runs] and the packed codes [runs * 8 * bits] of a row.

    Args:
        row: Gives some of its columns, as a tensor that may be overwritten.
    """
    step = _PIECE * RUN
    pieces = [_codes(row(slice(start, start + step)), bits) for start in range(0, width, step)]
    spacing, codes = (torch.cat(parts) for parts in zip(*pieces, strict=True))
    packed, *others = codes.view(8 // bits, -1)
    for place, part in enumerate(others, 1):
        packed.add_(part, alpha=1 << bits * place)
    return spacing, packed


def decode(terms: list[tuple[Tensor, Tensor, int]], bits: int, like: Tensor) -> Tensor:
    """A sum of encoded rows, each given with its sign, in the width, type and device of `like`."""
    total = like.new_empty(runs(like.size(-1)), RUN)
    for place, (spacing, packed, sign) in enumerate(terms):
        codes, spacing = _unpacked(packed.to(like.device), bits), sign * spacing.to(like)
        pieces = (each.split(_PIECE) for each in (total, codes, spacing.unsqueeze(1)))
        for out, some, scale in zip(*pieces, strict=True):
            levels = some.to(like.dtype).add_(0.5)
            if place:
                out.addcmul_(levels, scale)
            else:
                torch.mul(levels, scale, out=out)
    return total.view(-1)[: like.size(-1)]


def _codes(row: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    spare, half = -row.size(0) % RUN, 2 ** (bits - 1)
    values = (pad(row, (0, spare)) if spare else row).view(-1, RUN)
    counts = values.new_full((values.size(0),), RUN)
    counts[-1] -= spare
    if bits == WHOLE:
        spacing = values.abs().amax(1) / (half - 1)
    elif bits == 2:  # The levels are 0.5 and 1.5 root mean squares.
        spacing = torch.linalg.vector_norm(values, dim=1) / counts.sqrt()
    else:  # The level is the mean magnitude.
        spacing = 2 * values.abs().sum(1) / counts
    spacing = spacing.bfloat16()
    divisor = spacing.to(values.dtype).masked_fill_(spacing == 0, 1).unsqueeze(1)
    # By way of int16 the conversion is three times as fast.
    return spacing, values.div_(divisor).add_(half).clamp_(0, 2 * half - 1).short().byte()


def _unpacked(packed: Tensor, bits: int) -> Tensor:
    """Each entry's level less one half, as [runs, 64]."""
    if bits < 8:  # Eight bytes at a time.
        shifts = torch.arange(0, 8, bits, device=packed.device).unsqueeze(1)
        mask = (2**bits - 1) * 0x0101010101010101
        packed = (packed.view(torch.int64) >> shifts).bitwise_and_(mask).view(torch.uint8)
    return (packed - 2 ** (bits - 1)).view(torch.int8).view(-1, RUN)
