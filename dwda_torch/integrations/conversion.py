"""Turns the optimizer that a training script builds into the `DWDA` that takes the same steps."""

from typing import Any

from torch.optim import SGD, Adam, AdamW, Optimizer
from torch.optim.lr_scheduler import ConstantLR

from ..distributed import Peers
from ..optim import DWDA

_SCHEDULES = {Adam: "adam", AdamW: "adam", SGD: "constant"}
_SHARED = ("lr", "betas", "eps", "momentum", "nesterov", "maximize", "weight_decay")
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
    coupled = not optimizer.defaults.get("decoupled_weight_decay", type(optimizer) is AdamW)
    groups = [{"coupled": coupled, **_group(group)} for group in optimizer.param_groups]
    schedule = _SCHEDULES[type(optimizer)]
    new = DWDA(groups, peers, **{**shared, "schedule": schedule, "average": False, **options})
    new.defaults["coupled"] = coupled  # For the groups that are added later.
    hooks = {name: value for name, value in vars(optimizer).items() if name.endswith("_hooks")}
    scheduled = "step" in vars(optimizer)
    optimizer.__class__ = DWDA
    optimizer.__dict__ = {**vars(new), **hooks, "_converted_with": options}
    if scheduled:  # A scheduler wraps `step` to see it called. This one does nothing else.
        ConstantLR(optimizer, factor=1.0, total_iters=0)
    optimizer.register_step_pre_hook(_decay_through_gradient)
    optimizer.register_step_post_hook(_show_decay)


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


def _group(group: dict[str, Any]) -> dict[str, Any]:
    """With all its keys, as schedulers keep theirs there, but for one that DWDA would warn of."""
    group = dict(group)
    if "decoupled_weight_decay" in group:
        group["coupled"] = not group.pop("decoupled_weight_decay")
    return group


def _decay_through_gradient(optimizer: Optimizer, args: Any, keywords: dict[str, Any]) -> Any:
    """As SGD and Adam do. DWDA's own decay is decoupled, so it is hidden for the step."""
    closure = args[1] if len(args) > 1 else keywords.get("closure")

    def with_l2() -> Any:  # Under Lightning the gradients do not exist before the closure has run.
        loss = None if closure is None else closure()
        for group in optimizer.param_groups:
            if group.get("coupled") and (l2 := group.get("l2", group["weight_decay"])):
                group.update(l2=l2, weight_decay=0.0)
                for param in group["params"]:
                    if param.grad is not None:
                        param.grad.add_(param.detach(), alpha=-l2 if group["maximize"] else l2)
        return loss

    return args[:1], {**keywords, "closure": with_l2}


def _show_decay(optimizer: Optimizer, *_: Any) -> None:
    for group in optimizer.param_groups:
        if "l2" in group:
            group["weight_decay"] = group.pop("l2")
