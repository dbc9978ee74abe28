"""One rank's share of the graph."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...graphs.links import Links


class Outgoing(NamedTuple):
    """What goes to one other rank."""

    #: The rows that it hears, sorted, and their agents as a message states them.
    rows: Tensor
    agents: bytes
    #: The links [2, k] that it hears them on, likewise, and how many of those each agent has [n].
    links: bytes
    degree: Tensor


@dataclass(eq=False)
class Route:
    """A graph as one rank sees it."""

    #: The whole graph, and its number of agents.
    edges: Tensor
    total: int
    #: The links into this rank's agents, in its own numbers.
    incoming: Tensor
    #: The other ranks that those links come from.
    sources: set[int]
    outgoing: dict[int, Outgoing]
    #: To how many agents of this rank each one sends [n], itself included.
    degree: Tensor

    @cached_property
    def ranks(self) -> set[int]:
        return self.sources | set(self.outgoing)

    @cached_property
    def out_degree(self) -> Tensor:
        """To how many agents of all ranks each one sends [n], itself included."""
        return sum((out.degree for out in self.outgoing.values()), self.degree)

    @cached_property
    def whole(self) -> Links:
        return Links.of(self.edges, self.total)


class Partition:
    """Each rank holds consecutive agents. Their numbers differ by at most one between ranks.

    In a rank's own numbering its agents come first, and the others follow round the circle, so a
    new link renumbers nothing. Numbers are kept on the CPU, where messages are put together.
    """

    def __init__(self, total: int, rank: int, ranks: int) -> None:
        self.total, self.rank, self.ranks = total, rank, ranks
        self.agents = self.agents_of(rank)

    def agents_of(self, rank: int) -> range:
        return range(rank * self.total // self.ranks, (rank + 1) * self.total // self.ranks)

    def owner(self, agents: Tensor) -> Tensor:
        """The rank of each of these agents."""
        return ((agents + 1) * self.ranks - 1) // self.total

    def own_numbers(self, agents: Tensor) -> Tensor:
        return (agents - self.agents.start) % self.total

    def whole_numbers(self, agents: Tensor) -> Tensor:
        return (agents.long() + self.agents.start) % self.total

    def links_from(self, links: Links, ranks: set[int]) -> Tensor:
        """Which of these links, in this rank's numbers, come from those ranks."""
        owners = self.owner(self.whole_numbers(links.sender))
        return torch.isin(owners, owners.new_tensor(sorted(ranks)))

    def route(self, edges: Tensor, sent: Tensor) -> Route:
        """Split up the links that are listened to, and those that are sent on.

        Both are graphs without self-loops or duplicates.
        """
        n = len(self.agents)
        heard = edges[:, self.own_numbers(edges[1]) < n]
        sources = self.owner(heard[0, self.own_numbers(heard[0]) >= n]).unique().tolist()
        sent = sent[:, self.own_numbers(sent[0]) < n]
        leaves = self.own_numbers(sent[1]) >= n
        inner, outer = sent[:, ~leaves], sent[:, leaves]
        owners = self.owner(outer[1])
        outgoing = {
            rank: self._outgoing(outer[:, owners == rank]) for rank in owners.unique().tolist()
        }
        incoming, degree = self.own_numbers(heard), 1 + self._degree(inner)
        return Route(edges, self.total, incoming, set(sources), outgoing, degree)

    def _outgoing(self, links: Tensor) -> Outgoing:
        agents = links[0].unique()
        stated = agents.numpy().tobytes(), links.numpy().tobytes()
        return Outgoing(self.own_numbers(agents), *stated, self._degree(links))

    def _degree(self, links: Tensor) -> Tensor:
        return torch.bincount(self.own_numbers(links[0]), minlength=len(self.agents))
