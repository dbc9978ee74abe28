"""What an agent remembers of its own gradients: their running mean and mean square.

Its scores are logarithms of squared norms, so a difference is a ratio and has no unit.
"""

import functools
import math

import torch
from torch import Tensor

from . import constants
from .base import Round, squares


def rate_at(age: int) -> float:
    """The weight of the newest gradient. A young record weighs round t by t, to shed its start."""
    return min(1.0, max(2 / (age + 1), 1 / constants.WINDOW))


@functools.cache
def nothing(dtype: torch.dtype) -> float:
    """The score of a zero. It is finite, so that scores can be averaged."""
    return math.floor(math.log(torch.finfo(dtype).tiny))


def update(round: Round, rate: float) -> Tensor:
    """Take in this round's gradients. Return scores [n, 3]: the mean, the noise and the newest."""
    rates = None if round.active is None else round.active.to(round.dtype).mul_(rate)
    means, newest = [], []
    for name, rows in round.flat.items():
        wide = rows.size(1) > constants.COLUMNS
        rows = fold(rows) if wide else rows
        rows = rows if rows.dtype == round.dtype else rows.to(round.dtype)
        mean = round.agent_state(f"mean/{name}", rows.size(1))
        if mean.shape != rows.shape:  # A format-1 checkpoint does not tell a group's members.
            mean = round.per_agent[f"mean/{name}"] = torch.zeros_like(rows)
        mean.lerp_(rows, rate if rates is None else rates.unsqueeze(1))
        means.append(squares(mean))
        newest.append(squares(rows) if wide else round.squares[name])
    pull, size = sum(means[1:], means[0]), sum(newest[1:], newest[0])
    power = round.agent_state("power").lerp_(size, rate if rates is None else rates)
    # A sliver of the mean is left in the noise, so that their ratio is finite without any.
    noise = torch.sub(power, pull, alpha=1 - rate)
    scores = torch.stack([pull, noise, size], dim=1, out=round.agent_state("scores", 3))
    return scores.relu_().log_().clamp_min_(nothing(round.dtype))


def dimension(round: Round) -> int:
    """How many columns of the record this round's gradients fill."""
    return sum(min(rows.size(1), constants.COLUMNS) for rows in round.flat.values())


def fold(rows: Tensor) -> Tensor:
    """Cut the rows into pieces and add those up with signs. One pass, and norms roughly hold."""
    pieces, rest = divmod(rows.size(1), constants.COLUMNS)
    signs = _signs(pieces + 1, rows.dtype, rows.device)
    whole, tail = rows.split([rows.size(1) - rest, rest], dim=1)
    folded = torch.bmm(
        signs[:-1].expand(len(rows), 1, pieces), whole.unflatten(1, (pieces, constants.COLUMNS))
    ).squeeze(1)
    folded[:, :rest].addcmul_(tail, signs[-1])
    return folded


@functools.lru_cache(maxsize=32)
def _signs(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The Rudin-Shapiro sequence. Random signs could cancel a gradient that is equal throughout."""
    odd = [(k & (k >> 1)).bit_count() % 2 for k in range(count)]
    return 1 - 2 * torch.tensor(odd, dtype=dtype, device=device)
