"""Exact minimisers of a batch of quadratics (x - free)' curvature (x - free) over simple sets."""

import torch
from torch import Tensor


def minimise_in_ball(curvature: Tensor, free: Tensor, radius: float) -> Tensor:
    """Newton's method on the multiplier of |x| <= radius, which rises to its root."""
    if free.size(1) == 1:
        return free.clamp(-radius, radius)
    outside = free.norm(dim=1) > radius
    if not outside.any():
        return free
    values, vectors = torch.linalg.eigh(curvature[outside])
    eps = torch.finfo(free.dtype).eps
    values = (values / values[:, -1:]).clamp_min(eps**2)
    pull = values * (free[outside].unsqueeze(1) @ vectors).squeeze(1)
    multiplier = torch.zeros_like(values[:, :1])
    for _ in range(100):
        x = pull / (values + multiplier)
        norm = x.norm(dim=1, keepdim=True)
        if (norm <= radius * (1 + 8 * eps)).all():
            break
        slope = (x * x / (values + multiplier)).sum(1, keepdim=True)
        multiplier = multiplier + (norm / radius - 1) * norm * norm / slope
    on_sphere = (vectors @ (x * radius / norm).unsqueeze(2)).squeeze(2)
    return free.index_put((outside,), on_sphere)


def minimise_in_box(
    curvature: Tensor, free: Tensor, guess: Tensor, low: Tensor, high: Tensor, keep_sum: bool
) -> Tensor:
    """The primal active-set method on low <= x <= high; with `keep_sum`, also sum x = sum guess."""
    d = free.size(1)
    if not keep_sum and (d == 1 or ((low <= free) & (free <= high)).all()):
        return free.clamp(low, high)
    curvature = curvature / curvature.amax((1, 2), keepdim=True)
    x = guess.clamp(low, high)
    held = (x == low) | (x == high)
    done = torch.zeros_like(held[:, :1])
    for _ in range(20 * d + 20):
        step, slope = _step_on_face(curvature, x - free, held, keep_sum)
        bound = torch.where(step < 0, low, high)
        room, blocker = torch.where(step == 0, torch.inf, (bound - x) / step).min(1, keepdim=True)
        blocked = room < 1
        hit = torch.zeros_like(held).scatter_(1, blocker, blocked)
        x = torch.where(done, x, torch.where(hit, bound, x + room.clamp(max=1) * step))
        # At the minimum of a face, release the bound that holds x back the most.
        noise = (curvature.abs() @ (x.abs() + free.abs()).unsqueeze(2)).squeeze(2)
        push = torch.where(x == low, -slope, slope) - 16 * torch.finfo(x.dtype).eps * noise
        worst, released = torch.where(held & (low < high), push, 0.0).max(1, keepdim=True)
        release = ~blocked & (worst > 0)
        held = (held | hit) & ~torch.zeros_like(held).scatter_(1, released, release)
        done |= ~blocked & ~release
        if done.all():
            break
    return x.clamp(low, high)


def _step_on_face(
    curvature: Tensor, offset: Tensor, held: Tensor, keep_sum: bool
) -> tuple[Tensor, Tensor]:
    """The step to the minimum with `held` entries fixed, and the Lagrangian's slope there."""
    loose = (~held).to(offset.dtype)
    reduced = curvature * loose.unsqueeze(1) * loose.unsqueeze(2) + torch.diag_embed(1 - loose)
    slope = (curvature @ offset.unsqueeze(2)).squeeze(2)
    solved = torch.linalg.solve(reduced, torch.stack([slope * loose, loose], dim=2))
    newton, along = solved.unbind(2)
    price = torch.zeros_like(slope[:, :1])
    if keep_sum:
        price = newton.sum(1, keepdim=True) / along.sum(1, keepdim=True)
    step = (price * along - newton) * loose
    if keep_sum:  # A lone free entry cannot move; rounding must not say otherwise.
        step = step * (loose.sum(1, keepdim=True) > 1)
    return step, slope + (curvature @ step.unsqueeze(2)).squeeze(2) - price
