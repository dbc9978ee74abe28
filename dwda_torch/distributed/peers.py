"""The graph argument that spreads agents over processes."""

import math
import sys
from datetime import timedelta
from multiprocessing.util import Finalize, is_exiting
from numbers import Real
from typing import Any, NoReturn

import torch

from ..graphs.convert import as_edge_index
from ..graphs.links import Links
from ..graphs.switching import MovingNodes, Schedule, unscheduled
from ..network import NetworkFactory, check_graph
from ..weights import WeightRule
from .collectives.caller import Caller, checked_weight, connecting_links
from .collectives.values import Target, Values
from .remote import RemoteNetwork, described
from .rounds.partition import Partition
from .rounds.synchronizer import Synchronizer
from .transport.neighbour import Neighbour, Presence
from .transport.rendezvous import Rendezvous
from .transport.world import Patience, World


class Peers(NetworkFactory):
    """A graph whose agents live in the processes of a `torchrun` job; alone, in this process.

    With as many agents as ranks, agent i is rank i and parameters have their ordinary shapes. With
    more, each rank holds the block `agents`, one row of every parameter each. Building an
    optimizer or estimator on it waits for all ranks; after that a rank talks only to its
    neighbours. Connections close at `close`, at the end of a `with` block, or on exit.

    Times are in seconds, or timedeltas.

    Args:
        edge_index: The whole graph, the same on every rank; also a PyG `Data`, a networkx graph,
            or a schedule such as `graphs.LinkLoss`.
        timeout: How long to wait for a silent neighbour before going on without it. It should be
            well above the time between two steps.
        max_wait: How long a round waits for a slow neighbour before it goes on with that
            neighbour's latest rows. By default all ranks keep the pace of the slowest.
        start_wait: How long to wait for all ranks before starting without those that are
            missing, which can join later. By default a missing rank is an error.

    Attributes:
        rank: This process's rank.
        agents: The numbers of its agents, as a range.
    """

    def __init__(
        self,
        edge_index: Any,
        timeout: float | timedelta = 30.0,
        *,
        max_wait: float | timedelta | None = None,
        start_wait: float | timedelta | None = None,
    ) -> None:
        self._patience = Patience(
            _seconds("timeout", timeout),
            None if max_wait is None else _seconds("max_wait", max_wait),
            None if start_wait is None else _seconds("start_wait", start_wait),
        )
        if self._patience.timeout == 0:
            raise ValueError(f"Expected a timeout above zero (got {timeout})")
        graph, self._schedule = unscheduled(edge_index)
        #: Whether the graph's links are known, or only come round by round.
        self._told = self._schedule is None or graph is not None
        edges, total = as_edge_index(graph if self._told else [[], []])
        self._edges: torch.Tensor = edges.cpu()
        self._world: World = World.find()
        ranks = self._world.size
        if self._schedule is not None and not self._told:
            total = max(_size(self._schedule), ranks)
        if total == 1:  # A graph without links says nothing of its size.
            total = ranks
        if total < ranks:
            raise ValueError(
                f"Expected at least one agent for each of the {ranks} ranks (got a graph of "
                f"{total}); start fewer processes, or pass a larger graph"
            )
        self._partition = Partition(total, self._world.rank, ranks)
        self._networks: list[RemoteNetwork] = []
        self._synchronizers: list[Synchronizer] = []
        self._caller = Caller(self._world, len(self._partition.agents), self._patience.timeout)
        self.rank: int = self._world.rank
        self.agents: range = self._partition.agents

    @property
    def rounds(self) -> int:
        """The rounds done by the last optimizer built on this, including any that it missed."""
        return self._networks[-1].rounds if self._networks else 0

    @property
    def down(self) -> list[int]:
        """The neighbouring ranks that were dead or silent at the last round."""
        used = [network.synchronizer for network in self._networks] or self._synchronizers
        return sorted(
            {other.rank for other in _neighbours(used) if other.presence is Presence.DOWN}
        )

    @property
    def bytes_sent(self) -> int:
        """All that this rank has sent so far, without gloo's and TCP's own headers."""
        return sum(other.bytes_sent for other in _neighbours(self._synchronizers))

    def broadcast(self, module: Target) -> None:
        """Give every rank the first live rank's values, in place. All ranks must call it.

        A rank that joins a running job keeps its own, as the others are not in this call.

        Args:
            module: A module, with its buffers and frozen parameters; or a tensor, or several.
                Of `Agents`, every agent takes the first one's values.
        """
        values = Values(module)
        self._caller.broadcast(self._links(), values)

    def average(self, module: Target, weight: float = 1) -> None:
        """Give every rank the weighted mean over the live ranks, in place. All must call it.

        It waits for ranks that are still stepping, and warns of those that it went on without.
        Ranks that are connected end with the same bits, whoever dies meanwhile.

        Args:
            module: As in `broadcast`. What has no mean, such as a count, is taken as there.
            weight: How much each agent of this rank counts, such as its number of samples.
        """
        values, weight = Values(module), checked_weight(weight)
        self._caller.average(self._links(), values, weight)

    def close(self) -> None:
        """Tell the neighbours that this rank has finished, so that they do not wait for it."""
        self.__exit__(None, None)

    def network(self, rule: WeightRule, device: torch.device, dtype: torch.dtype) -> RemoteNetwork:
        """For `DWDA` and `Estimator`, which each get connections of their own."""
        if rule.conserves_mass and self._patience.max_wait is not None:
            raise ValueError(
                f"{type(rule).__name__} cannot go on with a neighbour's latest row, as it would "
                "count that row's mass twice; leave out max_wait, or choose another rule"
            )
        total = self._partition.total
        rule.check_whole_graph(self._edges if self._told else None, total)
        if self._told:
            check_graph(self._edges, total, rule, Links.of(self._edges, total))
        place = self._edges, self._schedule, self._partition, self._world, self._patience
        network = RemoteNetwork(*place, rule, device, dtype)
        self._keep(network.synchronizer, network)
        self._networks.append(network)
        return network

    def __enter__(self) -> "Peers":
        return self

    def __exit__(self, _: object, error: BaseException | None, *__: object) -> None:
        for synchronizer in self._synchronizers:
            synchronizer.close(failed=_is_failure(error))

    def __reduce__(self) -> NoReturn:
        raise TypeError("Peers cannot be pickled or copied; build one in each process")

    def _keep(self, synchronizer: Synchronizer, owner: object) -> None:
        # Unlike atexit, this also runs in a child of multiprocessing, and never in a forked copy.
        Finalize(owner, _close_at_last, (synchronizer,), exitpriority=0)
        self._synchronizers.append(synchronizer)

    def _links(self) -> Synchronizer:
        """The connections for a collective call: the last optimizer's, or else its own.

        Its own stay open, as that is how a restarted rank learns that the job is running.
        """
        edges = self._edges
        if self._schedule is not None and not self._told:
            edges = connecting_links(self._schedule, self._partition)
        route = self._partition.route(edges, edges)
        if not self._synchronizers:
            own = Synchronizer(self._patience, screens=False)
            if self._world.size > 1:
                shared = {"next call on Peers": "broadcast or average", "graph": described(route)}
                own.start(Rendezvous(self._world, shared, self._patience, 0), route.ranks)
            self._keep(own, self)
        if (last := self._synchronizers[-1]).closed:
            raise RuntimeError(
                "These Peers are closed; call this before close(), in the with block"
            )
        last.present(route.ranks)
        return last


def _neighbours(synchronizers: list[Synchronizer]) -> list[Neighbour]:
    return [other for each in synchronizers for other in each.neighbours.values()]


def _seconds(name: str, value: float | timedelta) -> float:
    seconds = value.total_seconds() if isinstance(value, timedelta) else value
    if isinstance(seconds, bool) or not isinstance(seconds, Real):
        raise TypeError(f"Expected a {name} in seconds or a timedelta (got {value!r})")
    if not 0 <= float(seconds) < math.inf:
        raise ValueError(f"Expected a {name} that is finite and not negative (got {value})")
    return float(seconds)


def _size(schedule: Schedule) -> int:
    """The number of agents, as far as a schedule that has no graph tells it."""
    if isinstance(schedule, MovingNodes):
        return len(schedule.positions(0))
    return 1 if (first := schedule(0)) is None else as_edge_index(first)[1]


def _is_failure(error: BaseException | None) -> bool:
    if isinstance(error, SystemExit):
        return error.code not in (None, 0)
    return error is not None and not isinstance(error, GeneratorExit)


def _close_at_last(synchronizer: Synchronizer) -> None:
    """Close what no `with` block has, as a failure if an exception is ending the process."""
    uncaught = None if hasattr(sys, "ps1") else getattr(sys, "last_value", None)
    synchronizer.close(failed=is_exiting() and _is_failure(sys.exc_info()[1] or uncaught))
