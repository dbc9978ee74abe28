"""The network of one rank: the rounds of `Network`, with rows that cross processes."""

import math
import zlib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..checkpoint import FORMAT
from ..graphs.convert import as_edge_index, checked_edges
from ..graphs.links import Links
from ..graphs.switching import Schedule
from ..network import Block, Blocks, Network
from ..network.compression import Cargo, Compression
from ..weights import Round, WeightRule
from .gauge import Gauge
from .pitfalls import Pitfalls
from .rounds.cache import IndexCache
from .rounds.compressed import PacketExchange, PacketWriter
from .rounds.early import Early
from .rounds.exchange import Exchange
from .rounds.packer import Packer
from .rounds.partition import Partition, Route
from .rounds.rows import ReceivedBlocks
from .rounds.synchronizer import Synchronizer
from .transport.rendezvous import Rendezvous
from .transport.world import Patience, World


class RemoteNetwork(Network):
    """Its links are those into this rank's agents, in the rank's own numbers."""

    remote = True

    def __init__(
        self,
        edges: Tensor,
        schedule: Schedule | None,
        partition: Partition,
        world: World,
        patience: Patience,
        rule: WeightRule,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        self._partition, self._world, self._patience = partition, world, patience
        self._home_route = self._planned = partition.route(edges, edges)
        self._routes: IndexCache[tuple[Route, Links, Tensor]] = IndexCache()
        links = Links.of(self._planned.incoming.to(device), len(partition.agents), partition.total)
        super().__init__(links, rule, dtype, schedule)
        self.stacked, self.first = partition.total > world.size, partition.agents.start
        self.synchronizer = Synchronizer(patience, rule.screens)
        self._exchange, self._early = self._new_exchange(), Early(self.synchronizer.neighbours)
        self._own: Blocks = {}
        self.gauge = Gauge(self.synchronizer)
        self._pitfalls = Pitfalls(self.synchronizer, world.rank, self.stacked)

    def compress(self, bits: int) -> None:
        super().compress(bits)
        self._exchange = self._new_exchange()

    def agree(self, settings: dict[str, Any]) -> None:
        if self._world.size == 1:
            return
        home = self._home_route
        first = home if self.schedule is None else self._resolve(self.schedule(0))[0]
        shared = {
            "next call on Peers": "building an optimizer or estimator",
            "number of ranks": self._world.size,
            "graph": described(home),
            "graph of round 0": described(first),
            "weight rule": self.rule.describe(),
            "max_wait": self._patience.max_wait,
            "bits": self.compression and self.compression.bits,
            **settings,
        }
        for key, value in settings.items():
            if self.stacked and key.startswith("shapes"):  # Ranks differ in their number of rows.
                shared[key] = [shape[1:] for shape in value]
        # A rank that may be lied to accepts no rows before it knows the size of its own.
        limit = 0 if self.rule.screens else math.inf
        rendezvous = Rendezvous(self._world, shared, self._patience, limit)
        self.synchronizer.start(rendezvous, home.ranks | first.ranks)

    def stepping(self, parameters: Callable[[], list[Tensor]]) -> AbstractContextManager[None]:
        return self._pitfalls.around_round(parameters)

    def whole_graph(self, round: Round | None = None) -> tuple[Links, Tensor | None]:
        return (self._home_route if round is None else self._planned).whole, None

    def follow_up(self, round: Round, rows: Tensor) -> Tensor:
        assert isinstance(round.received, ReceivedBlocks)
        return self._exchange.follow_up(round.received.messages, rows)

    def mix(
        self, round: Round, name: Block, discount: float = 1.0, recycle: bool = False
    ) -> Tensor:
        if self.compression is not None:
            return super().mix(round, name, discount)
        received, own = round.received, self._own[name]
        rows = received.unjoined(name) if isinstance(received, ReceivedBlocks) else received[name]
        out = own if recycle and self._exchange.may_overwrite(own) else None
        if out is not None and isinstance(rows, tuple) and self.n > 1:  # It is still to be read.
            spare, self._spare[name] = self._spare.get(name), own
            out = None if spare is own else spare
        return self._multiply(round, name, discount, rows, out)

    def post(self, blocks: Callable[[], Blocks]) -> None:
        self._own, exchange, in_step = {}, self._exchange, self._patience.max_wait is None
        if self._lagging and not in_step and self.compression is None:
            exchange.send_latest(Packer(blocks()))
            return
        route = self._early.foresee(self._scheduled()) if exchange.has_bulks else None
        if route and not exchange.rejoining:
            # Lent memory must be waited for, which only neighbours that keep in step deserve.
            packer = self._packer(blocks(), lend=in_step and not self.rule.screens)
            self._early.send(exchange.listeners(route, self.synchronizer.present(())), packer)

    def matrix(self) -> Tensor:
        """Rows are this rank's agents; columns are all agents, numbered as in the graph."""
        own = super().matrix()
        receivers, senders = own.indices()
        places = torch.stack([receivers, self._partition.whole_numbers(senders)])
        return torch.sparse_coo_tensor(
            places, own.values(), own.shape, check_invariants=False
        ).coalesce()

    def state_dict(self) -> dict[str, Any]:
        span = _span(self.first, self.n, self._partition.total)
        return {**super().state_dict(), "block": span, "pairing": self._exchange.pairing.histories}

    def checked_state(self, saved: dict[str, Any], version: int = FORMAT) -> dict[str, Any]:
        saved = {"block": _span(0, saved["agents"], saved["agents"]), "pairing": {}, **saved}
        if saved["block"] != (own := _span(self.first, self.n, self._partition.total)):
            raise ValueError(
                f"The checkpoint has another rank's share: {saved['block']} there, {own} here. "
                "Every rank must save and load a state of its own, with as many ranks as before. "
                "Trainers save only rank 0's: use dwda_torch.integrations, or load just the model"
            )
        return super().checked_state(saved, version)

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self.synchronizer.reset(self.rounds)
        self._exchange = self._new_exchange()
        self._early.packer = None
        self._exchange.pairing.histories.update(saved["pairing"])

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "An optimizer or estimator on Peers cannot be pickled or copied; save its state_dict()"
        )

    def _new_exchange(self) -> Exchange:
        kind = Exchange if self.compression is None else PacketExchange
        return kind(self._partition, self.synchronizer, self.rule, self._patience)

    def _packer(self, blocks: Blocks, lend: bool = False) -> Packer:
        if self.compression is None or not isinstance(blocks, Cargo):
            return Packer(blocks, lend)
        rejoining = self._exchange.rejoining
        return PacketWriter(blocks, self.compression, self._partition, self.rounds, rejoining)

    def _route(self, edge_index: Any) -> tuple[Links, Tensor | None]:
        if self.synchronizer.closed:
            raise RuntimeError("These Peers are closed; step before close(), inside the with block")
        self._planned, links, up = self._resolve(edge_index)
        return links, up

    def _scheduled(self) -> Route | None:
        """The next round's links, if a schedule gives them."""
        if self.schedule is not None:
            with suppress(Exception):  # That round may never come. If it does, it raises again.
                return self._resolve(self.schedule(self.rounds))[0]
        return None

    def _resolve(self, edge_index: Any) -> tuple[Route, Links, Tensor | None]:
        if edge_index is None:
            return self._home_route, self.links, self.home
        if not isinstance(edge_index, Tensor):
            edge_index = as_edge_index(edge_index, self._partition.total)[0]
        edges = checked_edges(edge_index, self._partition.total).cpu()
        return self._routes.get(self.links, [edges.numpy()], lambda: self._split(edges))

    def _split(self, edges: Tensor) -> tuple[Route, Links, Tensor]:
        total = self._partition.total
        heard = sent = as_edge_index(edges, total)[0]
        if self.rule.sends_blind:
            sent = as_edge_index(torch.cat([heard, self._home_route.edges], dim=1), total)[0]
        route = self._partition.route(heard, sent)
        return route, *self.links.locate(route.incoming.to(self.links.keys.device))

    def _expect(self, round: Round) -> None:
        self._early.observe(self._planned)
        self._exchange.begin(round, self._planned, self._sending(round))

    def _deliver(
        self, round: Round, announcement: Tensor, blocks: Blocks
    ) -> tuple[Tensor, Mapping[Block, Tensor]]:
        self._own, packer = blocks, self._early.take(blocks) or self._packer(blocks)
        delivered = self._exchange.deliver(round, announcement, packer)
        self.rounds = self.synchronizer.round - 1
        self._lagging = self.rounds > round.number
        return delivered

    def _deliver_packets(
        self, round: Round, announcement: Tensor, cargo: Cargo, compression: Compression
    ) -> Tensor:
        return self._deliver(round, announcement, cargo)[0]


def described(route: Route) -> str:
    checksum = zlib.crc32(route.edges.contiguous().numpy().tobytes())
    return f"{route.total} agents and {route.edges.size(1)} links with checksum {checksum:08x}"


def _span(first: int, n: int, total: int) -> str:
    return f"agents {first} to {first + n - 1} of {total}"
