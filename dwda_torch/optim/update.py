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

    # x_i = argmin over X of <y_i, x> + psi(x) / alpha(t), with psi centred on c_i
    c = exchange.mix_centre()
    x = project(group["constraint"], c, y, schedule.scale(t), out=flat.x)
    schedule.forget(y, c, x)

    # The running average of x(1), ..., x(t + 1)
    if "average" in flat.rows:
        flat.rows["average"].lerp_(x, 1 / flat.count("count", lambda count: count + 1))


def project(
    X: Constraint | None, c: Tensor | None, y: Tensor, scale: Tensor | float, out: Tensor
) -> Tensor:
    """The projection of c + scale * y onto X. No centre means zero."""
    if isinstance(scale, Tensor):
        y, scale = torch.mul(y, scale, out=out), 1.0
    if c is not None:
        y, scale = torch.add(c, y, alpha=scale, out=out), 1.0
    if X is not None:
        X.project([y], scale, [out])
    elif y is not out:
        scaled(y, scale, out)
    return out
