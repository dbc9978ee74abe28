"""What a sensor keeps of its own readings. Nothing here depends on the estimate.

Every tensor is [n, p], one entry for each reading that a sensor takes, in units of the known noise.
"""

import torch
from torch import Tensor

from . import constants

#: It takes this many readings to tell a step from a jump, and so to know the noise.
FEWEST = 3


def blank(like: Tensor) -> dict[str, Tensor]:
    """The state before the first reading."""
    zeros = (
        # The record: its length and its mean.
        "count",
        "mean",
        # The mean of the last readings, and their variance.
        "recent",
        "variance",
        # How many readings in a row were held back, and how many were repeats.
        "held",
        "repeats",
        # How often the reading has changed.
        "changes",
    )
    state = {name: torch.zeros_like(like) for name in zeros}
    # The last reading, and the square of the smallest change.
    return state | {name: torch.full_like(like, torch.nan) for name in ("last", "step")}


def note_changes(state: dict[str, Tensor], y: Tensor, taken: Tensor, floor: Tensor) -> Tensor:
    """Keep track of repeats and steps. Return the squared change since the last reading."""
    change = (y - state["last"]).square_()
    moved = change > floor
    state["last"] = y.where(taken, state["last"])
    state["step"] = state["step"].fmin(change).where(moved, state["step"])
    state["changes"] = state["changes"] + moved
    state["repeats"] = (state["repeats"] + taken).masked_fill_(moved, 0)
    return change


def extend(
    state: dict[str, Tensor],
    y: Tensor,
    taken: Tensor,
    change: Tensor,
    noise: Tensor,
    limit: float,
    sure: Tensor,
) -> Tensor:
    """Add readings to the records, unless they jump. Return the variance before it is capped.

    Args:
        change: The result of `note_changes`.
        noise: The variance of a typical sensor.
        limit: The square of the threshold.
        sure: How far the noise is known yet, up to one.
    """
    count, recent, variance, held = (state[k] for k in ("count", "recent", "variance", "held"))
    # Two readings, each within the limit, differ by up to twice its square.
    reach, noise = 2 * limit, noise.masked_fill(count < FEWEST, torch.inf)
    square = (y - recent).square_()
    jumped = square * sure > variance.maximum(noise).mul_(reach)
    held = (held + 1).mul_(jumped).where(taken, held)
    # A jump that outlasts the window, or the record itself, starts a new record.
    restart = held >= count.clamp(1, constants.WINDOW)
    state["held"] = held.masked_fill_(restart, 0)
    added = (taken ^ jumped).logical_or_(restart)
    count = state["count"] = count.masked_fill(restart, 0).add_(added)
    rate = count.clamp(1, constants.WINDOW).reciprocal_()
    state["recent"] = recent.lerp(y, rate).where(added, recent)
    state["mean"] = state["mean"].lerp(y, count.reciprocal()).where(added, state["mean"])

    # A jump counts as noise once, not for as long as it lasts, and only up to the reach. So a
    # spike does not make its sensor noisy, and any noise is forgotten in bounded time.
    square = square.fmin(change).where(jumped, square)
    uncapped = variance.lerp(square.addcmul_(square, rate, value=-1), rate).where(taken, variance)
    cap = noise.mul_(reach)
    state["variance"] = uncapped.fmin(variance.lerp(cap, rate).fmin(cap))
    return uncapped


def restart_if_moved(state: dict[str, Tensor], variance: Tensor, limit: float) -> None:
    """Start again from the recent mean where that has left the record's."""
    moved = (state["recent"] - state["mean"]).square_().mul_(constants.WINDOW / limit) > variance
    state["count"] = state["count"].masked_fill(moved, constants.WINDOW)
    state["mean"] = state["recent"].where(moved, state["mean"])
