"""One end of a link, and how it keeps the same reference as the other.

An end that has both packets of an exchange cannot know that the other has them too. It goes on as
if it had, but keeps the confirmed reference and the *pair* of packets apart until it hears. Each
packet names its reference by a tag, which is made of the checksums of the last pair, so no packet
is ever read against another reference than it was written for.

| The partner's packet is | Since | This end |
|---|---|---|
| on this end's pair | both have it | adds the pair to the reference |
| the one in that pair | the partner is still waiting | waits too |
| a new one, on the confirmed reference | this end's packet was lost | drops the pair |
| on a pair that this end lacks | the partner's packet was lost | cannot read it |
| on anything else, or void | a restart, or another checkpoint | starts from a whole copy |
"""

from dataclasses import dataclass, field
from typing import Any

import torch

from ...weights.blocks import Block, Blocks
from .packets import Cargo, Packet

#: After so many packets without a confirmed pair the reference is too far off to be of use.
PATIENCE = 16


@dataclass
class End:
    #: The reference that both ends are known to hold, and its tag. Empty and zero if none.
    reference: Blocks = field(default_factory=dict)
    confirmed: int = 0
    #: This end's packet and the partner's, of the last exchange in which it had both.
    pair: tuple[Packet, Packet] | None = None
    #: The packet that awaits its answer. While the partner is late it is sent again, since a new
    #: one each round would leave the two ends with different pairs.
    packet: Packet | None = None
    #: The packets written since a pair was confirmed, and the rounds since the link was used.
    unconfirmed: int = 0
    idle: int = 0
    #: The reference with the pair added, from `write` until the round ends; `hear` may want it.
    advanced: Blocks | None = None

    @property
    def tag(self) -> int:
        """That of the reference which this end writes against."""
        if self.pair is None:
            return self.confirmed
        low, high = sorted(packet.checksum for packet in self.pair)
        return high << 32 | low or 1

    def write(self, cargo: Cargo, agent: int, round: int) -> Packet:
        """The packet that awaits its answer, or else a new one, which binds this end to nothing."""
        if self.packet is not None:
            return self.packet
        self.advanced = self._advanced(cargo)
        return Packet.of(cargo, agent, self.advanced, round, self.tag, self.confirmed)

    def hear(self, theirs: Packet, cargo: Cargo, repeated: bool) -> bool:
        """Take in the partner's packet, and return whether it is written against `reference`.

        Args:
            repeated: Whether it has been heard before and has not come again. Such a packet makes
                no pair, or a fast end would always be two packets ahead when a slow one looks.
        """
        own, named = self.packet, (theirs.tag, theirs.confirmed)
        if theirs.is_void:
            self.restart()
            return False
        if self.pair is not None:
            if theirs.checksum == self.pair[1].checksum:
                return True
            if self.tag in named:
                self.reference, self.confirmed = self._advanced(cargo), self.tag
                self.unconfirmed = 0
            else:
                own = self.packet = None
            self.pair = self.advanced = None
        if self.confirmed not in named and self.confirmed:
            self.restart()
        elif own is not None and own.checksum in divmod(theirs.tag, 2**32):
            self.packet = None  # Only a new one tells the partner to drop its pair.
        elif own is not None and own.tag == theirs.tag and not repeated:
            self.pair, self.packet, self.advanced = (own, theirs), None, None
        return theirs.tag == self.confirmed

    def restart(self) -> None:
        """Give up the reference. The next packet is a whole copy, which makes the partner do so."""
        self.reference, self.confirmed = {}, 0
        self.pair = self.packet = self.advanced = None

    def state_dict(self) -> dict[str, Any]:
        pair = None if self.pair is None else [packet.data for packet in self.pair]
        reference = [(*block, row) for block, row in self.reference.items()]
        return {
            **vars(self),
            "reference": reference,
            "pair": pair,
            "packet": None,
            "advanced": None,
        }

    @classmethod
    def from_state_dict(cls, saved: dict[str, Any]) -> "End":
        pair = saved["pair"] and tuple(Packet(data.cpu()) for data in saved["pair"])
        reference = {Block(*block): row for *block, row in saved["reference"]}
        return cls(**{**saved, "reference": reference, "pair": pair})

    def _advanced(self, cargo: Cargo) -> Blocks:
        """r + (q_i + q_j) / 2 for the pair, which gives the same bits at both ends."""
        if self.advanced is not None:
            return self.advanced
        rows = {name: row.to(cargo[name].device) for name, row in self.reference.items()}
        if self.pair is None:
            return rows
        for name in cargo.quantised:
            total = self.pair[0].decode(cargo, name, onto=self.pair[1].decode(cargo, name))
            if name in rows:
                rows[name] = torch.add(rows[name], total, alpha=0.5, out=total)
            else:
                rows[name] = total.mul_(0.5)
        return rows
