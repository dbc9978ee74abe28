"""The network of one rank: the rounds of `Network`, with rows that cross processes."""

import zlib
from multiprocessing.util import Finalize
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..checkpoint import FORMAT, require_same
from ..graphs.convert import as_edge_index, checked_edges
from ..graphs.links import Links
from ..network import Network, check_directions, check_graph
from ..weights import Round, WeightRule
from .block import Block, Route
from .halo import Halo
from .lockstep import Lockstep
from .meeting import Meeting
from .memo import Memo
from .world import World


class RemoteNetwork(Network):
    """Its links are those into this rank's agents, in the block's own numbers."""

    remote = True

    def __init__(
        self,
        edges: Tensor,
        block: Block,
        world: World,
        timeout: float,
        rule: WeightRule,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        check_graph(edges, block.total, rule, Links.of(edges, block.total))
        self._edges, self._block, self._world = edges, block, world
        self._home_route = self._planned = block.route(edges, edges)
        self._routes: Memo[tuple[Route, Links, Tensor]] = Memo()
        incoming = self._home_route.incoming.to(device)
        super().__init__(Links.of(incoming, len(block.agents), block.total), rule, dtype)
        self.stacked = block.total > world.size
        self.steps = Lockstep(timeout)
        self.first = block.agents.start
        self._halo = Halo(block, rule.conserves_mass, rule.sends_blind)
        self._round_edges = edges
        # Unlike atexit, this also runs in a child of multiprocessing, and never in a forked copy.
        Finalize(self, self.steps.close, exitpriority=0)

    def agree(self, settings: dict[str, Any]) -> None:
        if self._world.size == 1:
            return
        checksum = zlib.crc32(self._edges.contiguous().numpy().tobytes())
        shared = {
            "number of ranks": self._world.size,
            "graph": f"{self._block.total} agents and {self._edges.size(1)} links "
            f"with checksum {checksum:08x}",
            "weight rule": self.rule.describe(),
            **settings,
        }
        for key, value in settings.items():
            if self.stacked and key.startswith("shapes"):  # Blocks differ in length.
                shared[key] = [shape[1:] for shape in value]
        route = self._home_route
        self.steps.start(Meeting(self._world, shared), route.sources | set(route.outgoing))

    def check_both_ways(self, round: Round, why: str) -> None:
        edges = as_edge_index(self._round_edges, self._block.total)[0]
        if link := Links.of(edges, self._block.total).one_way(None):
            raise ValueError(f"{why}, but link {link[0]} -> {link[1]} has no opposite")

    def mix(self, round: Round, name: str, discount: float = 1.0, recycle: bool = False) -> Tensor:
        if name in self._halo.pieces.blocks:
            weights = self.weights_for(round, name, discount)
            return self._halo.pieces.mix(round, name, weights, recycle)
        return super().mix(round, name, discount)

    def matrix(self) -> Tensor:
        """Rows are this rank's agents; columns are all agents, numbered as in the graph."""
        own = super().matrix()
        receivers, senders = own.indices()
        places = torch.stack([receivers, self._block.whole_numbers(senders)])
        return torch.sparse_coo_tensor(
            places, own.values(), own.shape, check_invariants=False
        ).coalesce()

    def state_dict(self) -> dict[str, Any]:
        agents = self._block.agents
        return {**super().state_dict(), "block": _span(agents.start, self.n, self._block.total)}

    def checked_state(self, saved: dict[str, Any], version: int = FORMAT) -> dict[str, Any]:
        saved = {"block": _span(0, saved["agents"], saved["agents"]), **saved}
        require_same("rank's share", saved["block"], self.state_dict()["block"])
        return super().checked_state(saved, version)

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self.steps.round = self.rounds
        self._halo.forget()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "An optimizer or estimator on Peers cannot be pickled or copied; save its state_dict()"
        )

    def _route(self, edge_index: Any) -> tuple[Links, Tensor | None]:
        if self.steps.closed:
            raise RuntimeError("These Peers are closed; step before close(), inside the with block")
        if edge_index is None:
            self._planned, self._round_edges = self._home_route, self._edges
            return self.links, self.home
        if not isinstance(edge_index, Tensor):
            edge_index = as_edge_index(edge_index, self._block.total)[0]
        edges = self._round_edges = checked_edges(edge_index, self._block.total).cpu()
        self._planned, links, up = self._routes.get(self.links, [edges], lambda: self._split(edges))
        return links, up

    def _split(self, edges: Tensor) -> tuple[Route, Links, Tensor]:
        total = self._block.total
        heard = sent = as_edge_index(edges, total)[0]
        if self.rule.needs_undirected:
            check_directions(self.rule, Links.of(heard, total), None)
        if self.rule.sends_blind:
            sent = as_edge_index(torch.cat([heard, self._edges], dim=1), total)[0]
        route = self._block.route(heard, sent)
        return route, *self.links.locate(route.incoming.to(self.links.keys.device))

    def _expect(self, round: Round) -> None:
        super()._expect(round)
        self._halo.sending = self._sending(round)
        route, links = self._planned, round.links
        present = self.steps.present(route.sources | set(route.outgoing))
        if gone := route.sources - present:
            owners = self._block.owner(self._block.whole_numbers(links.sender))
            alive = ~torch.isin(owners, owners.new_tensor(sorted(gone)))
            round.up = alive if round.up is None else round.up & alive
        # A rank that is catching up has nothing to tell.
        listeners = set() if self._halo.catching_up else present
        outgoing = {rank: out for rank, out in route.outgoing.items() if rank in listeners}
        self._planned = route._replace(sources=route.sources & present, outgoing=outgoing)
        sent = sum((out.degree for out in outgoing.values()), route.degree)
        round.degrees = None
        round.degrees = round.in_degree(), sent.to(links.keys.device, self.dtype)

    def _deliver(
        self, round: Round, note: Tensor, blocks: dict[str, Tensor]
    ) -> tuple[Tensor, dict[str, Tensor]]:
        self._halo.pieces.blocks.clear()  # Their memory can hold this round's frames.
        outcome = self.steps.trade(self._halo.frames(self._planned, note, blocks))
        round.behind = outcome.round - self.rounds - 1
        return self._halo.join(round, self._planned, outcome, note, blocks)


def _span(first: int, n: int, total: int) -> str:
    return f"agents {first} to {first + n - 1} of {total}"
