"""The fused product P y with its derivatives, which torch's sparse kernels have only in part."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..graphs import chunks
from ..graphs.matrix import Matrix, product


def differentiable_product(y: Tensor, matrix: Matrix) -> Tensor:
    """`product`, to any order in y and the weights, in forward and reverse mode."""
    return _Product.apply(y, *matrix)


def constant(compute: Callable[[], Any]) -> Any:
    """The result, computed outside `torch.func`'s transforms, which fail on compressed matrices."""
    return _Constant.apply(compute)


class _Constant(torch.autograd.Function):
    @staticmethod
    def forward(compute: Callable[[], Any]) -> Any:
        return compute()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: Any, compute: Callable[[], Any]) -> tuple[Any, None]:
        return constant(compute), None


class _Product(torch.autograd.Function):
    """Derivatives use plain operations, on a bounded number of links at a time."""

    @staticmethod
    def forward(y: Tensor, *matrix: Tensor) -> Tensor:
        return product(y.detach(), Matrix(*(part.detach() for part in matrix)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        y, _, receivers, senders, weights = inputs
        ctx.n, ctx.senders = output.size(0), y.size(0)
        # Unless the weights learn, y may be overwritten before the backward pass.
        ctx.save_for_backward(y if ctx.needs_input_grad[-1] else None, receivers, senders, weights)
        ctx.save_for_forward(y, receivers, senders, weights)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        y, receivers, senders, weights = ctx.saved_tensors
        for_y = for_weights = None
        if ctx.needs_input_grad[0]:
            for_y = _scatter(gradient, senders, receivers, weights.conj(), ctx.senders)
        if ctx.needs_input_grad[-1]:
            for_weights = torch.cat(
                [
                    torch.linalg.vecdot(
                        y.index_select(0, senders[part]), gradient.index_select(0, receivers[part])
                    )
                    for part in _parts(weights, y)
                ]
            )
        return for_y, None, None, None, for_weights

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        y, receivers, senders, weights = ctx.saved_tensors
        by_y = _scatter(tangents[0], receivers, senders, weights, ctx.n)
        return by_y + _scatter(y, receivers, senders, tangents[-1], ctx.n)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Tensor) -> tuple[Tensor, int]:
        def plain(y: Tensor, *matrix: Tensor) -> Tensor:
            offsets, receivers, senders, weights = matrix
            return _scatter(y, receivers, senders, weights, offsets.size(0) - 1)

        return torch.vmap(plain, in_dims)(*inputs), 0


def _scatter(rows: Tensor, targets: Tensor, sources: Tensor, weights: Tensor, n: int) -> Tensor:
    """Add weights[k] * rows[sources[k]] to row targets[k] of n rows of zeros."""
    total = None
    for part in _parts(weights, rows):
        messages = rows.index_select(0, sources[part]) * weights[part].unsqueeze(1)
        total = messages.new_zeros(n, rows.size(1)) if total is None else total
        total.scatter_add_(0, targets[part].long().unsqueeze(1).expand_as(messages), messages)
    assert total is not None
    return total


def _parts(weights: Tensor, rows: Tensor) -> list[slice]:
    return chunks.slices(max(weights.size(0), 1), max(rows.size(1), 1))
