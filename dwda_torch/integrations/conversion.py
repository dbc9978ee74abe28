"""Turns the optimizer that a training script builds into the `DWDA` that takes the same steps."""

from typing import Any

import torch
from torch.optim import SGD, Adam, AdamW, Optimizer
from torch.optim.lr_scheduler import ConstantLR

from ..distributed import Peers
from ..optim import DWDA

_SCHEDULES = {Adam: "adam", AdamW: "adam", SGD: "constant"}
_SHARED = ("lr", "betas", "eps", "momentum", "nesterov", "maximize")
_UNSUPPORTED = ("amsgrad", "dampening", "differentiable")
_OWN_DWDA = "or build DWDA(parameters, peers) yourself, on the strategy's or trainer's `peers`"


def convert(optimizer: Optimizer, peers: Peers, options: dict[str, Any]) -> None:
    """Convert in place, as schedulers and the script itself hold references to the object."""
    if isinstance(optimizer, DWDA):
        if not optimizer._network.remote:
            raise ValueError(f"Expected a DWDA on Peers; pass AdamW or SGD, {_OWN_DWDA}")
        if options and getattr(optimizer, "_converted_with", None) != options:
            raise ValueError(
                f"The optimizer is a DWDA already; pass {', '.join(options)} to it, not to the "
                "strategy or trainer"
            )
        return
    _check(optimizer, options)
    shared = {key: value for key, value in optimizer.defaults.items() if key in _SHARED}
    groups = [_group(group, isinstance(optimizer, AdamW)) for group in optimizer.param_groups]
    schedule = _SCHEDULES[type(optimizer)]
    new = DWDA(groups, peers, **{**shared, "schedule": schedule, "average": False, **options})
    hooks = {name: value for name, value in vars(optimizer).items() if name.endswith("_hooks")}
    scheduled = "step" in vars(optimizer)
    optimizer.__class__, optimizer.__dict__ = (
        DWDA,
        {**vars(new), **hooks, "_converted_with": options},
    )
    if scheduled:  # A scheduler wraps `step` to see it called. This one does nothing else.
        ConstantLR(optimizer, factor=1.0, total_iters=0)
    if any(group["l2"] for group in groups):
        optimizer.register_step_pre_hook(_add_l2)


def _check(optimizer: Optimizer, options: dict[str, Any]) -> None:
    name = type(optimizer).__name__
    if type(optimizer) not in _SCHEDULES:
        raise TypeError(f"DWDA has no counterpart of {name}; use AdamW, Adam or SGD, {_OWN_DWDA}")
    for key in _UNSUPPORTED:
        if any(group.get(key) for group in optimizer.param_groups):
            raise ValueError(f"DWDA has no counterpart of {name}'s {key}; leave it out")
    if taken := [key for key in options if any(key in group for group in optimizer.param_groups)]:
        raise ValueError(
            f"{name} has its own {', '.join(taken)}; set that on the optimizer or in "
            "TrainingArguments, not on the strategy or trainer"
        )
    if optimizer.state:
        raise ValueError(f"This {name} has state, which DWDA cannot take over; build a new one")


def _group(group: dict[str, Any], decoupled: bool) -> dict[str, Any]:
    """Schedulers' own keys are kept. SGD and Adam decay through the gradient, and DWDA does not."""
    kept = {key: value for key, value in group.items() if key != "decoupled_weight_decay"}
    decay = "weight_decay" if group.get("decoupled_weight_decay", decoupled) else "l2"
    return {**kept, "weight_decay": 0.0, "l2": 0.0, decay: group["weight_decay"]}


def _add_l2(optimizer: Optimizer, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Under Lightning the gradients do not exist yet: the closure computes them."""
    closure = args[1] if len(args) > 1 else keywords.get("closure")

    def with_l2() -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in optimizer.param_groups:
                l2 = group.get("l2", 0) * (-1 if group["maximize"] else 1)
                for param in group["params"]:
                    if l2 and param.grad is not None:
                        param.grad.add_(param, alpha=l2)
        return loss

    return args[:1], {**keywords, "closure": with_l2}
