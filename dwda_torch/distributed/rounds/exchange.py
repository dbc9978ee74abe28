"""One rank's part of a round: its rows go out, and the neighbours' come to lie beside them."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ...network import Block, running_sums
from ...weights import Round, WeightRule
from ..transport.frames import SLACK, Payload
from ..transport.world import Patience
from .cache import IndexCache
from .delivery import Delivery
from .early import Early
from .mass import gather_shares
from .messages import Blocks, Head, RankMessage, layout, most_bytes, pack_body, pack_follow_up
from .pairing import Pairing
from .partition import Outgoing, Partition, Route
from .receiver import Receiver, sound_rows
from .rejoin import Rejoin
from .rows import ReceivedBlocks, locate, senders
from .synchronizer import Synchronizer


class Exchange:
    """A round is `begin`, `deliver`, and perhaps `follow_up`; rows may then leave ahead of time."""

    #: How long a rank that has missed many rounds waits for rows to take up.
    REJOIN_ROUNDS = SLACK

    def __init__(
        self, partition: Partition, synchronizer: Synchronizer, rule: WeightRule, patience: Patience
    ) -> None:
        self._partition, self._synchronizer, self._rule = partition, synchronizer, rule
        self._patient = reuse = patience.max_wait is not None
        self._receiver = Receiver(partition, rule, reuse)
        self._rejoin = Rejoin(partition, rule.screens, self.REJOIN_ROUNDS)
        # Lent memory must be waited for, which only neighbours that keep in step deserve.
        self._early = Early(synchronizer.neighbours, lend=not (reuse or rule.screens))
        self._timeout = patience.timeout
        self._sources: IndexCache[tuple[Tensor, Tensor]] = IndexCache()
        self.reset({})

    def reset(self, histories: dict[int, int]) -> None:
        """Drop all that belongs to the rounds so far."""
        self.pairing = Pairing(histories)
        self._receiver.forget()
        self._rejoin.pending = 0
        #: Each rank's last follow-up, and its round.
        self._follow_ups: dict[int, tuple[int, bytearray]] = {}

    def begin(self, round: Round, route: Route, sending: Tensor | None) -> None:
        """Take down the links of the ranks that are down, and count those that are left.

        Args:
            sending: The links that a blind sender sends on; None for all.
        """
        self._early.observe(route)
        present = self._synchronizer.present(route.ranks)
        if gone := route.sources - present:
            round.keep_links(~self._partition.links_from(round.links, gone))
        self._heard, self._sending = route.sources & present, sending
        self._down = self._synchronizer.neighbours.keys() - present
        self._outgoing = self._listeners(route, present)
        sent = route.out_degree
        for rank in route.outgoing.keys() - self._outgoing.keys():
            sent = sent - route.outgoing[rank].degree
        round.fix_degrees(sent.to(round.source.device, round.dtype))

    def deliver(
        self, round: Round, announcement: Tensor, blocks: Blocks
    ) -> tuple[Tensor, Mapping[Block, Tensor]]:
        """Return both with the neighbours' rows added, and set `round.source` and `up`."""

        def limit(rank: int) -> float:
            if not self._rule.screens:
                return math.inf
            return most_bytes(len(self._partition.agents_of(rank)), announcement, blocks)

        sound = sound_rows(blocks)
        delivery = self._synchronizer.trade(
            self._payloads(announcement, blocks, sound is not None), limit
        )
        usable, others = self._receiver.read(delivery, self._heard, announcement, blocks)
        self._replace_rows(round, delivery, sound, blocks, usable)
        self._link(round, delivery, usable)
        self._sent_in, self._link_rows = delivery.sent_in, None
        self._all_alive = self._synchronizer.neighbours.keys() <= delivery.answered | self._down
        self._used = [(m.rank, m.round, len(m.agents)) for m in usable]
        heard, rows = (
            torch.cat([announcement, *(m.announcement for m in usable)]),
            ReceivedBlocks(blocks, usable),
        )
        if not self._rule.conserves_mass:
            return heard, rows
        assert round.up is not None
        blind, refunds = self._rule.sends_blind, self._receiver.accounts.refunds(delivery)
        takes = self._sending if blind else round.up
        shares = gather_shares(
            self._partition, round, announcement, (usable, others), refunds, takes
        )
        if not blind and shares.are_regular(round.up):
            round.source = round.source.index_put((shares.places,), shares.rows.to(round.source))
            return heard, rows
        self._link_rows = round.source
        return running_sums.relay(round, heard, dict(rows), *shares)

    def follow_up(self, values: Tensor) -> Tensor:
        """Send [n, k] more to the same ranks, and return theirs in the order of the delivery."""
        bodies = {rank: pack_follow_up(out.rows, values) for rank, out in self._outgoing.items()}
        # Rows that serve again bring their own follow-up.
        known = {r: body for r, sent, _ in self._used if (body := self._kept(r, sent)) is not None}
        wanted = {rank: sent for rank, sent, _ in self._used if rank not in known}
        known |= self._synchronizer.follow_up(self._sent_in, bodies, wanted)
        self._follow_ups |= {r: (sent, known[r]) for r, sent, _ in self._used if r in known}
        read = self._receiver.read_follow_up
        table = torch.cat([values, *(read(r, known.get(r), k, values) for r, _, k in self._used)])
        return table if self._link_rows is None else table.index_select(0, self._link_rows)

    def may_overwrite(self, block: Tensor) -> bool:
        """Whether a block that was sent has left. A rank that has answered is reading it."""
        return self._early.is_free(block, self._timeout / 8 if self._all_alive else 0)

    def send_early(
        self, scheduled: Callable[[], Route | None], blocks: Callable[[], Blocks]
    ) -> None:
        """Send the next round's large rows now, if its links can be foreseen."""
        if self._early.worthwhile and (route := self._early.foresee(scheduled())):
            self._early.send(self._listeners(route, self._synchronizer.present(())), blocks())

    def send_latest(self, route: Route, announcement: Tensor, blocks: Blocks) -> None:
        """Send the result of a slow rank's step now, as its next round is a long way off."""
        self._outgoing = self._listeners(route, self._synchronizer.present(()))
        self._synchronizer.send_again(
            self._payloads(announcement, blocks, sound_rows(blocks) is not None)
        )

    def _kept(self, rank: int, round: int) -> bytearray | None:
        sent, body = self._follow_ups.get(rank, (None, None))
        return body if sent == round else None

    def _listeners(self, route: Route, present: set[int]) -> dict[int, Outgoing]:
        if self._rejoin.pending:  # It has nothing to tell.
            return {}
        return {rank: out for rank, out in route.outgoing.items() if rank in present}

    def _payloads(
        self, announcement: Tensor, blocks: Blocks, overflows: bool
    ) -> dict[int, Payload]:
        """A message for each rank that hears this one, with only the rows that it hears."""
        bulks, checksum = self._early.bulks(self._outgoing, blocks), layout(blocks)
        payloads: dict[int, Payload] = {}
        for rank, out in self._outgoing.items():
            head = Head(checksum, out.rows.numel(), self.pairing.history(rank), overflows)
            numbers = out.agents
            if self._rule.conserves_mass:
                name, total = self._receiver.accounts.give(
                    rank, announcement[:, 0] * out.degree.to(announcement)
                )
                head = head._replace(account=name, total=total, links=len(out.links) // 16)
                numbers += out.links
            payloads[rank] = (
                pack_body(head, numbers, out.rows, announcement, blocks),
                bulks.get(rank),
            )
        return payloads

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
