"""A parameter group's options: their defaults, checks and meaning for the stored state."""

import math
import warnings
from typing import Any

from ..constraints import Ball, Box, checked_constraint
from ..network import Network

Options = dict[str, Any]

SCHEDULES = ("sqrt", "constant", "adagrad", "adam")
#: What a group has unless it, or the optimizer, says otherwise. Older formats lack some.
NEUTRAL: Options = {
    "betas": (0.9, 0.999),
    "eps": 1e-8,
    "local_moments": False,
    "momentum": 0.0,
    "nesterov": False,
    "weight_decay": 0.0,
    "maximize": False,
    "exact": False,
    "l1": 0.0,
}
# Options of torch's optimizers that would change the result, and the value at which they do not.
_UNIMPLEMENTED: Options = {
    **dict.fromkeys(("amsgrad", "centered", "differentiable"), False),
    **dict.fromkeys(("dampening", "lr_decay", "initial_accumulator_value"), 0),
    **dict.fromkeys(("alpha", "rho", "momentum_decay", "lambd", "t0", "etas", "step_sizes")),
    **dict.fromkeys(("beta2_decay", "ns_steps", "ns_coefficients", "adjust_lr_fn")),
    "decoupled_weight_decay": True,
}


def default_lr(schedule: str) -> float:
    """Adam moves every entry by about `lr`; AdaGrad's first step moves the whole vector by it."""
    return 1e-3 if schedule == "adam" else 0.5


def check(group: Options) -> None:
    """Raise unless the options are usable. Schedulers and users change them at any time."""
    if group["schedule"] not in SCHEDULES:
        raise ValueError(f"Expected a schedule in {SCHEDULES} (got {group['schedule']!r})")
    for key in ("lr", "eps", "weight_decay", "l1"):
        if not 0 <= group[key] < math.inf:
            raise ValueError(f"Expected a finite {key} >= 0 (got {group[key]})")
    if not 0 < group["discount"] <= 1:
        raise ValueError(f"Expected a discount in (0, 1] (got {group['discount']})")
    if not 0 <= group["momentum"] < 1:
        raise ValueError(f"Expected a momentum in [0, 1) (got {group['momentum']})")
    betas = group["betas"]
    if not hasattr(betas, "__len__") or len(betas) != 2 or min(betas) < 0 or not max(betas) < 1:
        raise ValueError(f"Expected two betas in [0, 1) (got {betas})")
    checked_constraint(group["constraint"])
    if group["l1"]:
        _check_l1(group)


def _check_l1(group: Options) -> None:
    if group["schedule"] == "adam":
        raise ValueError(
            'l1 needs one step size for all entries, and "adam" gives each its own; use another '
            "schedule for this group"
        )
    if group["constraint"] is not None and type(group["constraint"]) not in (Ball, Box):
        raise ValueError(
            f"l1 shrinks and then projects, which is exact for Ball and Box but not for "
            f"{group['constraint']!r}; leave out one of the two"
        )


def check_network(group: Options, network: Network) -> None:
    """Raise unless the options suit the weight rule and the form in which rows travel."""
    if group["l1"] and network.compression is not None:
        raise ValueError(
            "l1 shrinks the dual by a sum that must be mixed just as it is, and with bits the dual "
            "is not; leave out one of the two"
        )
    if group["exact"] and network.compression is not None:
        raise ValueError(
            "exact=True sums the differences between neighbours' rows, and with bits would sum "
            "their rounding errors too; leave out one of the two"
        )
    if group["exact"] and not network.rule.is_symmetric:
        raise ValueError(
            f"exact=True needs weights that are symmetric, which those of {network.rule!r} are "
            "not; use Trust(), Metropolis() or Fixed with a symmetric matrix"
        )


def warn_of_ignored(given: Options, schedule: str) -> None:
    """Name the options in `given` that a user of torch would expect to act, and that will not."""
    idle = dict(_UNIMPLEMENTED)
    for key in (
        ("momentum", "nesterov") if schedule == "adam" else ("betas", "eps", "local_moments")
    ):
        idle[key] = NEUTRAL[key]
    if ignored := [key for key in idle if key in given and given[key] != idle[key]]:
        warnings.warn(
            f"DWDA ignores {', '.join(ignored)} under schedule={schedule!r}; remove what is "
            'ignored. Only "adam" takes betas and eps, and only the others momentum and nesterov',
            stacklevel=4,
        )


def shrinks(group: Options) -> bool:
    """Whether the dual's share of the iterate decays, so that the start is stored apart from it."""
    return group["schedule"] == "sqrt" or (group["schedule"] != "adagrad" and group["discount"] < 1)


def form(group: Options) -> int:
    """A number for the settings under which a stored dual keeps its meaning."""
    return 2 * SCHEDULES.index(group["schedule"]) + shrinks(group)
