"""One round of communication, shared by the optimizer and the estimator.

A caller runs `plan`, `announce`, `exchange`, and then `mix` for each block it sent.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..checkpoint import FORMAT, copied, require_same
from ..graphs.convert import as_edge_index, checked_edges
from ..graphs.links import Links
from ..graphs.matrix import product
from ..graphs.pieces import Pieces
from ..graphs.switching import Schedule
from ..weights import Round, WeightRule
from ..weights.blocks import Block, Blocks
from . import running_sums
from .checks import check_bits, check_both_ways, check_shape, checked_losses, warn_of_bias
from .compression import Cargo, Compression


class Network:
    """All agents in one process. A subclass changes how rows reach their neighbours."""

    #: Whether some agents live in other processes, which expect the same blocks every round.
    remote = False
    #: Whether the caller's tensors have a leading dimension of agents.
    stacked = True
    #: The graph's number for the first agent of this process.
    first = 0
    #: Gives the links of a round for which the caller names none.
    schedule: Schedule | None = None
    #: Computes P y. The optimizer puts its `DualMixing` here, which wraps the same kernel.
    product: Callable[..., Tensor] = staticmethod(product)
    #: The ends of the links, if rows travel in a few bits a parameter.
    compression: Compression | None = None
    _warned = False

    def __init__(
        self, links: Links, rule: WeightRule, dtype: torch.dtype, schedule: Schedule | None = None
    ) -> None:
        self.rule, self.dtype, self.n = rule, dtype, links.n
        self.device = links.keys.device
        self.links, self.schedule = links, schedule
        #: The links of the graph given at the start, among all seen since; None if the same.
        self.home: Tensor | None = None
        self.per_agent: dict[str, Tensor] = {}
        self.per_link: dict[str, Tensor] = {}
        self.rounds = 0
        #: This round's announcements as they arrived, and the rule's weights.
        self.heard = self.weights = torch.empty(0)
        self._last: Tensor | None = None
        self._spare: Blocks = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_spare": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_spare": {}, **state})

    def compress(self, bits: int) -> None:
        """Before the first round: blocks will come as a `Cargo`, and travel in packets."""
        check_bits(bits, self.rule)
        check_both_ways(*self.whole_graph(), f"bits={bits}", "use graphs.OnePartner")
        self.compression = Compression(int(bits))

    def agree(self, settings: dict[str, Any]) -> None:
        """Check that all processes run with these shapes and settings. One process does."""

    def stepping(self, parameters: Callable[[], list[Tensor]]) -> AbstractContextManager[None]:
        """Surrounds an optimizer's round, to warn of what can go wrong between processes."""
        return nullcontext()

    def plan(
        self,
        edge_index: Any,
        flat: Blocks,
        losses: Any,
        active: Tensor | None = None,
        parts: dict[Block, dict[str, slice]] | None = None,
    ) -> Round:
        """Check a round's input and describe the round. No state changes."""
        if edge_index is None and self.schedule is not None:
            edge_index = self.schedule(self.rounds)
        links, up = self._route(edge_index)
        losses = checked_losses(losses, self.rule, self.n, self.dtype, self.device)
        ours = self.per_agent, self.per_link, parts or {}, self.rounds, self.first
        round = Round(links, up, losses, flat, active, self.dtype, *ours)
        if edge_index is not None and self.rule.needs_undirected:
            check_both_ways(*self.whole_graph(round), type(self.rule).__name__, "use PushSum()")
        return round

    def whole_graph(self, round: Round | None = None) -> tuple[Links, Tensor | None]:
        """The links of all processes, and which are up: in this round, or else at the start."""
        return (self.links, self.home) if round is None else (round.links, round.up)

    def announce(self, round: Round) -> Tensor:
        """Start the round: the rule looks at each agent's own data, and says what to tell."""
        if round.links is not self.links:
            self._grow(round.links)
        self._expect(round)
        told = self.rule.announce(round)
        return self.links.keys.new_empty(self.n, 0) if told is None else told

    def exchange(self, round: Round, announcement: Tensor, blocks: Blocks) -> None:
        """Send the announcement and the [n, width] blocks, and let the rule weigh the links."""
        if self.compression is not None and isinstance(blocks, Cargo):
            self.heard = self._deliver_packets(round, announcement, blocks, self.compression)
            round.received = blocks
        else:
            self.heard, round.received = self._deliver(round, announcement, blocks)
        self.weights = weights = self.rule.weigh(round, self.heard)
        check_shape(self.rule, round, weights)
        self._warned = self._warned or warn_of_bias(self.rule, round, weights)
        self._last = self.rule.shown(round, self.heard, weights)
        self.rounds += 1

    def skip(self, rounds: int, weights: Tensor) -> None:
        """Count rounds that the caller ran by itself, the last with these weights."""
        self.rounds, self._last = self.rounds + rounds, weights

    def follow_up(self, round: Round, rows: Tensor) -> Tensor:
        """Send [n, k] more over the same links, and return a table that `round.source` indexes.

        A row that does not arrive is zero. It is not for a rule that conserves mass.
        """
        return rows

    def mix(
        self, round: Round, name: Block, discount: float = 1.0, recycle: bool = False
    ) -> Tensor:
        """Return discount * P @ block.

        With `recycle` the caller gives up the block that it sent, whose memory then holds this
        result or the next one. On large blocks fresh memory costs more than the arithmetic.
        """
        if self.compression is not None:
            weights = self.rule.weigh_block(round, name, self.weights)
            return self.compression.mix(round, name, weights, discount, self.product)
        rows, out = round.received[name], None
        if recycle and rows.size(0) == self.n and not self.rule.sends_blind:
            out, self._spare[name] = self._spare.get(name), rows
            out = torch.empty_like(rows) if out is None or out is rows else out
        return self._multiply(round, name, discount, rows, out)

    def post(self, blocks: Callable[[], Blocks]) -> None:
        """Hear which blocks the next round will send, so that they could leave now.

        They still hold if `exchange` gets the very same tensors, unwritten since.
        """

    def release(self) -> None:
        """Drop recycled memory, since the caller's blocks are changing their shape or type."""
        self._spare.clear()

    def forget(self, blocks: list[Block]) -> None:
        """Drop what is kept as "anything/block", since these blocks have other columns now."""
        names = set(map(str, blocks))
        for state in (self.per_agent, self.per_link):
            for key in [key for key in state if key.partition("/")[2] in names]:
                del state[key]

    def trust(self, name: str = "trust") -> Tensor:
        """A copy of each agent's trust [n], or of its "suspicion"; one if the rule keeps none."""
        ones = self.links.keys.new_ones(self.n, dtype=self.dtype)
        return self.per_agent.get(name, ones).clone()

    @property
    def has_matrix(self) -> bool:
        """Whether a round has run."""
        return self._last is not None

    def matrix(self) -> Tensor:
        """The last round's weights as a sparse COO matrix, with receivers as rows."""
        if self._last is None:
            raise RuntimeError("There is no mixing matrix before the first round; run one first")
        used = self._last != 0
        places = torch.stack([self.links.receiver[used], self.links.sender[used]]).long()
        size = (self.n, self.links.size)
        return torch.sparse_coo_tensor(
            places, self._last[used], size, check_invariants=False, is_coalesced=True
        )

    def to(self, device: torch.device, dtype: torch.dtype) -> None:
        """Follow the caller's tensors to another device or precision."""
        if (device, dtype) == (self.device, self.dtype):
            return
        self.links = Links(self.links.keys.to(device), self.n, self.links.size)
        self.home, self._last = copied((self.home, self._last), device)
        for state in (self.per_agent, self.per_link):
            state.update(copied(state, device))
        self.device, self.dtype = device, dtype
        self._cast()

    def state_dict(self) -> dict[str, Any]:
        """The graph, the rule and what it has learned."""
        return {
            "agents": self.n,
            "rule": self.rule.describe(),
            "links": self.links.keys,
            "home": self.home,
            "rounds": self.rounds,
            "per_agent": self.per_agent,
            "per_link": self.per_link,
            "last": self._last,
        }

    def checked_state(self, saved: dict[str, Any], version: int = FORMAT) -> dict[str, Any]:
        """A private, up-to-date copy of a saved state, if it belongs to this graph and rule."""
        saved = copied({key: saved[key] for key in self.state_dict()}, self.device)
        require_same("number of agents", saved["agents"], self.n)
        require_same("weight rule", saved["rule"], self.rule.describe())
        theirs = saved["links"] if saved["home"] is None else saved["links"][saved["home"]]
        ours = self.links.keys if self.home is None else self.links.keys[self.home]
        if not torch.equal(theirs, ours):
            raise ValueError(
                "The checkpoint is for another graph: its links differ from this one's. "
                "Pass the graph that it was saved with"
            )
        for kind, rows in (("per_agent", self.n), ("per_link", len(saved["links"]))):
            for name, value in saved[kind].items():
                require_same(f"length of {name!r}", len(value), rows)
        if version < FORMAT:
            self.rule.migrate(saved["per_agent"], version)
        return saved

    def restore(self, saved: dict[str, Any]) -> None:
        """Take over the result of `checked_state`."""
        self.links = Links(saved["links"], self.n, self.links.size)
        self.home, self.rounds, self._last = saved["home"], saved["rounds"], saved["last"]
        self.per_agent, self.per_link = saved["per_agent"], saved["per_link"]
        self._cast()

    def _multiply(
        self, round: Round, name: Block, discount: float, rows: Tensor | Pieces, out: Tensor | None
    ) -> Tensor:
        weights = self.rule.weigh_block(round, name, self.weights)
        matrix = round.matrix(weights if discount == 1 else discount * weights)
        # AdaGrad's sum is one number an agent. The layer would cost it a tenth of a small step.
        return (product if name.quantity == "squares" else self.product)(rows, matrix, out)

    def _cast(self) -> None:
        for name, value in self.per_agent.items():
            if value.is_floating_point():
                self.per_agent[name] = value.to(self.dtype)

    def _route(self, edge_index: Any) -> tuple[Links, Tensor | None]:
        """The pattern that holds this round's links, and which of its links are up."""
        if edge_index is None:
            return self.links, self.home
        if not isinstance(edge_index, Tensor):
            edge_index = as_edge_index(edge_index, self.n)[0]
        return self.links.locate(checked_edges(edge_index, self.n).to(self.device))

    def _sending(self, round: Round) -> Tensor | None:
        """The links that a blind sender sends on; None for all."""
        return None if self.home is None or round.up is None else self.home | round.up

    def _expect(self, round: Round) -> None:
        """Fix the degrees, where the links that are up do not give them."""
        if self.rule.sends_blind:
            senders, sending = round.links.sender, self._sending(round)
            senders = senders if sending is None else senders[sending]
            round.fix_degrees(torch.bincount(senders).to(self.dtype))

    def _deliver(
        self, round: Round, announcement: Tensor, blocks: Blocks
    ) -> tuple[Tensor, Mapping[Block, Tensor]]:
        """Return the announcement and the blocks, in rows that `round.source` indexes."""
        if not self.rule.sends_blind:
            return announcement, blocks
        places, sending = (
            torch.arange(len(round.links), device=announcement.device),
            self._sending(round),
        )
        places = places if sending is None else places[sending]
        rows = round.links.sender[places]
        return running_sums.relay(round, announcement, blocks, places, rows, announcement[rows, 0])

    def _deliver_packets(
        self, round: Round, announcement: Tensor, cargo: Cargo, compression: Compression
    ) -> Tensor:
        """Let the links' ends write and read, and return the announcement."""
        compression.write(round, cargo, {})
        compression.read(round, cargo, {})
        return announcement

    def _grow(self, links: Links) -> None:
        old = self.links
        home = torch.ones_like(old.keys, dtype=torch.bool) if self.home is None else self.home
        self.per_link.update({k: links.carry(values, old) for k, values in self.per_link.items()})
        self.links, self.home, self._last = links, links.carry(home, old), None
