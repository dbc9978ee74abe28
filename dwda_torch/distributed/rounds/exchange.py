"""One rank's part of a round: its rows go out, and the neighbours' come to lie beside them."""

import math
import threading
from collections.abc import Mapping

import torch
from torch import Tensor

from ...network import Block, Blocks, running_sums
from ...network.compression import Cargo
from ...weights import Round, WeightRule
from ..transport.frames import SLACK, Payload
from ..transport.world import Patience
from .cache import IndexCache
from .delivery import Delivery
from .mass import gather_shares
from .messages import Head, RankMessage, layout, most_bytes, pack_body, pack_follow_up
from .packer import Packer
from .pairing import Pairing
from .partition import Outgoing, Partition, Route
from .receiver import Receiver
from .rejoin import Rejoin
from .rows import ReceivedBlocks, locate, senders
from .synchronizer import Synchronizer


class Exchange:
    """A round is `begin`, `deliver`, and perhaps `follow_up`. Loading a state makes a new one."""

    #: How long a rank that has missed many rounds waits for rows to take up.
    REJOIN_ROUNDS = SLACK
    SPEAKS_WHILE_REJOINING = False

    def __init__(
        self, partition: Partition, synchronizer: Synchronizer, rule: WeightRule, patience: Patience
    ) -> None:
        self._partition, self._synchronizer = partition, synchronizer
        self._rule, self._patience = rule, patience
        self._receiver = Receiver(partition, rule, reuse=patience.max_wait is not None)
        self._rejoin = Rejoin(partition, rule.screens, self.REJOIN_ROUNDS)
        self._sources: IndexCache[tuple[Tensor, Tensor]] = IndexCache()
        self._loans: dict[int, threading.Event] = {}
        self.pairing = Pairing()
        #: Whether any message has had a bulk, which is all that can leave early.
        self.has_bulks = False

    @property
    def rejoining(self) -> bool:
        return self._rejoin.pending > 0

    def listeners(self, route: Route, present: set[int]) -> dict[int, Outgoing]:
        """What goes to each rank that is sent a message."""
        if self.rejoining and not self.SPEAKS_WHILE_REJOINING:
            return {}
        return {rank: out for rank, out in route.outgoing.items() if rank in present}

    def begin(self, round: Round, route: Route, sending: Tensor | None) -> None:
        """Take down the links of the ranks that are down, and count those that are left.

        Args:
            sending: The links that a blind sender sends on; None for all.
        """
        present = self._synchronizer.present(route.ranks)
        if gone := route.sources - present:
            round.keep_links(~self._partition.links_from(round.links, gone))
        self._route, self._heard, self._sending = route, route.sources & present, sending
        self._down = self._synchronizer.neighbours.keys() - present
        self._outgoing = self.listeners(route, present)
        sent = route.out_degree
        for rank in route.outgoing.keys() - self._outgoing.keys():
            sent = sent - route.outgoing[rank].degree
        round.fix_degrees(sent.to(round.source.device, round.dtype))

    def deliver(
        self, round: Round, announcement: Tensor, packer: Packer
    ) -> tuple[Tensor, Mapping[Block, Tensor]]:
        """Return both with the neighbours' rows added, and set `round.source` and `up`."""
        blocks, payloads = packer.blocks, self._payloads(announcement, packer)
        delivery, usable, others = self._trade(payloads, announcement, blocks)
        self._replace_rows(round, delivery, packer.sound, blocks, usable)
        self._link(round, delivery, usable)
        self._announcement, self._sent_in = announcement, delivery.sent_in
        self._loans = packer.loans
        self._all_alive = self._synchronizer.neighbours.keys() <= delivery.answered | self._down
        heard = torch.cat([announcement, *(message.announcement for message in usable)])
        rows = ReceivedBlocks(blocks, usable)
        if not self._rule.conserves_mass:
            return heard, rows
        assert round.up is not None
        blind, refunds = self._rule.sends_blind, self._receiver.accounts.refunds(delivery)
        takes, mass = self._sending if blind else round.up, announcement[:, 0]
        shares = gather_shares(self._partition, round, mass, (usable, others), refunds, takes)
        if blind or not shares.are_regular(round.up):
            return running_sums.relay(round, heard, dict(rows), *shares)
        round.source = round.source.index_put((shares.places,), shares.rows.to(round.source))
        return heard, rows

    def follow_up(self, used: list[RankMessage], values: Tensor) -> Tensor:
        """Send [n, k] more to the same ranks, and add the rows that follow these messages."""
        bodies = {rank: pack_follow_up(out.rows, values) for rank, out in self._outgoing.items()}
        # A message that serves again has its follow-up already.
        wanted = {message.rank: message.round for message in used if message.follow_up is None}
        found = self._synchronizer.follow_up(self._sent_in, bodies, wanted)
        for message in used:
            message.follow_up = found.get(message.rank, message.follow_up)
        return torch.cat([values, *(self._receiver.read_follow_up(m, values) for m in used)])

    def may_overwrite(self, block: Tensor) -> bool:
        """Whether a block that was sent has left. A rank that has answered is reading it."""
        returned = self._loans.get(block.data_ptr())
        return not returned or returned.wait(self._patience.timeout / 8 if self._all_alive else 0)

    def send_latest(self, packer: Packer) -> None:
        """Send the result of a slow rank's step now, as its next round is a long way off."""
        self._outgoing = self.listeners(self._route, self._synchronizer.present(()))
        self._synchronizer.send_again(self._payloads(self._announcement, packer))

    def _payloads(self, announcement: Tensor, packer: Packer) -> dict[int, Payload]:
        """A message for each rank that hears this one, with only the rows that it hears."""
        in_packets, overflows = isinstance(packer.blocks, Cargo), packer.sound is not None
        checksum, blocks = layout(packer.blocks), {} if in_packets else packer.blocks
        payloads: dict[int, Payload] = {}
        for rank, out in self._outgoing.items():
            links = out.links if in_packets or self._rule.conserves_mass else b""
            head = Head(checksum, out.rows.numel(), self.pairing.history(rank), overflows)
            head = head._replace(links=len(links) // 16)
            if self._rule.conserves_mass:
                mass = announcement[:, 0] * out.degree.to(announcement)
                name, total = self._receiver.accounts.give(rank, mass)
                head = head._replace(account=name, total=total)
            body = pack_body(head, out.agents + links, out.rows, announcement, blocks)
            payloads[rank] = body, (bulk := packer.bulk(out))
            self.has_bulks |= bulk is not None
        return payloads

    def _trade(
        self, payloads: dict[int, Payload], announcement: Tensor, blocks: Blocks
    ) -> tuple[Delivery, list[RankMessage], list[RankMessage]]:
        """Also return the messages whose rows are mixed, and those that only bring mass."""

        def limit(rank: int) -> float:
            if not self._rule.screens:
                return math.inf
            return most_bytes(len(self._partition.agents_of(rank)), announcement, blocks)

        delivery = self._synchronizer.trade(payloads, limit)
        return delivery, *self._receiver.read(delivery, self._heard, announcement, blocks)

    def _replace_rows(
        self,
        round: Round,
        delivery: Delivery,
        sound: Tensor | None,
        blocks: Blocks,
        donors: list[RankMessage],
    ) -> Tensor | None:
        """Let the agents whose rows are of no use take up others, and return their mask."""
        lost = self._rejoin.take_up(delivery.missed, sound, blocks, donors, len(self._heard))
        if lost is not None:  # Their gradients belong to the rows that are gone.
            round.keep_agents(~lost.to(round.source.device))
        return lost

    def _link(self, round: Round, delivery: Delivery, usable: list[RankMessage]) -> None:
        """Find each link's row. A link without one is down."""
        links, agents = round.links, [senders(message) for message in usable]
        round.source, found = self._sources.get(
            links, agents, lambda: locate(self._partition, links, agents)
        )
        round.keep_links(found)
        if ranks := self.pairing.unpaired(delivery.round, self._heard | self._down, usable):
            round.unpaired = self._partition.links_from(links, ranks)
