"""Algorithm 1 of the paper, for one parameter group. Row i of every tensor is agent i's."""

import torch
from torch import Tensor

from ..constraints import Constraint, scaled
from .adam import Adam
from .mixer import Mixer
from .schedules import AdaGrad, Sqrt, Stepper

STEPPERS: dict[str, type[Stepper]] = {
    "sqrt": Sqrt,
    "constant": Stepper,
    "adagrad": AdaGrad,
    "adam": Adam,
}


def update(stepper: Stepper, mixer: Mixer, g: Tensor, share: Tensor | None) -> None:
    """One round. `mixer.mix` applies the P that the weight rule chose; `share` is its gain."""
    flat, group = stepper.flat, stepper.group
    t = stepper.tick(mixer.rounds)

    # y_i = sum_j P_ij y_j + k g_i
    increment = stepper.increment(g, share, mixer)
    y = mixer.mix_dual(stepper.dual_discount)
    mixer.add_step(y, increment, stepper.inertia)
    if group["weight_decay"]:
        mixer.add(y, stepper.decay(flat.parameters(), share, t))
    if (threshold := stepper.group_state.get("threshold")) is not None:
        threshold = mixer.mix_exactly("threshold", stepper.dual_discount)
        stepper.group_state["threshold"] = mixer.add(threshold, stepper.penalty(share))

    # x_i = argmin over X of <y_i, x> + threshold_i |x|_1 + psi(x) / alpha(t), psi centred on c_i
    c = mixer.mix_centre()
    x = project(group["constraint"], c, y, stepper.scale(t), threshold, out=flat.x)
    stepper.forget(y, c, x)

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
