"""From older optimizers. Format 1 sent each parameter on its own, and format 2 Adam's profile."""

from typing import Any

import torch
from torch import Tensor

from ..checkpoint import FORMAT
from . import options
from .adam import CUT
from .groups import Groups
from .options import Options
from .watch import State

_FORMS = {"sqrt, shrinking": 1, "constant": 2, "constant, shrinking": 3, "adagrad": 4}


def upgrade(
    version: int,
    groups: list[Options],
    state: dict[Tensor, State],
    group_states: dict[int, State],
    network: State,
    size: int,
) -> None:
    """Update the state of the parameters, the groups and a network of `size` agents, in place."""
    if version == 1:
        _from_format_1(groups, state, group_states, network["per_link"], network["links"] // size)
    if version == 2:
        _from_format_2(groups, state, group_states, network)


def unpickled(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a whole pickled optimizer, of any format."""
    attributes = dict(attributes)
    version = attributes.pop("_format", 1 if "_tallies" in attributes else 2)
    if version == FORMAT:
        return attributes
    if version == 1:
        attributes["_groups"] = Groups(attributes.pop("_network"))
        attributes["_groups"].group_states = attributes.pop("_tallies")
        attributes.update(_lr_given=True, _betas=options.NEUTRAL["betas"])
    else:
        attributes["_groups"].group_states = vars(attributes["_groups"]).pop("tallies")
    groups, network = attributes["param_groups"], attributes["_groups"].network
    network.rule.migrate(network.per_agent, version)
    states = attributes["state"], attributes["_groups"].group_states, network.state_dict()
    upgrade(version, groups, *states, network.links.size)
    for group in groups:
        group.update(options.NEUTRAL | group)
    # Schedulers go by whether the defaults have betas.
    new = {key: value for key, value in options.NEUTRAL.items() if key != "betas"}
    return {**attributes, "defaults": new | attributes["defaults"]}


def _from_format_1(
    groups: list[Options],
    state: dict[Tensor, State],
    group_states: dict[int, State],
    per_link: dict[str, Tensor],
    receivers: Tensor,
) -> None:
    for own in state.values():
        if "form" in own:
            own["form"] = _FORMS[own["form"]]
    for index, group in enumerate(groups):
        places = [place for place, param in enumerate(group["params"]) if state.get(param)]
        members = {f"{index}.{place}": state[group["params"][place]] for place in places}
        if members:
            widths = [own["dual"].size(1) for own in members.values()]
            group_states[index]["members"] = [places, widths]
        for quantity, suffix in (("dual", ""), ("centre", "/centre")):
            parts = {name + suffix: (own, quantity) for name, own in members.items()}
            _join_held(per_link, f"{index}/{quantity}", parts, receivers)


def _from_format_2(
    groups: list[Options],
    state: dict[Tensor, State],
    group_states: dict[int, State],
    network: State,
) -> None:
    """Make Adam's second moments fit to travel, and drop what is kept about their profile."""
    for index, group in enumerate(groups):
        members = [state[p] for p in group["params"] if "exp_avg_sq" in state.get(p, ())]
        if members:
            sums = torch.stack([own["exp_avg_sq"].sum(1, keepdim=True) for own in members]).sum(0)
            # One huge gradient in the past stalled only its own agent, and must not spread now.
            most = CUT**2 * sums.where(sums > 0, torch.nan).nanmedian()
            cut = (most / sums).nan_to_num_(1).clamp_max_(1)
            group_states[index].update({"checked": None, "inherited cut": cut})
    for kept in (network["per_agent"], network["per_link"]):
        for key in [key for key in kept if "profile of squares" in key]:
            del kept[key]


def _join_held(
    held: dict[str, Tensor], name: str, parts: dict[str, tuple[State, str]], receivers: Tensor
) -> None:
    """Push-sum's lost shares wait on their links as mass times rows. Put the parts side by side.

    Where a part has less mass waiting than another, the receiver's own row makes up the rest.
    """
    masses = {part: held.pop(f"held mass/{part}") for part in parts if f"held mass/{part}" in held}
    if not masses:
        return
    mass, columns = torch.stack(list(masses.values())).amax(0), []
    for part, (own, quantity) in parts.items():
        rows = own.get(quantity, torch.zeros_like(own["dual"])).expand_as(own["dual"])
        lacking = (mass - masses.get(part, 0)).unsqueeze(1)
        columns.append(held.pop(f"held rows/{part}", 0) + lacking * rows[receivers])
    held[f"held mass/{name}"], held[f"held rows/{name}"] = mass, torch.cat(columns, dim=1)
