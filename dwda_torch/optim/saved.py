"""Saving and loading the optimizer.

torch's own loader casts sums to the parameter's precision, mangles strings and shares memory with
its source. So it gets only the groups, and runs the user's hooks; the state is put in place here.

torch.distributed.checkpoint keeps only "state" and "param_groups", and loads into the keys and
shapes of a fresh optimizer. So all whose shape depends on the run is under "dwda", which the
first group holds again, inside a tuple that those helpers do not open.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from ..checkpoint import FORMAT, checked_format, copied, reading, require_same
from . import migration, options
from .groups import Groups
from .watch import State

_SHARED = ("lr", "schedule", "discount", "constraint", *options.NEUTRAL)


def layout(groups: list[State]) -> State:
    """The shapes and settings that all processes must share."""
    plain: State = {"groups": len(groups)}
    for index, group in enumerate(groups):
        for key in _SHARED:
            plain[f"{key} of group {index}"] = _plain(group[key])
        plain[f"lr of group {index}"] = float(group["lr"])
        plain[f"betas of group {index}"] = [float(beta) for beta in group["betas"]]
        trained = [param for param in group["params"] if param.requires_grad]
        plain[f"shapes of group {index}"] = [list(param.shape) for param in trained]
        plain[f"types of group {index}"] = [str(param.dtype) for param in trained]
    return plain


def reserve_place(groups: list[State]) -> None:
    """A flattened checkpoint gives back only the keys that the live group has."""
    groups[0]["dwda"] = None


def save(optimizer: Optimizer, groups: Groups, torch_save: Callable[[], State]) -> State:
    """The optimizer's whole state, sharing no memory with it."""

    def complete(_: Any, saved: State) -> State:
        plain = [{k: _plain(v) for k, v in group.items()} for group in saved["param_groups"]]
        whole = copied({"state": saved["state"], "param_groups": plain})
        own = {
            "kind": "DWDA",
            "format": FORMAT,
            "shapes": _shapes(optimizer),
            "tallies": groups.group_states,
            "share": groups.share,
            "network": groups.network.state_dict(),
            "references": (compression := groups.network.compression) and compression.state_dict(),
            "bytes_sent": int(groups.bytes_sent),
        }
        whole["dwda"] = copied(own)
        whole["dwda"]["centres"] = [
            [whole["state"].get(key, {}).get("centre") for key in group["params"]]
            for group in plain
        ]
        for entry in whole["state"].values():
            entry["centre"] = 0  # torch 2.6 looks up each key of the live state.
        whole["param_groups"][0]["dwda"] = (whole["dwda"],)
        return whole

    with optimizer.register_state_dict_post_hook(complete, prepend=True):
        return torch_save()


def load(
    optimizer: Optimizer, groups: Groups, state_dict: State, torch_load: Callable[[State], None]
) -> None:
    """Check everything, then take over a copy of it."""
    ready: State = {}

    def check(_: Any, saved: State) -> State:
        with reading():
            own = saved.get("dwda") or _own_in_groups(saved)
            version = checked_format(own, "DWDA")
            network = groups.network.checked_state(own["network"], version)
            require_same("parameter shape", own["shapes"], _shapes(optimizer))
            loaded, state = [], {}
            pairs = zip(saved["param_groups"], optimizer.param_groups, strict=True)
            for index, (theirs, ours) in enumerate(pairs):
                require_same("constraint", theirs["constraint"], _plain(ours["constraint"]))
                loaded.append({**options.NEUTRAL, **theirs, "constraint": ours["constraint"]})
                options.check(loaded[-1])
                for place, param in enumerate(ours["params"]):
                    if entry := saved["state"].get(theirs["params"][place]):
                        require_same("size of a dual", entry["dual"].numel(), param.numel())
                        if version > 1:
                            entry = {**entry, "centre": own["centres"][index][place]}
                        state[param] = copied(entry, param.device)
                        if entry.get("centre") is None:
                            state[param].pop("centre", None)
            group_states = copied(own["tallies"])
            states = state, group_states, network
            migration.upgrade(version, optimizer.param_groups, *states, groups.network.links.size)
            ready.update(state=state, network=network, group_states=group_states)
            if (compression := groups.network.compression) is not None:
                compression = compression.loaded(copied(own.get("references")))
            ready.update(compression=compression, bytes_sent=int(own.get("bytes_sent", 0)))
            ready["share"] = copied(own.get("share"), groups.network.device)
        reserve_place(loaded)
        return {"state": {}, "param_groups": loaded}

    def install(_: Any) -> None:
        optimizer.state.update(ready["state"])
        groups.network.restore(ready["network"])
        groups.group_states, groups.share = ready["group_states"], ready["share"]
        groups.network.compression, groups.bytes_sent = ready["compression"], ready["bytes_sent"]

    with (
        optimizer.register_load_state_dict_pre_hook(check),
        optimizer.register_load_state_dict_post_hook(install, prepend=True),
    ):
        torch_load(state_dict)


def _own_in_groups(saved: State) -> Any:
    return ((saved.get("param_groups") or [{}])[0].get("dwda") or [None])[0]


def _shapes(optimizer: Optimizer) -> list[list[list[int]]]:
    return [[list(p.shape) for p in group["params"]] for group in optimizer.param_groups]


def _plain(value: Any) -> Any:
    """Objects and NumPy scalars, which schedulers leave in groups, fail a weights-only load."""
    if hasattr(value, "describe"):
        return value.describe()
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value.tolist() if hasattr(value, "tolist") and not isinstance(value, Tensor) else value
