"""Push-sum's mass between ranks, whose connection may break with a message on its way."""

import secrets
from typing import NamedTuple

import torch
from torch import Tensor

from ...weights import Round
from .delivery import Delivery
from .messages import RankMessage
from .partition import Partition
from .rows import find


class Accounts:
    """Each message states the running sum of the mass sent, and so makes up for any that was lost.

    The sums are not checkpointed. They carry a random name, and a sum with a new name is taken as
    it stands, so a restart on either side neither repeats nor reverses old shares.
    """

    def __init__(self) -> None:
        self._name = float(secrets.randbits(52))
        self._sent: dict[int, float] = {}
        self._seen: dict[int, tuple[float, float]] = {}
        #: The mass [n] sent to each rank that has not answered since.
        self._unanswered: dict[int, Tensor] = {}

    def give(self, rank: int, mass: Tensor) -> tuple[float, float]:
        """Enter the mass [n] that goes to a rank, and return what its message must state."""
        self._unanswered[rank] = mass
        self._sent[rank] = self._sent.get(rank, 0.0) + _total(mass)
        return self._name, self._sent[rank]

    def settle(self, message: RankMessage) -> None:
        """Scale a message's shares, in place, to all that its sender has given since the last."""
        name, total = message.head.account, message.head.total
        mass = _total(message.announcement[message.rows(), 0])
        known, seen = self._seen.get(message.rank, (None, 0.0))
        seen = seen if known == name else total - mass
        # Nothing is due for a while if the sender took back a share that had arrived after all.
        due = max(total - seen, 0.0)
        message.announcement[:, 0] *= due / mass
        self._seen[message.rank] = name, seen + due

    def refunds(self, delivery: Delivery) -> list[Tensor]:
        """Take back the shares [n] of ranks that went without answering, and so without reading."""
        for rank in delivery.answered:
            self._unanswered.pop(rank, None)
        gone = delivery.broken & set(self._unanswered)
        for rank in gone:
            self._sent[rank] -= _total(self._unanswered[rank])
        return [self._unanswered.pop(rank) for rank in gone]


class Shares(NamedTuple):
    """Every share that has reached this rank in a round: its link, its row and its mass."""

    places: Tensor
    rows: Tensor
    mass: Tensor

    def are_regular(self, up: Tensor) -> bool:
        """Whether each link that is up has exactly one, so that none needs adding to another."""
        return torch.equal(torch.bincount(self.places, minlength=len(up)), up.long())


def gather_shares(
    partition: Partition,
    round: Round,
    mass: Tensor,
    messages: tuple[list[RankMessage], list[RankMessage]],
    refunds: list[Tensor],
    open_links: Tensor | None,
) -> Shares:
    """Assign the shares of this rank's `mass` [n], of the usable messages and of the others.

    One that its own link cannot take goes to the receiver's self-loop. If its row is of no use,
    the receiver's own stands in, so that the mass is kept and nobody is dragged back.

    Args:
        open_links: The links that can take a share; None for all.
    """
    links, (usable, others) = round.links, messages
    takes = torch.ones_like(links.keys, dtype=torch.bool) if open_links is None else open_links
    places = ((links.sender < links.n) & takes).nonzero()[:, 0]
    rows = links.sender[places].long()
    shares, start = [(places, rows, mass[rows])], links.n
    for message in usable:
        senders, receivers = partition.own_numbers(torch.from_numpy(message.links)).to(mass.device)
        places, known = find(links.keys, receivers * links.size + senders)
        rows = message.rows()
        places = places.where(known & takes[places], links.loops[receivers])
        shares.append((places, start + rows, message.announcement[rows, 0]))
        start += len(message.agents)
    for message in others:
        receivers = partition.own_numbers(torch.from_numpy(message.links[1])).to(mass.device)
        shares.append((links.loops[receivers], receivers, message.announcement[message.rows(), 0]))
    everyone = torch.arange(links.n, device=mass.device)
    shares += [(links.loops, everyone, refund) for refund in refunds]
    return Shares(*(torch.cat(column) for column in zip(*shares, strict=True)))


def _total(mass: Tensor) -> float:
    return mass.cpu().sum(dtype=torch.float64).item()
