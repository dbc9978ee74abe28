"""A rank's part of a round under `bits`: a packet for each link takes the place of the rows."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property
from itertools import chain
from operator import is_

import numpy as np
import torch
from torch import Tensor

from ...network.compression import Cargo, Compression, Key, Packet
from ...weights import Round
from ..transport.frames import SLACK, Payload
from .delivery import Delivery
from .exchange import Exchange
from .messages import BULKY, Head, RankMessage, layout, pack_body
from .partition import Outgoing, Route
from .receiver import sound_rows


class PacketExchange(Exchange):
    """An agent whose rows are of no use sends void packets, which ask for whole copies."""

    # That takes two meetings with the same partner.
    REJOIN_ROUNDS = 4 * SLACK
    _writing: Future[None] | None = None

    @cached_property
    def _writer(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(1, "dwda-packets")

    def reset(self, histories: dict[int, int]) -> None:
        self._finish_writing()
        super().reset(histories)
        #: The last bulk for each rank and its packets, as an early one must stay the same tensor.
        self._joined: dict[int, tuple[list[Packet], Tensor]] = {}
        #: The messages that the last round used.
        self._before: list[RankMessage] = []

    def deliver_packets(
        self, round: Round, announcement: Tensor, cargo: Cargo, compression: Compression
    ) -> Tensor:
        """As `deliver`, but it returns only the announcements; `compression` takes the rows."""
        sound = sound_rows(cargo)
        useless = None if sound is None else ~sound
        mute = range(round.links.n) if self._rejoin.pending else _agents(useless)
        keys = self._keys(self._outgoing)
        abroad = list(chain(*keys.values()))
        bulks = self._bulks(keys, compression.write(round, cargo, round.number, abroad, mute))
        self._joined = {}
        payloads = {
            r: self._payload(out, announcement, cargo, bulks[r])
            for r, out in self._outgoing.items()
        }
        delivery = self._synchronizer.trade(payloads, lambda rank: np.inf)
        usable, _ = self._receiver.read(delivery, self._heard, announcement, cargo)

        if delivery.missed or self._rejoin.pending or sound is not None:
            lost = self._take_up(round, delivery, sound, cargo, usable)
            if lost is None:  # A whole copy takes some rounds to come.
                compression.fall_back(cargo, _agents(useless))
            compression.silence(range(round.links.n) if self._rejoin.pending else _agents(lost))
        self._link(round, delivery, usable)
        arrived: dict[Key, tuple[Packet, bool]] = {}
        for message in usable:
            repeated = any(message is old for old in self._before)
            ends = self._ends(message.links[::-1])
            arrived |= {key: (p, repeated) for key, p in zip(ends, message.packets, strict=True)}
        ranks = {message.rank for message in usable}
        self._before = [*usable, *(old for old in self._before if old.rank not in ranks)]
        compression.read(round, cargo, arrived, self._expected if self._patient else ())
        return torch.cat([announcement, *(message.announcement for message in usable)])

    def begin(self, round: Round, route: Route, sending: Tensor | None) -> None:
        self._finish_writing()
        super().begin(round, route, sending)
        #: The ends that listen to other ranks in this round.
        self._expected = {(i, j) for j, i in route.incoming.T.tolist() if j >= round.links.n}

    def send_packets_early(
        self, scheduled: Route | None, cargo: Cargo, compression: Compression, number: int
    ) -> None:
        """As `send_early`. Even small packets are worth it, as the links must be slow.

        Long ones are written by a thread, behind the next forward pass. Should their rows be
        edited meanwhile, the round finds that out and writes them again.
        """
        if not (route := self._early.foresee(scheduled)) or self._rejoin.pending:
            return
        keys = self._keys(self._listeners(route, self._synchronizer.present(())))

        def send() -> None:
            packets = compression.draft(cargo, chain(*keys.values()), number)
            self._early.send_bulks(self._bulks(keys, packets))

        if cargo.packet_size(whole=False) < BULKY:
            send()
        else:
            self._writing = self._writer.submit(send)

    def _finish_writing(self) -> None:
        """Wait for that thread, before anything changes the rows, the ends or the links."""
        writing, self._writing = self._writing, None
        if writing is not None:
            writing.result()

    def _listeners(self, route: Route, present: set[int]) -> dict[int, Outgoing]:
        return {rank: out for rank, out in route.outgoing.items() if rank in present}

    def _keys(self, outgoing: dict[int, Outgoing]) -> dict[int, list[Key]]:
        """The ends that send to each rank, in the order of the links that its message states."""
        return {
            rank: self._ends(np.frombuffer(out.links, np.int64).reshape(2, -1))
            for rank, out in outgoing.items()
        }

    def _ends(self, agents: np.ndarray) -> list[Key]:
        """From [2, k], this rank's agents above their partners, as the whole graph numbers them."""
        own, partners = self._partition.own_numbers(torch.from_numpy(agents.copy())).tolist()
        return list(zip(own, partners, strict=True))

    def _bulks(self, keys: dict[int, list[Key]], packets: dict[Key, Packet]) -> dict[int, Tensor]:
        for rank, each in keys.items():
            own, (known, _) = [packets[key] for key in each], self._joined.get(rank, ([], None))
            if len(own) != len(known) or not all(map(is_, own, known)):
                parts = [packet.data for packet in own]
                self._joined[rank] = own, torch.cat(parts) if len(parts) > 1 else parts[0]
        return {rank: self._joined[rank][1] for rank in keys}

    def _payload(self, out: Outgoing, announcement: Tensor, cargo: Cargo, bulk: Tensor) -> Payload:
        head = Head(layout(cargo), out.rows.numel(), links=len(out.links) // 16)
        return pack_body(head, out.agents + out.links, out.rows, announcement, {}), bulk

    def _take_up(
        self,
        round: Round,
        delivery: Delivery,
        sound: Tensor | None,
        cargo: Cargo,
        usable: list[RankMessage],
    ) -> Tensor | None:
        """Only whole copies can be taken up, and of a rare block only what fits in one window."""
        narrow = [name for name in cargo.rare if cargo.window(name, 0).stop == cargo[name].size(1)]
        blocks, donors = {name: cargo[name] for name in cargo.quantised + narrow}, []
        for message in usable:
            recent = (p for p in message.packets if p.round >= delivery.oldest[message.rank])
            if whole := [packet for packet in recent if not (packet.tag or packet.is_void)]:
                rows = {
                    name: torch.stack([p.decode(cargo, name) for p in whole]) for name in blocks
                }
                donors.append(replace(message, blocks=rows))
        return self._replace_rows(round, delivery, sound, blocks, donors)


def _agents(mask: Tensor | None) -> list[int]:
    return [] if mask is None else mask.nonzero()[:, 0].tolist()
