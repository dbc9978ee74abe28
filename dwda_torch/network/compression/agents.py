"""The ends of links that the agents of one process hold, through a round: write, read, mix."""

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ...weights import Round
from ...weights.blocks import Block
from .end import PATIENCE, End
from .packets import Cargo, Packet

#: An agent of this process and its partner, numbered as in `Links`.
Key = tuple[int, int]
# A link that has been unused for so many rounds gives its memory back.
_IDLE = 256


class Compression:
    """Each end sees only its own agent's rows and the packets that reach it.

    Attributes:
        bytes_sent: The size of the packets that went out in the last round.
    """

    def __init__(self, bits: int) -> None:
        self.bits, self.bytes_sent = bits, 0
        self.ends: dict[Key, End] = {}
        self._layout, self._warned = "", False
        #: This round's own packets.
        self._packets: dict[Key, Packet] = {}
        #: The link of each packet that could be read, and for each block a row for each of those.
        self._heard: list[tuple[int, Packet]] = []
        self._pulls: dict[Block, list[Tensor]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_heard": [], "_pulls": {}}

    def draft(
        self, cargo: Cargo, keys: Iterable[Key], number: int, mute: Collection[int]
    ) -> dict[Key, Packet]:
        """These ends' packets for a round. They bind no end, so they can be written before it.

        Args:
            mute: The agents whose rows are of no use.
        """
        if self._layout != cargo.describe():
            self._layout, self.ends = cargo.describe(), {}
        packets = {}
        for key in keys:
            end = self.ends.get(key) or End()
            void = key[0] in mute
            packets[key] = Packet.void(number) if void else end.write(cargo, key[0], number)
        return packets

    def write(
        self, round: Round, cargo: Cargo, abroad: Mapping[Key, Packet], mute: Collection[int] = ()
    ) -> None:
        """Begin a round, with a packet for each end that sends or listens in it.

        Args:
            abroad: The drafts that go to other processes.
        """
        listening = _listening(round).values()
        sending = {*abroad, *((j, i) for i, j in listening if j < round.links.n)}
        at_home = {*listening, *sending} - abroad.keys()
        self._packets = {**self.draft(cargo, at_home, round.number, mute), **abroad}
        for key, packet in self._packets.items():
            end = self.ends.setdefault(key, End())
            if packet is not end.packet:
                # One that stays at home serves the agent's own pull, and can be in no pair.
                end.packet = packet if key in sending else None
                end.unconfirmed += not packet.is_void
        self.bytes_sent = sum(self._packets[key].data.size(0) for key in sending)

    def read(
        self,
        round: Round,
        cargo: Cargo,
        arrived: dict[Key, tuple[Packet, bool]],
        late: Collection[Key] = (),
    ) -> None:
        """Let the ends hear their partners. A link whose packet cannot be read goes down.

        Args:
            arrived: The packets from other processes, and whether each has been heard before.
            late: The ends whose partner's packet may be late, rather than lost.
        """
        heard, lost = [], []
        for place, key in _listening(round).items():
            # Another round's message may have the partner's row, but for another link.
            theirs, repeated = arrived.get(key) or (self._packets.get(key[::-1]), False)
            mute = self._packets[key].is_void
            if theirs and not mute and self.ends[key].hear(theirs, cargo, repeated):
                heard.append((place, key, theirs))
            else:
                lost.append(place)
        if lost:
            round.fix_degrees(round.out_degree())  # As they were announced.
            every = torch.ones_like(round.links.keys, dtype=torch.bool)
            round.keep_links(every.index_fill_(0, round.links.keys.new_tensor(lost), False))
        pulls = {
            name: [self._pull(cargo, name, key, theirs) for _, key, theirs in heard]
            for name in cargo.quantised
        }
        self._age(round, late)
        for packet in self._packets.values():
            packet.negated = {}
        self._packets = {}
        self._heard, self._pulls = [(place, theirs) for place, _, theirs in heard], pulls

    def mix(
        self,
        round: Round,
        name: Block,
        weights: Tensor,
        discount: float,
        product: Callable[..., Tensor],
    ) -> Tensor:
        """discount * (y + P (q_j - q_i)), or for a rare block discount * P y in its window.

        The block may be overwritten.
        """
        cargo = round.received
        assert isinstance(cargo, Cargo)
        own, places = cargo[name], [place for place, _ in self._heard]
        if name not in cargo.rare:
            weights = discount * weights.index_fill(0, round.links.loops, 1)
            return _mixed(round, own, places, self._pulls.pop(name), weights, product)
        # A late packet has the window of its own round.
        windows = {cargo.window(name, packet.round).start: packet for _, packet in self._heard}
        for window in (cargo.window(name, packet.round) for packet in windows.values()):
            heard = {k: p for k, p in self._heard if cargo.window(name, p.round) == window}
            rows = [packet.decode(cargo, name) for packet in heard.values()]
            mine = own[:, window].contiguous()
            own[:, window] = _mixed(round, mine, list(heard), rows, weights, product)
        return own if discount == 1 else own.mul_(discount)

    def silence(self, agents: Collection[int]) -> None:
        """Between `write` and `read`: these agents' rows have turned out to be of no use."""
        for key, packet in self._packets.items():
            if key[0] in agents:
                self._packets[key] = Packet.void(packet.round)

    def fall_back(self, cargo: Cargo, agents: Collection[int]) -> None:
        """Replace these agents' rows by a reference, which is a recent mean with a partner."""
        for (agent, _), end in self.ends.items():
            if agent in agents:
                for name, row in end.reference.items():
                    cargo[name][agent] = row

    def state_dict(self) -> dict[str, Any]:
        ends = [(*key, end.state_dict()) for key, end in self.ends.items()]
        return {"layout": self._layout, "ends": ends}

    def loaded(self, saved: dict[str, Any] | None) -> "Compression":
        """A twin with a saved state, which it keeps; without one, links start from whole copies."""
        twin = Compression(self.bits)
        if saved is not None:
            twin._layout = saved["layout"]
            twin.ends = {(i, j): End.from_state_dict(end) for i, j, end in saved["ends"]}
        return twin

    def _pull(self, cargo: Cargo, name: Block, key: Key, theirs: Packet) -> Tensor:
        """How far the partner's row is from the agent's own."""
        own = self._packets[key]
        if own.negated and own.tag == theirs.tag:
            # Both ends then move by the same amount, and their rounding errors mostly cancel.
            return theirs.decode(cargo, name, onto=own.negated[name])
        pull, origin = theirs.decode(cargo, name), self.ends[key].reference.get(name)
        return pull.sub_(cargo.ahead(name, key[0], origin, slice(None)))

    def _age(self, round: Round, late: Collection[Key]) -> None:
        for key, end in list(self.ends.items()):
            end.idle = 0 if key in self._packets else end.idle + 1
            if end.idle > _IDLE:
                del self.ends[key]
            elif key in self._packets:
                end.advanced = None
                if key not in late:
                    end.packet = None
                if self._packets[key].is_void or (end.confirmed and end.unconfirmed >= PATIENCE):
                    end.restart()
                if end.unconfirmed > 4 * PATIENCE and not self._warned:
                    self._warn(round.first + key[0])

    def _warn(self, agent: int) -> None:
        self._warned = True
        warnings.warn(
            f"Agent {agent} keeps sending a partner 8 bits a parameter, not {self.bits}: the two "
            "do not hear each other in the same round. Use links that are up both ways, such as "
            "those of graphs.OnePartner, and give a schedule to Peers rather than to each step; "
            "this is reported once",
            RuntimeWarning,
            stacklevel=2,
        )


def _listening(round: Round) -> dict[int, Key]:
    """The receiving end of each link between two agents that is up, by the link's place."""
    links = round.links
    between = links.sender != links.receiver
    places = (between if round.up is None else between & round.up).nonzero()[:, 0]
    keys = zip(links.receiver[places].tolist(), links.sender[places].tolist(), strict=True)
    return dict(zip(places.tolist(), keys, strict=True))


def _mixed(
    round: Round,
    own: Tensor,
    places: list[int],
    rows: list[Tensor],
    weights: Tensor,
    product: Callable[..., Tensor],
) -> Tensor:
    """The product in which these links bring these rows, and all others the receiver's own."""
    links = round.links
    source = links.receiver.clone()
    source[places] = torch.arange(links.n, links.n + len(rows)).to(source)
    matrix = round.matrix(weights)._replace(senders=source)
    if links.n == 1:
        return product((own, *(row.unsqueeze(0) for row in rows)), matrix, own)
    return product((own, torch.stack(rows)) if rows else own, matrix, None)
