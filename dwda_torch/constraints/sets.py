"""The feasible set X with its proximal function.

A constraint acts on each agent's whole vector, which arrives in parts: one [n, width] tensor for
each parameter of a group.
"""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..checkpoint import Described
from .quadratic import minimise_in_ball, minimise_in_box

_ZEROS = {dtype: torch.zeros((), dtype=dtype) for dtype in (torch.float32, torch.float64)}


def scaled(rows: Tensor, factor: float, out: Tensor) -> Tensor:
    """`torch.mul` by a number, in half the time on small tensors, as no tensor is made for it."""
    return torch.add(_ZEROS[rows.dtype], rows, alpha=factor, out=out)


class Constraint(Described):
    """A closed convex set. For one of your own, write `nearest`; psi is then |x|^2 / 2.

    Public attributes are its settings, which checkpoints and ranks must share.
    """

    #: Whether v can lie outside X, rather than being a change of coordinates for x.
    can_overshoot = True

    def nearest(self, x: Tensor) -> Tensor:
        """The point of the set that is nearest to each row of x [n, d]."""
        if _inherited(type(self), "project") or not self.can_overshoot:
            raise NotImplementedError(f"{type(self).__name__} has no Euclidean projection")
        point = torch.empty_like(x)
        self.project([x], 1.0, [point])
        return point

    # The rest is for the library's own sets.

    def check(self, width: int) -> None:
        """Raise if the set cannot hold vectors of this many entries."""

    def mirror(self, x: list[Tensor]) -> list[Tensor]:
        """The gradient of the proximal function: a point v from which `project` returns x."""
        return x

    def project(self, v: list[Tensor], scale: float, out: list[Tensor]) -> None:
        """Write argmin over X of psi(x) - <scale * v, x> to `out`, which may be `v`."""
        whole = torch.cat(v, dim=1).mul_(scale)
        x = self.nearest(whole)
        if getattr(x, "shape", None) != whole.shape:
            raise ValueError(
                f"Expected {type(self).__name__}.nearest to return a point for each row, "
                f"{list(whole.shape)} (got {list(x.shape) if isinstance(x, Tensor) else x})"
            )
        if not x.isfinite().all() and whole.isfinite().all():
            raise ValueError(
                f"Expected {type(self).__name__}.nearest to return finite points (got NaN or "
                "infinity); look for a division by zero"
            )
        _scatter(x, out)

    def minimise(self, curvature: Tensor, free: Tensor, guess: Tensor) -> Tensor:
        """Argmin over X of (x - free)' curvature (x - free), for a batch.

        Args:
            curvature: [n, d, d], positive definite.
            free: [n, d], the minimiser without the constraint.
            guess: [n, d], a point of X to search from.
        """
        raise NotImplementedError


class Ball(Constraint):
    """X = {x: |x| <= radius}, psi = |x|^2 / 2. The argmin is v * min(1, radius / |v|)."""

    def __init__(self, radius: float) -> None:
        if not 0 < radius < math.inf:
            raise ValueError(f"Expected a positive, finite radius (got {radius})")
        self.radius = float(radius)

    def project(self, v: list[Tensor], scale: float, out: list[Tensor]) -> None:
        if len(v) == 1 and v[0].size(1) == 1:
            scaled(v[0], scale, out[0]).clamp_(-self.radius, self.radius)
            return
        norm = torch.linalg.vector_norm(v[0], dim=1, keepdim=True)
        for part in v[1:]:
            norm = torch.hypot(norm, torch.linalg.vector_norm(part, dim=1, keepdim=True))
        divisor = norm.clamp_min_(self.radius / abs(scale))
        divisor.div_(math.copysign(self.radius, scale))
        for part, target in zip(v, out, strict=True):
            torch.div(part, divisor, out=target)

    def minimise(self, curvature: Tensor, free: Tensor, guess: Tensor) -> Tensor:
        return minimise_in_ball(curvature, free, self.radius)


class Box(Constraint):
    """X = {x: low <= x <= high}, psi = |x|^2 / 2. The argmin clips v.

    Each bound is a number, which may be infinite, or has one entry for each entry of x.
    """

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = (
            torch.as_tensor(bound, dtype=torch.float64).detach().flatten().clone()
            for bound in (low, high)
        )
        sizes = {len(self.low), len(self.high)} - {1}
        if len(sizes) > 1 or not (self.low <= self.high).all():
            raise ValueError(f"Expected low <= high, entry by entry (got {low} and {high})")

    def check(self, width: int) -> None:
        size = max(len(self.low), len(self.high))
        if size not in (1, width):
            raise ValueError(
                f"Expected Box bounds that are numbers or have {width} entries, "
                f"as an agent's vector has (got {size})"
            )

    def project(self, v: list[Tensor], scale: float, out: list[Tensor]) -> None:
        widths = [part.size(1) for part in v]
        lows, highs = (b.to(v[0].device).expand(sum(widths)).split(widths) for b in self._bounds)
        for part, target, low, high in zip(v, out, lows, highs, strict=True):
            torch.mul(part, scale, out=target).clamp_(low.to(target), high.to(target))

    def minimise(self, curvature: Tensor, free: Tensor, guess: Tensor) -> Tensor:
        low, high = (bound.to(free) for bound in self._bounds)
        return minimise_in_box(curvature, free, guess, low, high, keep_sum=False)

    @property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        return self.low, self.high


class Simplex(Constraint):
    """X = {x >= 0: sum x = 1}, psi = the entropy. The argmin is softmax(v).

    The entropy is centred on the start if that is positive, and on the uniform vector otherwise.
    """

    can_overshoot = False

    def mirror(self, x: list[Tensor]) -> list[Tensor]:
        positive = torch.stack([(part > 0).all(1) for part in x]).all(0).unsqueeze(1)
        return [torch.where(positive, part.log(), 0.0) for part in x]

    def project(self, v: list[Tensor], scale: float, out: list[Tensor]) -> None:
        _scatter(torch.cat(v, dim=1).mul_(scale).softmax(1), out)

    def minimise(self, curvature: Tensor, free: Tensor, guess: Tensor) -> Tensor:
        low, high = free.new_zeros(1), free.new_full((1,), math.inf)
        return minimise_in_box(curvature, free, guess, low, high, keep_sum=True)


def checked_constraint(constraint: object, least_squares: bool = False) -> None:
    """Raise unless `constraint` is None or a set, over which `least_squares` can be solved."""
    if constraint is None:
        return
    kind = type(constraint)
    if not isinstance(constraint, Constraint):
        raise TypeError(
            "Expected Ball(radius), Box(low, high), Simplex(), a Constraint of your own or None "
            f"(got {constraint!r})"
        )
    if _inherited(kind, "nearest") and _inherited(kind, "project"):
        raise TypeError(f"Expected {kind.__name__} to have a method nearest(x); write one")
    if least_squares and _inherited(kind, "minimise"):
        raise TypeError(
            f"Least squares is solved over Ball, Box and Simplex only (got {constraint!r}); "
            "use DWDA, and ComparatorRegret for its regret"
        )


def try_out(constraint: Constraint | None, parts: Iterable[Tensor]) -> None:
    """Raise now, and not half way through a step, if a user's set cannot project this point."""
    if constraint is not None and _inherited(type(constraint), "project"):
        x = list(parts)
        constraint.project(x, 1.0, [torch.empty_like(part) for part in x])


def _inherited(kind: type, method: str) -> bool:
    return getattr(kind, method) is getattr(Constraint, method)


def _scatter(whole: Tensor, out: list[Tensor]) -> None:
    for target, part in zip(out, whole.split([p.size(1) for p in out], dim=1), strict=True):
        target.copy_(part)
