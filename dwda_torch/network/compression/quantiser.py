"""Q: evenly spaced levels around zero, with a spacing of their own for each run of 64 entries.

A level times a bfloat16 spacing is exact in float32, so all machines decode to the same bits.
"""

import torch
from torch import Tensor

RUN = 64
#: The bits of a copy of a whole row. No reference remembers what it clips, so it clips nothing.
WHOLE = 8


def runs(width: int) -> int:
    return -(-width // RUN)


def padded(like: Tensor) -> tuple[Tensor, Tensor]:
    """Memory [runs, 64] for `encode`, and its part that takes a row like this one."""
    width = like.size(-1)
    values = like.new_empty(runs(width) * RUN)
    values[width:] = 0
    return values.view(-1, RUN), values[:width]


def encode(values: Tensor, width: int, bits: int) -> tuple[Tensor, Tensor]:
    """The spacings [runs] and the packed codes [runs * 8 * bits] of a padded row; it is spent."""
    counts, half = values.new_full((values.size(0),), RUN), 2 ** (bits - 1)
    counts[-1] -= -width % RUN
    if bits == WHOLE:
        spacing = values.abs().amax(1) / (half - 1)
    elif bits == 2:  # The levels are 0.5 and 1.5 root mean squares.
        spacing = torch.linalg.vector_norm(values, dim=1) / counts.sqrt()
    else:  # The level is the mean magnitude.
        spacing = 2 * values.abs().sum(1) / counts
    spacing = spacing.bfloat16()
    divisor = spacing.to(values.dtype).masked_fill_(spacing == 0, 1).unsqueeze(1)
    # By way of int16 the conversion is three times as fast.
    codes = values.div_(divisor).add_(half).clamp_(0, 2 * half - 1).short().byte()
    packed, *others = codes.view(8 // bits, -1)
    for place, part in enumerate(others, 1):
        packed.add_(part, alpha=1 << bits * place)
    return spacing, packed


def decode(spacing: Tensor, packed: Tensor, bits: int, like: Tensor) -> Tensor:
    """The row that `encode` stands for, with the width, type and device of `like`."""
    codes = packed.to(like.device)
    if bits < 8:  # Eight bytes at a time.
        shifts = torch.arange(0, 8, bits, device=like.device).unsqueeze(1)
        mask = (2**bits - 1) * 0x0101010101010101
        codes = (codes.view(torch.int64) >> shifts).bitwise_and_(mask).view(torch.uint8)
    levels = codes.view(-1, RUN).to(like.dtype).sub_(2 ** (bits - 1) - 0.5)
    return levels.mul_(spacing.to(like).unsqueeze(1)).view(-1)[: like.size(-1)]
