"""Gradient clipping that keeps agents apart."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor


@torch.no_grad()
def clip_grad_norm_(
    params: Tensor | Iterable[Tensor], max_norm: float, norm_type: float = 2.0
) -> Tensor:
    """Scale each agent's gradient, in place, to a norm of at most `max_norm`.

    `torch.nn.utils.clip_grad_norm_` takes one norm over all rows, so one broken agent shrinks
    everybody's step. Use that one on `Peers` with one agent a rank, where parameters have no
    leading dimension of agents. A gradient that is not finite is left for `DWDA` to report.

    Returns:
        Each agent's norm [n] over all of `params`, before clipping.
    """
    if not max_norm >= 0 or not norm_type > 0:
        raise ValueError(
            f"Expected max_norm >= 0 and norm_type > 0 (got {max_norm} and {norm_type})"
        )
    params = [params] if isinstance(params, Tensor) else list(params)
    grads = [param.grad for param in params if param.grad is not None and param.numel()]
    if not grads:
        return torch.zeros(len(params[0]) if params and params[0].dim() else 0)
    leading = {grad.shape[:1] for grad in grads}
    if len(leading) > 1 or () in leading:
        raise ValueError(
            "Expected parameters with one row for each agent (got leading dimensions "
            f"{sorted(map(list, leading))}); for an ordinary module, use torch's clip_grad_norm_"
        )
    n = len(grads[0])
    parts = torch.stack([_norms(grad.to_dense().reshape(n, -1), norm_type) for grad in grads])
    norms = torch.linalg.vector_norm(parts, norm_type, dim=0)
    factors = torch.where((norms > max_norm) & (norms < math.inf), max_norm / norms, 1.0)
    precise = torch.float64 if any(g.dtype == torch.float64 for g in grads) else torch.float32
    factors = factors.to(precise)
    for grad in grads:
        grad.mul_(factors.view(n, *[1] * (grad.dim() - 1)))
    return norms.to(precise)


def _norms(rows: Tensor, norm_type: float) -> Tensor:
    """In float64 where the squares of large but finite entries would overflow."""
    precise = torch.promote_types(rows.dtype, torch.float32)
    norms = torch.linalg.vector_norm(rows, norm_type, dim=1, dtype=precise).double()
    if norms.isinf().any():
        return torch.linalg.vector_norm(rows, norm_type, dim=1, dtype=torch.float64)
    return norms
