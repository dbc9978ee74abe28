"""A rank's part of a round under `bits`: a packet for each link takes the place of the rows."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...network.compression import Cargo, Compression, Key, Packet
from ...weights import Round
from ..transport.frames import SLACK
from .delivery import Delivery
from .exchange import Exchange
from .messages import BULKY, RankMessage
from .packer import Packer
from .partition import Outgoing, Partition


class PacketWriter(Packer):
    """A rank's bulk is the packets of its links, end to end.

    Args:
        number: That of the round.
        rejoining: Whether all of this rank's rows are out of date.
    """

    blocks: Cargo

    def __init__(
        self, cargo: Cargo, ends: Compression, partition: Partition, number: int, rejoining: bool
    ) -> None:
        super().__init__(cargo)
        self.compression, self._partition, self._number = ends, partition, number
        self._rejoining, self.is_slow = rejoining, cargo.packet_size(whole=False) >= BULKY
        #: The packets in each bulk.
        self.packets: dict[bytes, dict[Key, Packet]] = {}

    def mute(self) -> list[int]:
        """The agents whose rows are of no use."""
        if self._rejoining:
            return list(range(len(self._partition.agents)))
        return [] if self.sound is None else _agents(~self.sound)

    def bulk(self, out: Outgoing) -> Tensor:
        if out.links not in self._bulks:
            keys = _keys(self._partition, np.frombuffer(out.links, np.int64).reshape(2, -1))
            packets = self.compression.draft(self.blocks, keys, self._number, self.mute())
            self.packets[out.links] = packets
            self._bulks[out.links] = torch.cat([packet.data for packet in packets.values()])
        return self._bulks[out.links]


class PacketExchange(Exchange):
    """An agent whose rows are of no use sends void packets, which ask for whole copies."""

    # That takes two meetings with the same partner.
    REJOIN_ROUNDS = 4 * SLACK
    SPEAKS_WHILE_REJOINING = True

    def deliver(self, round: Round, announcement: Tensor, packer: Packer) -> tuple[Tensor, Cargo]:
        """The rows stay as they are: the ends of the links keep what has arrived."""
        assert isinstance(packer, PacketWriter)
        cargo, compression = packer.blocks, packer.compression
        payloads = self._payloads(announcement, packer)
        sent = (packer.packets[out.links] for out in self._outgoing.values())
        abroad = {key: packet for packets in sent for key, packet in packets.items()}
        compression.write(round, cargo, abroad, packer.mute())
        delivery, usable, _ = self._trade(payloads, announcement, cargo)

        if delivery.missed or packer.mute():
            lost = self._take_up(round, delivery, packer, usable)
            if lost is None and packer.sound is not None:  # A whole copy takes some rounds to come.
                compression.fall_back(cargo, _agents(~packer.sound))
            compression.silence(range(round.links.n) if self.rejoining else _agents(lost))
        self._link(round, delivery, usable)
        arrived = {
            key: (packet, message.uses > 1)
            for message in usable
            for key, packet in zip(
                _keys(self._partition, message.links[::-1]), message.packets, strict=True
            )
        }
        # Without max_wait, messages are late if a rank is out of phase with a schedule of graphs.
        late = self._patience.max_wait is not None or any(m.round < delivery.round for m in usable)
        awaited = self._route.incoming.T.tolist() if late else []
        compression.read(round, cargo, arrived, {(i, j) for j, i in awaited if j >= round.links.n})
        return torch.cat([announcement, *(message.announcement for message in usable)]), cargo

    def _take_up(
        self, round: Round, delivery: Delivery, packer: PacketWriter, usable: list[RankMessage]
    ) -> Tensor | None:
        """Only whole copies can be taken up, and of a rare block only what fits in one window."""
        cargo = packer.blocks
        narrow = [name for name in cargo.rare if cargo.window(name, 0).stop == cargo[name].size(1)]
        blocks, donors = {name: cargo[name] for name in cargo.quantised + narrow}, []
        for message in usable:
            recent = (p for p in message.packets if p.round >= delivery.oldest[message.rank])
            if whole := [packet for packet in recent if not (packet.tag or packet.is_void)]:
                rows = {
                    name: torch.stack([p.decode(cargo, name) for p in whole]) for name in blocks
                }
                donors.append(replace(message, blocks=rows))
        return self._replace_rows(round, delivery, packer.sound, blocks, donors)


def _keys(partition: Partition, agents: np.ndarray) -> list[Key]:
    """From [2, k], this rank's agents above their partners, as the whole graph numbers them."""
    own, partners = partition.own_numbers(torch.from_numpy(agents.copy())).tolist()
    return list(zip(own, partners, strict=True))


def _agents(mask: Tensor | None) -> list[int]:
    return [] if mask is None else mask.nonzero()[:, 0].tolist()
