"""What a round adds to the dual y, and how far y moves the iterate from the start c.

The iterate is the projection of v. With g the gradient, or its momentum:

    "sqrt"       y = P y + lr g                                    v = c - y / sqrt(t)
    "constant"   y = P y + lr g                                    v = c - y
    "adagrad"    G = P G + |g|^2,   y = P y + lr g / sqrt(G)       v = c - y

adam.py has the fourth. An l1 term has a sum of its own, the threshold: it takes l1 wherever y takes
g, and y is shrunk toward zero by it.
"""

from typing import Any

import torch
from torch import Tensor

from ..weights.blocks import Quantity
from .flat import Flat
from .mixer import Mixer, Term, times
from .options import Options


class Stepper:
    """One group's step in one round. This base class is "constant".

    Args:
        group_state: What the group keeps as a whole, such as its peak `lr`.
    """

    def __init__(self, group: Options, group_state: dict[str, Any], flat: Flat) -> None:
        self.group, self.group_state, self.flat = group, group_state, flat
        self.lr = float(group["lr"])
        peak = group_state["peak_lr"] = max(group_state["peak_lr"], self.lr)
        # All of a round passes down to a tenth of the peak lr, then less. If time ran on while a
        # scheduler shuts gradients out, 1 / sqrt(t) and the discount would undo the training.
        self.elapsed = min(1.0, 10 * self.lr / peak) if peak > 0 else 0.0
        self.discount = self.dual_discount = group["discount"] ** self.elapsed

    @property
    def inertia(self) -> float:
        """The share of a step that the next one repeats, whatever its gradient."""
        return float(self.group["momentum"])

    def prepare(self) -> dict[Quantity, Tensor]:
        """Make the state that the round needs, and return what is mixed beside the dual."""
        if self.group["momentum"]:
            self.flat.buffer("momentum_buffer")
        # Once y holds what a threshold cancels, that stays, whatever l1 becomes.
        if self.group["l1"] or "threshold" in self.group_state:
            return self._sum("threshold")
        return {}

    def _sum(self, name: Quantity) -> dict[Quantity, Tensor]:
        """A mixed sum [n, 1] that starts at zero."""
        rows = self.group_state.get(name)
        rows = self.flat.x.new_zeros(self.flat.n, 1) if rows is None else rows
        self.group_state[name] = rows.to(self.flat.x)
        return {name: self.group_state[name]}

    def tick(self, rounds: int) -> Tensor | float:
        """Advance the clock t, a discounted count of rounds, and return it."""
        kept = self.discount**rounds
        passed = rounds if self.discount == 1 else (1 - kept) / (1 - self.discount)
        return self.flat.count("clock", lambda t: kept * t + self.elapsed * passed)

    def increment(self, g: Tensor, share: Tensor | None, mixer: Mixer) -> Term:
        """What the agents add to y for the part `share` [n, 1] of their gradients."""
        if not (momentum := float(self.group["momentum"])):
            return Term(g, share, self.lr)
        # Only the share enters the buffer, or a rejected gradient would get in a round later.
        velocity = _add_share(self.flat.buffer("momentum_buffer").mul_(momentum), g, share)
        if self.group["nesterov"]:
            velocity = _add_share(torch.mul(velocity, momentum, out=self.flat.scratch()), g, share)
        return Term(velocity, None, self.lr)

    def decay(self, x: Tensor, share: Tensor | None, t: Tensor | float) -> Term:
        """What they add for weight decay, which neither momentum nor any rescaling sees."""
        return Term(x, share, self.lr * float(self.group["weight_decay"]))

    def penalty(self, share: Tensor | None) -> Term:
        """What they add to the threshold: l1 times the weight that a gradient gets in all."""
        factor = self.lr * float(self.group["l1"]) / (1 - float(self.group["momentum"]))
        return Term(self.flat.x.new_ones(self.flat.n, 1), share, factor)

    @staticmethod
    def scale(t: Tensor | float) -> Tensor | float:
        """The factor of y in v."""
        return -1.0

    def forget(self, y: Tensor, c: Tensor | None, x: Tensor) -> None:
        """Apply what is left of the discount once the iterate is known."""


class Sqrt(Stepper):
    """The paper's."""

    @staticmethod
    def scale(t: Tensor | float) -> Tensor | float:
        return -_inverse_root(t)


class AdaGrad(Stepper):
    """One sum G for each agent. The dual is a position, so the discount acts on G instead."""

    def prepare(self) -> dict[Quantity, Tensor]:
        self.dual_discount = 1.0
        return {**super().prepare(), **self._sum("squares")}

    def increment(self, g: Tensor, share: Tensor | None, mixer: Mixer) -> Term:
        fresh = Term(mixer.squares(), share, self.elapsed)
        G = self.group_state["squares"] = mixer.add(mixer.mix("squares", self.discount), fresh)
        rows, scale, lr = super().increment(g, share, mixer)
        return Term(rows, times(scale, G.rsqrt().nan_to_num_(0, 0)), lr)

    def decay(self, x: Tensor, share: Tensor | None, t: Tensor | float) -> Term:
        """The steps shrink as 1 / sqrt(t); so must the decay, or it would win in the end."""
        rows, scale, factor = super().decay(x, share, t)
        if isinstance(shrink := _inverse_root(t), Tensor):
            return Term(rows, times(scale, shrink), factor)
        return Term(rows, scale, factor * shrink)

    def penalty(self, share: Tensor | None) -> Term:
        steps = self.group_state["squares"].rsqrt().nan_to_num_(0, 0)
        return super().penalty(share)._replace(rows=steps)

    def forget(self, y: Tensor, c: Tensor | None, x: Tensor) -> None:
        """All that a position has to forget is how far it lies from x: outside X, or shrunk."""
        X, threshold = self.group["constraint"], self.group_state.get("threshold")
        if self.discount == 1:
            return
        if threshold is not None or (X is not None and X.can_overshoot):
            y.lerp_(-x if c is None else c - x, 1 - self.discount)
        if threshold is not None:
            threshold.mul_(self.discount)


def _add_share(total: Tensor, g: Tensor, share: Tensor | None) -> Tensor:
    return total.add_(g) if share is None else total.addcmul_(g, share)


def _inverse_root(t: Tensor | float) -> Tensor | float:
    return (t.clamp_min(1) if isinstance(t, Tensor) else max(t, 1.0)) ** -0.5
