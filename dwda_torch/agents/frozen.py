"""Frozen parameters whose rows are one piece of memory, for `Agents(share_frozen=True)`."""

from typing import Any

import torch
from torch import Tensor, nn


def is_frozen(tensor: Tensor) -> bool:
    return isinstance(tensor, nn.Parameter) and not tensor.requires_grad


def is_shared(rows: Tensor) -> bool:
    return len(rows) > 1 and rows.stride(0) == 0


def separate_unfrozen(stack: nn.Module) -> None:
    """Give rows of their own to the parameters that are about to get a gradient."""
    for parameter in stack.parameters():
        if parameter.requires_grad and is_shared(parameter):
            parameter.data = parameter.detach().contiguous()


def before_loading(agents: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """Equal rows are written once, and stay shared. Others get memory of their own."""
    for name, parameter in agents.named_parameters(remove_duplicate=False):
        rows = state.get(prefix + name)
        if not is_shared(parameter) or not torch.is_tensor(rows) or rows.shape != parameter.shape:
            continue
        if torch.equal(rows, rows[:1].expand_as(rows)):
            parameter.detach()[0].copy_(rows[0].detach())
            state[prefix + name] = parameter  # torch copies nothing onto itself.
        else:
            parameter.data = parameter.detach().contiguous()
