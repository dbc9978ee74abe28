"""The schedule "adam": y = P y + lr m / (sqrt(s) + eps), with s mixed like y.

m and s are Adam's corrected means of g and g^2. Agents that each divide by an s of their own do
not minimise the mean loss. A shared s would let one huge gradient stall them all, so gradients
are cut before they enter it.
"""

import math

import torch
from torch import Tensor

from ..weights.blocks import Quantity
from .mixer import Mixer, Term
from .schedules import Stepper

#: The most that a gradient's norm counts for, in root mean squares of the earlier ones.
CUT = 10.0


class Adam(Stepper):
    """With one agent, or with `local_moments`, each agent's direction is AdamW's."""

    @property
    def inertia(self) -> float:
        return float(self.group["betas"][0])

    def prepare(self) -> dict[Quantity, Tensor]:
        m, s = self.flat.buffer("exp_avg"), self.flat.buffer("exp_avg_sq")
        for state in self.flat.states:
            state.setdefault("step", 0)
        if self.group["local_moments"]:
            return {}
        if (cut := self.group_state.pop("inherited cut", None)) is not None:
            s.mul_(cut.to(s))
            m.mul_(cut.to(m).sqrt())
        # Which agents' s holds nothing uncut, and may travel; None once that is all of them.
        checked = self.group_state.setdefault("checked", s.new_zeros(len(s), 1).bool())
        return {"mean squares": s if checked is None else s * checked.to(s)}

    def increment(self, g: Tensor, share: Tensor | None, mixer: Mixer) -> Term:
        flat, (beta1, beta2) = self.flat, map(float, self.group["betas"])
        work, tiny = flat.scratch(), torch.finfo(g.dtype).tiny
        # A gradient that counts by half is half a step to the moments, so a rejected one leaves
        # no trace in them.
        part = g.new_ones(flat.n, 1) if share is None else share.to(g)
        heard = self._mean_share(part)

        if self.group["local_moments"] or mixer.alone:
            self.group_state["checked"] = None  # An unmixed s needs no check, now or later.
            steps = flat.count("step", lambda step: step + 1)
            flat.rows["exp_avg"].lerp_(g, _complement(beta1, part))
            flat.rows["exp_avg_sq"].lerp_(torch.mul(g, g, out=work), _complement(beta2, part))
            seen2 = _complement(beta2, steps * heard)
        else:
            # A rank that skips rounds gets their gradients with its neighbours' s, but not in bits.
            rounds = 1 if mixer.compressed else mixer.rounds
            before = max(state["step"] for state in flat.states) + rounds - 1
            steps = flat.count("step", lambda step: step + rounds)
            self._pool(g, part, mixer, seen=1 - beta2**before)
            seen2 = _complement(beta2, steps * torch.ones_like(part))

        seen1, root2 = _complement(beta1, steps * heard).clamp_min_(tiny), seen2.sqrt_()
        spread = torch.sqrt(flat.rows["exp_avg_sq"], out=work)
        spread.add_((float(self.group["eps"]) * root2).clamp_min_(tiny))
        direction = torch.div(flat.rows["exp_avg"], spread, out=work)
        return Term(direction, root2 * (part / seen1), self.lr)

    def _pool(self, g: Tensor, part: Tensor, mixer: Mixer, seen: float) -> None:
        """Mix s, and add the cut gradient to both moments. s / `seen` is the corrected mean."""
        flat, (beta1, beta2) = self.flat, map(float, self.group["betas"])
        squares, kept = mixer.squares().to(g), part.new_full((), beta2)
        if seen:
            if self.group_state["checked"] is None:
                flat.put("exp_avg_sq", mixer.mix("mean squares", recycle=True))
            else:
                self._check(mixer.mix("mean squares"), part * squares, seen)
            # The agent's own level lets its gradients in whole if they stay large.
            own = self.group_state.get("own squares", squares.new_zeros(())).to(g)
            level = flat.rows["exp_avg_sq"].sum(1, keepdim=True).maximum(own) / seen
            cut = _cut(squares, level)
            self.group_state["own squares"] = own.lerp(cut * squares, part * (1 - beta2))
            g = torch.mul(g, cut.sqrt_(), out=flat.scratch())
            # For the part that is rejected, the mean so far stands in.
            kept = kept + (1 - part) * ((1 - beta2) / seen)
        flat.rows["exp_avg"].lerp_(g, _complement(beta1, part))
        fresh = torch.mul(g, g, out=flat.scratch())
        flat.rows["exp_avg_sq"].mul_(kept).addcmul_(fresh, part, value=1 - beta2)

    def _check(self, mixed: Tensor, squares: Tensor, seen: float) -> None:
        """Nothing could cut an agent's first gradient. Its second does, or what it hears."""
        m, s = self.flat.rows["exp_avg"], self.flat.rows["exp_avg_sq"]
        checked = self.group_state["checked"].to(s.device)
        level = squares.where(squares > 0, mixed.sum(1, keepdim=True) / seen)
        s.mul_(_cut(s.sum(1, keepdim=True) / seen, level) * ~checked).add_(mixed)
        m.mul_(_cut(m.square().sum(1, keepdim=True), level).sqrt_().where(~checked, 1))
        checked = checked | ((level > 0) & s.any(1, keepdim=True))
        self.group_state["checked"] = None if checked.all() else checked

    def _mean_share(self, part: Tensor) -> Tensor:
        group_state = self.group_state
        group_state["steps"] = group_state.get("steps", 0) + 1
        group_state["shares"] = group_state.get("shares", part.new_zeros(())).to(part) + part
        return group_state["shares"] / group_state["steps"]


def _cut(squares: Tensor, level: Tensor) -> Tensor:
    """The factor that cuts squared norms to CUT^2 times a level. A level of zero tells nothing."""
    return (CUT**2 * level / squares).clamp_max_(1).where(level > 0, 1)


def _complement(beta: float, power: Tensor) -> Tensor:
    """1 - beta ** power, with all its digits when beta is near one."""
    if beta == 0:
        return power.sign()
    return (power * math.log(beta)).expm1_().neg_()
