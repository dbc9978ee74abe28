"""What an agent remembers of its own gradients.

Each round adds its gradient to a batch. Every few rounds a *review* moves the batch into the
lasting records, which spreads their cost.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import constants
from .base import Round, squares
from .blocks import Block, Blocks

# Rounds from one review to the next. It is irrational, so no cycle of links or data keeps in time.
_PERIOD = 4 + (1 + math.sqrt(5)) / 2


class Gradients(NamedTuple):
    """One round's."""

    #: Each group's, folded.
    rows: Blocks
    #: Each agent's squared norm [n] over all of them.
    squares: Tensor


class Record(NamedTuple):
    """One number for each agent [n]. Sizes are norms."""

    #: The rounds in the batch, or zero if it has no data; and all such rounds so far.
    rounds: Tensor
    age: Tensor
    #: The weight of one round in the long record.
    slow_rate: Tensor
    #: The long record's mean gradient, the root mean square of what is left, and their ratio.
    mean: Tensor
    noise: Tensor
    bias: Tensor
    #: The recent gradients' root mean square, and their mean along the long record's.
    size: Tensor
    steady: Tensor
    #: The recent mean cosine between the changes of the gradient and of the parameters.
    curvature: Tensor
    #: The same, with zeros for the reviews in which the gradient's change was fading.
    growing: Tensor
    #: The logarithm of the factor by which the size has grown since the last review.
    rise: Tensor


def is_review(number: int) -> bool:
    """Whether the round with this number ends with a review. All the first ones do."""
    return batch_size(number + 1) == 1


def batch_size(number: int) -> int:
    """How many rounds the batch holds once the round with this number is in it."""
    return 1 if number <= 2 / constants.RATE else 1 + int(number % _PERIOD)


def gradients(round: Round) -> Gradients:
    """This round's gradients, as the records take them."""
    folded = {name: fold(rows).to(round.dtype) for name, rows in round.flat.items()}
    parts = [
        round.squares[name] if rows is round.flat[name] else squares(rows)
        for name, rows in folded.items()
    ]
    return Gradients(folded, sum(parts[1:], parts[0]))


def cut(newest: Gradients, excess: Tensor) -> Gradients:
    """Shorten those whose square is `excess` times too large."""
    kept = excess.reciprocal().clamp_max_(1)
    rows = {name: rows * kept.sqrt().unsqueeze(1) for name, rows in newest.rows.items()}
    return Gradients(rows, newest.squares * kept)


def add(round: Round, newest: Gradients) -> None:
    """Take this round's gradients into the batch, and into the recent mean square."""
    weight = 1 / batch_size(round.number)
    for name, rows in newest.rows.items():
        _rows(round, f"batch/{name}", rows).lerp_(rows, weight)
    round.agent_state("batch power").lerp_(newest.squares, weight)
    round.agent_state("power").lerp_(newest.squares, max(constants.RATE, 1 / (round.number + 1)))


def add_parameters(round: Round, x: Blocks) -> None:
    """Before a review's round: keep how far its x lies from the recent reviews' mean."""
    for name, rows in x.items():
        rows = fold(rows).to(round.dtype)
        _deviation(round, f"x/{name}", rows, round.number + 1, _rows(round, f"moved/{name}", rows))


def review(round: Round, newest: Gradients) -> Record:
    """Move the batch into the lasting records."""
    state = round.agent_state
    rounds = state("batch power").sign().mul_(batch_size(round.number))
    age = state("age").add_(rounds)
    # A young record weighs round t by t, to shed its start.
    slow_rate = (2 / (age + 1)).clamp_(1 / constants.WINDOW, 1)
    slow, recent = (rounds * slow_rate).clamp_max_(1), rounds * constants.RATE

    products = [_products(round, name, rows, slow) for name, rows in newest.rows.items()]
    pull, along, changed, moved, both = sum(products[1:], products[0])
    mean = pull.sqrt()
    steady = state("steady").lerp_((along / mean).nan_to_num_(0, 0, 0), recent.maximum(slow))
    cosine = (both / changed.sqrt_() / moved.sqrt_()).nan_to_num_(0, 0, 0)
    curvature = state("curvature").lerp_(cosine, recent)
    # New data change the gradient too, and the parameters then move against it. But that fades.
    growing = state("growing").lerp_(cosine * (changed >= state("changed")), recent)
    state("changed").copy_(changed)

    variance = (state("long power").lerp_(state("batch power"), slow) - pull).relu_()
    # A sliver of the mean is left in, so that the bias is finite without noise. Rounding is noise.
    spread = torch.addcmul(variance, slow_rate, pull)
    spread.clamp_min_(state("peak") * torch.finfo(round.dtype).eps)
    bias = (pull / spread).nan_to_num_(0, 0).sqrt_()
    size = state("power").sqrt()
    rise = (size / state("size")).log_().nan_to_num_(0, 0, 0)
    state("size").copy_(size)
    return Record(
        rounds, age, slow_rate, mean, variance.sqrt_(), bias, size, steady, curvature, growing, rise
    )


def _products(round: Round, name: Block, g: Tensor, slow: Tensor) -> Tensor:
    """Update a group's rows, and return the five inner products [5, n] that a review needs."""
    batch, moved = _rows(round, f"batch/{name}", g), _rows(round, f"moved/{name}", g)
    mean = _rows(round, f"mean/{name}", g).lerp_(batch, slow.unsqueeze(1))
    # The batch is spent by then, and on many agents fresh memory costs more than the arithmetic.
    along = batch.mul_(mean).sum(1)
    change = _deviation(round, f"g/{name}", g, round.number, batch)
    lengths = squares(change), squares(moved)
    return torch.stack([squares(mean), along, *lengths, change.mul_(moved).sum(1)])


def _deviation(round: Round, name: str, rows: Tensor, number: int, out: Tensor) -> Tensor:
    """The rows less their recent mean over the reviews, which then takes them in."""
    mean = _rows(round, name, rows, torch.clone)
    torch.sub(rows, mean, out=out)
    mean.add_(out, alpha=max(batch_size(number) * constants.RATE, 1 / max(number, 1)))
    return out


def _rows(
    round: Round, name: str, like: Tensor, start: Callable[[Tensor], Tensor] = torch.zeros_like
) -> Tensor:
    """Lasting rows, which start again if their group has another width now."""
    rows = round.per_agent.get(name)
    if rows is None or rows.shape != like.shape:
        rows = round.per_agent[name] = start(like)
    return rows


def fold(rows: Tensor) -> Tensor:
    """Cut the rows into pieces and add those up with signs. One pass, and norms roughly hold."""
    if rows.size(1) <= constants.COLUMNS:
        return rows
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
