"""The Python side of a judge: it holds the arrays, and calls the compiled round."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ...checkpoint import require_same
from ...constraints import Constraint, least_squares
from ...graphs.links import Links
from ...network import Block, Network
from ...weights import Round
from ...weights.trusted_links import JudgedByCaller
from ..observation import Observation
from ..trace import Trace
from .algebra import Solver
from .jit import entry
from .rounds import Batch, Graph, Phase, Results
from .tables import zeros
from .threads import share

# The links, times the rows, that run before Python can answer Ctrl-C.
_BLOCK = 2**19
# A thread pays for itself from about this many links.
_LINKS_A_THREAD = 20_000
_FIRST = Phase.WEIGH | Phase.ANNOUNCE | Phase.JUDGE
_LAST = Phase.ABSORB | Phase.SOLVE | Phase.CONCLUDE


class Judge:
    """A subclass gives the round's code, and named tuples of arrays for it to work on.

    One process runs many rounds in one call. The call is split into phases only where something
    must happen between them: messages to other processes, a constraint, or threads that meet.
    """

    #: Takes phases, start, stop, batch, settings, state, each message, and scratch.
    run: ClassVar[Any]
    #: Fills a new judge from the snapshot of an older format, given with its number.
    migrate: ClassVar[Any]
    #: What the agents remember. It has the `sums` [n, d, d + 1] that give the estimates.
    state: Any
    #: The round's one or two messages, with a row of floats for each agent.
    messages: list[Any]

    def __init__(
        self,
        observation: Observation,
        constraint: Constraint | None,
        network: Network,
        settings: Any,
    ) -> None:
        self.observation, self.settings = observation, settings
        self._constraint, self._network = constraint, network
        n, p, d = observation.H.shape
        blank = observation.H.new_zeros(1, d, d + 1)
        start = least_squares(blank[:, :, :d], blank[:, :, d], constraint).cpu().numpy()
        self.latest = Results(
            estimates=start.repeat(n, axis=0),
            informed=np.zeros((n, d), bool),
            trust=np.ones(n),
            expected=np.full((n, p), np.nan),
            kind=np.zeros(n, np.int8),
        )
        self._no_trace = Results(*(part[None][:0] for part in self.latest))
        self._model = array(observation.scaled), array(observation.correlation())
        self._local = not network.remote and type(network.rule) is JudgedByCaller
        self._take(network.links)
        self.allocate(self._model[0], len(network.links))
        batch = self._batch(np.empty((0, n, p)), 0.0, self._whole)
        span = np.uint32(0), np.uint32(0)  # Unsigned, as in `_index`.
        arguments = batch, settings, self.state, *self.messages, self._scratch[0]
        self._run = entry(type(self).run, (0, *span, *arguments))

    def allocate(self, H: np.ndarray, links: int) -> None:
        """Set the first `state` and `messages`."""
        raise NotImplementedError

    def scratch(self, links: int) -> Any:
        """Room for one thread to work on an agent with up to this many links."""
        raise NotImplementedError

    def grow(self, places: np.ndarray, links: int) -> None:
        """Move what is kept of each link to these places among so many."""

    def solver(self) -> Solver | None:
        _, p, d = self.observation.H.shape
        return None if p == d == 1 else Solver(zeros(d, d), zeros(d), zeros(p, p))

    def result(self, name: str) -> Tensor:
        """A field of `Trace`, for the last round. Do not write to it."""
        return torch.from_numpy(getattr(self.latest, name))

    def advance(self, z: np.ndarray, eps: float, edge_index: Any, trace: Trace | None) -> int:
        """Run the first rows of z, at least one, over the same links. Return how many."""
        network = self._network
        round = network.plan(edge_index, {}, None)
        if round.links is not self._links:
            self._follow(round.links)
        if "trust" not in network.per_agent:
            network.per_agent["trust"] = self.result("trust")
        if not self._local:
            self._through_the_network(round, z[:1], eps, trace)
            return 1
        if round.links is not network.links:
            network.announce(round)  # It takes up the new links.
        graph = self._graph(round)
        threads = min(torch.get_num_threads(), len(graph.up) // _LINKS_A_THREAD)
        z = z[: 1 if threads > 1 or self._constraint is not None else _BLOCK // len(graph.up) + 1]
        batch = self._batch(z, eps, graph, trace)
        if threads > 1:
            for phases in (Phase.WEIGH | Phase.ANNOUNCE, Phase.JUDGE)[: len(self.messages)]:
                self._call(phases, batch, self.messages, threads)
        self._finish(0 if threads > 1 else _FIRST, batch, self.messages, threads)
        network.skip(len(z), self._weights)
        return len(z)

    def conclude(self) -> None:
        """Derive the results from the state, as the end of a round does."""
        batch = self._batch(np.empty((1, *self.latest.expected.shape)), 0.0, self._whole)
        self._call(Phase.CONCLUDE, batch, self.messages)

    def state_dict(self) -> dict[str, Tensor]:
        """The state, with a tensor for each field. The network has the trust."""
        return {name: torch.from_numpy(column.copy()) for name, column in self.columns().items()}

    def load_state_dict(self, saved: dict[str, Any], network: dict[str, Any], version: int) -> None:
        """Fill a new judge from the estimator's snapshot, and the network's checked part of it."""
        keys, n, size = network["links"], self._links.n, self._links.size
        in_range = keys.dtype == torch.int64 and keys[0] >= 0 and keys[-1] < n * size
        if not in_range or keys.diff().le(0).any():
            raise IndexError("its links are out of order or of range")  # It reads as damage.
        self._follow(Links(keys, n, size))
        if "trust" in network["per_agent"]:
            put(self.latest.trust, network["per_agent"]["trust"], "trust")
        if version < 3:
            self.migrate(saved, version)
            network["per_link"] = {}
        else:
            for name, column in self.columns().items():
                put(column, saved["state"][name], name)
        network["per_agent"] = {"trust": self.result("trust")}

    def columns(self) -> dict[str, np.ndarray]:
        """Views of all that lasts, with a struct's fields as "table/field"."""
        columns = {name: part for name, part in self.latest._asdict().items() if name != "trust"}
        for name, table in self.state._asdict().items():
            fields = table.dtype.names
            columns |= {f"{name}/{f}": table[f] for f in fields} if fields else {name: table}
        return columns

    def _follow(self, links: Links) -> None:
        """Go over to a pattern that has all the links so far."""
        if len(links) != len(self._links):
            self.grow(torch.searchsorted(links.keys, self._links.keys).numpy(), len(links))
        self._take(links)

    def _take(self, links: Links) -> None:
        degree, count = np.diff(links.offsets.numpy()).astype(float), len(links)
        self._links, self._most = links, int(degree.max())
        up, weights = np.ones(count, bool), np.zeros(count)
        self._whole = Graph(_index(links.offsets), _index(links.sender), up, weights, degree)
        self._weights, self._scratch = torch.from_numpy(weights), [self.scratch(self._most)]

    def _graph(self, round: Round) -> Graph:
        if round.up is None:
            return self._whole
        return self._whole._replace(up=array(round.up), degree=array(round.in_degree()))

    def _batch(self, z: np.ndarray, eps: float, graph: Graph, trace: Trace | None = None) -> Batch:
        results = self._no_trace if trace is None else Results(*(part.numpy() for part in trace))
        return Batch(z, eps, *self._model, graph, self.latest, results)

    def _call(self, phases: int, batch: Batch, messages: list[Any], threads: int = 1) -> None:
        """In a phase an agent writes only its own rows, so any split among threads will do."""
        arguments = batch, self.settings, self.state, *messages
        if threads <= 1:
            self._run(int(phases), 0, self._links.n, *arguments, self._scratch[0])
            return
        self._scratch += [self.scratch(self._most) for _ in range(threads - len(self._scratch))]
        links = np.linspace(0, len(self._links), 4 * threads + 1).astype(self._whole.offsets.dtype)
        ends = np.searchsorted(self._whole.offsets, links).tolist()

        def work(k: int, scratch: Any) -> None:
            self._run(int(phases), ends[k], ends[k + 1], *arguments, scratch)

        share(work, len(ends) - 1, self._scratch[:threads])

    def _finish(self, phases: int, batch: Batch, messages: list[Any], threads: int = 1) -> None:
        """Run these phases, and those after the last message."""
        if self._constraint is None:
            self._call(phases | _LAST, batch, messages, threads)
            return
        self._call(phases | Phase.ABSORB, batch, messages, threads)
        device, estimates = self.observation.H.device, self.result("estimates")
        sums = torch.from_numpy(self.state.sums).to(device)
        curvature, moment = sums[:, :, :-1], sums[:, :, -1]
        estimates.copy_(least_squares(curvature, moment, self._constraint, estimates.to(device)))
        self._call(Phase.CONCLUDE, batch, messages, threads)

    def _through_the_network(
        self, round: Round, z: np.ndarray, eps: float, trace: Trace | None
    ) -> None:
        """Run one round whose messages the network delivers, and whose links its rule weighs."""
        network, messages = self._network, list(self.messages)
        note = network.announce(round)
        graph = self._graph(round)
        self._call(Phase.ANNOUNCE, self._batch(z, eps, graph), messages)
        network.exchange(round, note, {Block("rows"): _packed(messages[0])})
        messages[0] = _unpacked(round.received[Block("rows")], messages[0])
        up = graph.up if round.up is None else array(round.up)
        weights = array(network.weights.double())
        graph = graph._replace(source=_index(round.source), up=up, weights=weights)
        batch = self._batch(z, eps, graph, trace)
        if len(messages) > 1:
            self._call(Phase.JUDGE, batch, messages)
            messages[1] = _unpacked(network.follow_up(round, _packed(messages[1])), messages[1])
        self._finish(0, batch, messages)


def array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().contiguous().numpy()


def put(column: np.ndarray, saved: Tensor, name: str) -> None:
    """Copy from a checkpoint, after a check that compiled code would not make."""
    require_same(f"shape of {name}", list(saved.shape), list(column.shape))
    column[...] = saved.cpu().numpy()


def put_sums(sums: np.ndarray, saved: Tensor, name: str) -> None:
    """The same for sums of formats 1 and 2, which had A and then b in one row."""
    d = sums.shape[1]
    put(sums[:, :, :d], saved[:, : d * d].unflatten(1, (-1, d)), name)
    put(sums[:, :, d], saved[:, d * d :], name)


def _index(tensor: Tensor) -> np.ndarray:
    """Unsigned, which spares compiled code the test for an index from the end."""
    return array(tensor).view(np.uint32) if tensor.dtype == torch.int32 else array(tensor)


def _packed(message: Any) -> Tensor:
    """A message's tables side by side, [n, k]."""
    return torch.from_numpy(np.hstack([t.reshape(len(t), -1).view(float) for t in message]))


def _unpacked(rows: Tensor, like: Any) -> Any:
    ends = np.cumsum([table[:1].nbytes // 8 for table in like])
    parts = zip(np.hsplit(rows.numpy(), ends[:-1]), like, strict=True)
    return like._make(a.copy().view(t.dtype).reshape(-1, *t.shape[1:]) for a, t in parts)
