"""Algorithm 1 of the paper, for one parameter group. Row i of every tensor is agent i's."""

import torch
from torch import Tensor

from ..constraints import Constraint, scaled
from .adam import Adam
from .exchange import Exchange
from .schedules import AdaGrad, Schedule, Sqrt

SCHEDULES: dict[str, type[Schedule]] = {
    "sqrt": Sqrt,
    "constant": Schedule,
    "adagrad": AdaGrad,
    "adam": Adam,
}


def update(schedule: Schedule, exchange: Exchange, g: Tensor, share: Tensor | None) -> None:
    """One round. `exchange.mix` applies the P that the weight rule chose; `share` is its gain."""
    flat, group = schedule.flat, schedule.group
    t = schedule.tick(exchange.rounds)

    # y_i = sum_j P_ij y_j + k g_i
    increment = schedule.increment(g, share, exchange)
    y = exchange.mix_dual(schedule.dual_discount)
    exchange.add_step(y, increment, schedule.inertia)
    if group["weight_decay"]:
        exchange.add(y, schedule.decay(flat.parameters(), share, t))
    if (threshold := schedule.tally.get("threshold")) is not None:
        threshold = exchange.mix_exactly("threshold", schedule.dual_discount)
        schedule.tally["threshold"] = exchange.add(threshold, schedule.penalty(share))

    # x_i = argmin over X of <y_i, x> + threshold_i |x|_1 + psi(x) / alpha(t), psi centred on c_i
    c = exchange.mix_centre()
    x = project(group["constraint"], c, y, schedule.scale(t), threshold, out=flat.x)
    schedule.forget(y, c, x)

    # The running average of x(1), ..., x(t + 1)
    if "average" in flat.rows:
        flat.rows["average"].lerp_(x, 1 / flat.count("count", lambda count: count + 1))


def project(
    X: Constraint | None,
    c: Tensor | None,
    y: Tensor,
    scale: Tensor | float,
    threshold: Tensor | None,
    out: Tensor,
) -> Tensor:
    """The projection of c + scale * y onto X. No centre means zero.

    A threshold [n, 1], in the units of y, first shrinks each entry toward zero.
    """
    if threshold is not None:
        v, reach = project(None, c, y, scale, None, out), (threshold.relu() * scale).abs_()
        c, y, scale = None, v.sub_(v.clamp(-reach, reach)), 1.0
    if isinstance(scale, Tensor):
        y, scale = torch.mul(y, scale, out=out), 1.0
    if c is not None:
        y, scale = torch.add(c, y, alpha=scale, out=out), 1.0
    if X is not None:
        X.project([y], scale, [out])
    elif y is not out:
        scaled(y, scale, out)
    return out
