"""Picks up parameters that are new, or that were moved, loaded or edited since the last step.

One that no longer equals the iterate of its state starts afresh from its present value.
"""

import torch
from torch import Tensor

from .flat import Flat
from .options import Options, form, shrinks
from .update import STEPPERS, project
from .watch import State


def follow(
    flat: Flat,
    states: list[State],
    group: Options,
    group_state: State,
    unedited: set[Tensor],
    remote: bool,
) -> None:
    """Bring each member's state in line with its value, and hand the states to `flat`."""
    values = [param.detach().reshape(flat.n, -1).to(flat.dtype) for param in flat.params]
    known = [
        k
        for k, state in enumerate(states)
        if state.get("form") == form(group) and "dual" in state
        if state["dual"].shape == values[k].shape
    ]
    # A threshold grows on while a parameter is frozen, so its dual may no longer give its value.
    sound = {k for k in known if flat.params[k] in unedited and "threshold" not in group_state}
    if len(sound) < len(known):
        iterates = _iterates(
            [states[k] for k in known], group, group_state.get("threshold"), flat.x
        )
        for k, iterate in zip(known, iterates, strict=True):
            if _close(values[k], iterate, flat.params[k].dtype, states[k]["dual"].dtype):
                sound.add(k)
    stale = [k for k in range(len(states)) if k not in sound]
    centres = values
    if stale and (group["constraint"] is not None or "threshold" in group_state):
        # Under a constraint or one threshold the parameters are one vector, and start again as one.
        stale = list(range(len(states)))
        group_state.pop("threshold", None)
        if group["constraint"] is not None:
            centres = group["constraint"].mirror(values)
    for k in stale:
        _start(states[k], centres[k], group, remote)
    if group["average"] or any("average" in state for state in states):
        for state, value in zip(states, values, strict=True):
            if "average" not in state:
                state.update(average=value.clone(), count=1)
    flat.adopt(states)


def _start(state: State, centre: Tensor, group: Options, remote: bool) -> None:
    """Centre the proximal function on the parameter as it is."""
    for key, value in list(state.items()):
        resized = isinstance(value, Tensor) and value.shape != centre.shape
        if resized or key in ("centre", "average", "count"):
            del state[key]
    state.setdefault("clock", 0.0)
    state.update(dual=centre.new_zeros(()).expand_as(centre), form=form(group))
    # Mixing a centre that all agents share would change nothing. Another process's centre is
    # unknown, though.
    if not remote and torch.equal(centre, centre[:1].expand_as(centre)):
        if centre[0].any():
            state["centre"] = centre[:1].clone()
    elif shrinks(group):
        state["centre"] = centre.clone()
    else:
        state["dual"] = -centre


def _iterates(
    states: list[State], group: Options, threshold: Tensor | None, like: Tensor
) -> list[Tensor]:
    iterates, threshold = [], None if threshold is None else threshold.to(like)
    for state in states:
        y, centre = state["dual"].to(like), state.get("centre")
        scale = STEPPERS[group["schedule"]].scale(state["clock"])
        centre = None if centre is None else centre.to(like)
        iterates.append(project(None, centre, y, scale, threshold, torch.empty_like(y)))
    if group["constraint"] is not None:
        group["constraint"].project(iterates, 1.0, iterates)
    return iterates


def _close(value: Tensor, iterate: Tensor, stored: torch.dtype, summed: torch.dtype) -> bool:
    """Whether the two are equal, up to the rounding of another machine or precision."""
    eps = max(torch.finfo(summed).eps, torch.finfo(value.dtype).eps)
    kind = torch.finfo(stored)
    slack = 16 * eps * float(iterate.nan_to_num(0, 0, 0).abs().max()) + kind.tiny * kind.eps
    return torch.allclose(value, iterate, rtol=kind.eps, atol=slack)
