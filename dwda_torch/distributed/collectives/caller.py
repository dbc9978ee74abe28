"""A rank's collective calls: which links they take, and what the user is told of the outcome."""

import math
import warnings
from numbers import Real

import torch
from torch import Tensor

from ..._text import listing
from ...graphs.convert import as_edge_index
from ...graphs.switching import Schedule
from ..rounds.partition import Partition
from ..rounds.synchronizer import Synchronizer
from ..transport.neighbour import log
from ..transport.world import World
from .call import BehindError, Call
from .tree import Result, combine
from .values import Values

#: For how many rounds a schedule that does not list its links is asked for them, at most.
_LOOK_AHEAD = 1000


class Caller:
    def __init__(self, world: World, agents: int, timeout: float) -> None:
        self._world, self._agents, self._timeout, self._calls = world, agents, timeout, 0

    def broadcast(self, links: Synchronizer, values: Values) -> None:
        if links.joined_late and not links.has_traded:
            log.warning(
                "Rank %d joins a running job, so broadcast leaves its values as they are. It will "
                "take up the trained parameters; load frozen ones and buffers from a checkpoint",
                self._world.rank,
            )
            return
        self._run(links, values, None)

    def average(self, links: Synchronizer, values: Values, weight: float) -> None:
        if not self._run(links, values, weight).weight:
            raise ValueError(
                "Expected a rank with finite parameters, no NaN in a buffer and a weight above "
                "zero (got none); nothing was averaged"
            )
        if unsound := (~values.sound).nonzero()[:, 0].tolist():
            whose = f" in row {listing(unsound)}" if len(values.sound) > 1 else ""
            self._warn(f"its values{whose} were not finite, so the average leaves them out")

    def _run(self, links: Synchronizer, values: Values, weight: float | None) -> Result:
        rank, size = self._world.rank, self._world.size
        if values.look_stacked(self._agents):
            self._warn(
                "these tensors seem to have a row for each of its agents, but are taken as one "
                "value, so those rows stay apart. Pass the Agents itself, or for a stacked tensor "
                "x, average x.mean(0) with weight=len(x)"
            )
        self._calls += 1
        while True:
            try:
                with Call(links, self._calls, self._timeout) as call:
                    result = combine(call, rank, size, values, weight)
                break
            except BehindError as behind:
                self._calls = behind.number
        if missing := sorted(set(range(size)) - set(result.ranks)):
            name = "broadcast" if weight is None else "average"
            self._warn(
                f"{name} went on without rank {listing(missing)}: down, finished, silent for "
                "longer than timeout, or not connected to this one"
            )
        return result

    def _warn(self, text: str) -> None:
        warnings.warn(f"Rank {self._world.rank}: {text}", RuntimeWarning, stacklevel=2)


def checked_weight(weight: object) -> float:
    if isinstance(weight, Tensor) and weight.numel() == 1:
        weight = weight.item()
    if not isinstance(weight, Real):
        raise TypeError(f"Expected one number as this rank's weight (got {weight!r})")
    if not 0 <= float(weight) < math.inf:
        raise ValueError(f"Expected a weight that is finite and not negative (got {weight})")
    return float(weight)


def connecting_links(schedule: Schedule, partition: Partition) -> Tensor:
    """The links of as many of a schedule's first rounds as it takes to connect the ranks."""
    component, rounds = torch.arange(partition.ranks), [torch.zeros(2, 0, dtype=torch.long)]
    for t in range(_LOOK_AHEAD):
        if (component == component[0]).all():
            break
        try:
            links = schedule(t)
        except LookupError:  # A list of graphs has run out.
            break
        if links is not None:
            rounds.append(as_edge_index(links, partition.total)[0].cpu())
            for sender, receiver in partition.owner(rounds[-1]).unique(dim=1).T.tolist():
                component[component == component[receiver]] = int(component[sender])
    return as_edge_index(torch.cat(rounds, dim=1), partition.total)[0]
