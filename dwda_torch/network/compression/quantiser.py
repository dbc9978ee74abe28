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
_PIECE = 4096


def runs(width: int) -> int:
    return -(-width // RUN)


def encode(row: Callable[[slice], Tensor], width: int, bits: int) -> tuple[Tensor, Tensor]:
    """The spacings [runs] and the packed codes [runs * 8 * bits] of a row.

    Args:
        row: Gives some of its columns, as a tensor that may be overwritten.
    """
    step = _PIECE * RUN
    pieces = [_rounded(row(slice(start, start + step)), bits) for start in range(0, width, step)]
    spacing, steps = (torch.cat(parts) for parts in zip(*pieces, strict=True))
    packed, *others = steps.view(torch.uint8).add_(2 ** (bits - 1)).view(8 // bits, -1)
    for place, part in enumerate(others, 1):
        packed.add_(part, alpha=1 << bits * place)
    return spacing, packed


def decode(spacing: Tensor, packed: Tensor, bits: int, width: int, onto: Tensor | None) -> Tensor:
    """A row in the type and on the device of `spacing`, or its sum with an earlier result."""
    levels, unit = _levels(packed.to(spacing.device), bits), (spacing / 2).unsqueeze(1)
    # A result is a view of whole runs.
    total = (
        unit.new_empty(levels.shape) if onto is None else onto.as_strided(levels.shape, (RUN, 1))
    )
    pieces = (each.split(_PIECE) for each in (total, levels, unit))
    for out, some, scale in zip(*pieces, strict=True):
        if onto is None:
            out.copy_(some).mul_(scale)
        else:
            out.addcmul_(some, scale)
    return total.view(-1)[:width]


def _rounded(row: Tensor, bits: int) -> tuple[Tensor, Tensor]:
    """Each run's spacing, and how many of them each entry is, rounded down, as int8."""
    spare, half = -row.size(0) % RUN, 2 ** (bits - 1)
    values = (pad(row, (0, spare)) if spare else row).view(-1, RUN)
    counts = values.new_full((values.size(0),), RUN)
    counts[-1] = RUN - spare
    if bits == WHOLE:
        spacing = values.abs().amax(1) / (half - 1)
    elif bits == 2:  # The levels are 0.5 and 1.5 root mean squares.
        spacing = torch.linalg.vector_norm(values, dim=1) / counts.sqrt()
    else:  # The level is the mean magnitude.
        spacing = 2 * values.abs().sum(1) / counts
    spacing = spacing.bfloat16()
    divisor = spacing.to(values.dtype).masked_fill_(spacing == 0, 1).unsqueeze(1)
    return spacing, values.div_(divisor).floor_().clamp_(-half, half - 1).char()


def _levels(packed: Tensor, bits: int) -> Tensor:
    """Each entry's level in half spacings, which is an odd number, as [runs, 64]."""
    if bits == WHOLE:
        codes = packed.short()
    else:  # Eight bytes at a time.
        shifts = torch.arange(0, 8, bits, device=packed.device).unsqueeze(1)
        mask = (2**bits - 1) * 0x0101010101010101
        codes = (packed.view(torch.int64) >> shifts).bitwise_and_(mask).view(torch.int8)
    return codes.add_(codes).sub_(2**bits - 1).view(-1, RUN)
