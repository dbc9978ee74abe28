"""Weighted quartiles of what each agent heard, in time and memory linear in the links."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...graphs.links import Links


class _Layout(NamedTuple):
    #: For each group of agents with similar degrees: their links [agents, width], padded to one
    #: width, and a mask [agents, width, 1] that is zero on the padding.
    groups: list[tuple[Tensor, Tensor]]
    #: Each agent's place in the groups, one after the other.
    places: Tensor
    levels: Tensor


def quartiles(links: Links, values: Tensor, weights: Tensor) -> Tensor:
    """Each receiver's quartiles [3, n, k] of values [links, k], with weights of that shape."""
    cache: dict[Any, Any] = links.cache
    if "quartiles" not in cache:
        cache["quartiles"] = _layout(links, values.dtype)
    layout, found = cache["quartiles"], []
    whole = len(layout.groups) == 1 and layout.groups[0][0].numel() == len(links)
    for index, real in layout.groups:
        if whole:
            rows, votes = values.view(*index.shape, -1), weights.view(*index.shape, -1)
        else:
            rows, votes = values[index], weights[index] * real
        rows, order = rows.sort(dim=1, stable=True)
        reached = votes.gather(1, order).cumsum(1)
        below = reached < layout.levels * reached[:, -1:]
        found.append(rows.gather(1, below.sum(2).transpose(0, 1)))
    result = found[0] if len(found) == 1 else torch.cat(found).index_select(0, layout.places)
    return result.transpose(0, 1)


def _layout(links: Links, dtype: torch.dtype) -> _Layout:
    """Group the agents so that padding at most quadruples any agent's links."""
    starts, degrees = links.offsets[:-1].long(), links.offsets.diff().long()
    band = (degrees.max() / degrees).log2().div(2).floor()
    members = [(band == value).nonzero()[:, 0] for value in band.unique()]
    groups = []
    for agents in members:
        columns = torch.arange(int(degrees[agents].max()), device=starts.device)
        real = columns < degrees[agents, None]
        groups.append((starts[agents, None] + columns * real, real.unsqueeze(2).to(dtype)))
    levels = torch.tensor([0.25, 0.5, 0.75], dtype=dtype, device=starts.device)
    return _Layout(groups, torch.cat(members).argsort(), levels.view(3, 1, 1, 1))
