"""What a weight rule is, and what it sees of a round."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..checkpoint import Described
from ..graphs.links import Links
from ..graphs.matrix import Matrix, product
from .blocks import Block, Blocks


class WeightRule(Described):
    """A rule overrides `weigh`, and the other methods as it needs them.

    The object holds settings only. What a rule learns goes in `Round.agent_state` and
    `Round.link_state`, which are checkpointed and follow a graph that grows.
    """

    #: Whether `step` must be given `losses`.
    needs_losses = False
    #: Whether every link must be up in both directions or in neither.
    needs_undirected = False
    #: Whether the first column announced is a mass, which no lost or late message may lose.
    conserves_mass = False
    #: Whether a sender is taken not to know which of its links are down.
    sends_blind = False
    #: Whether neighbours may lie, so that nothing they send can be taken at its word.
    screens = False

    def announce(self, round: "Round") -> Tensor | None:
        """What each agent tells its neighbours, as [n] or [n, k]. It travels with the duals."""
        return None

    def weigh(self, round: "Round", heard: Tensor) -> Tensor:
        """One weight a link: zero where it is down, and summing to one for each receiver.

        `heard` holds the announcements; `round.incoming(heard)` has them link by link.
        """
        raise NotImplementedError

    def gain(self, round: "Round") -> Tensor | None:
        """The share [n] of each agent's own gradient that enters its dual. None means all."""
        return None

    # The rest is for the library's own rules.

    @property
    def is_symmetric(self) -> bool:
        """Whether `symmetric` gives what `exact=True` needs."""
        return type(self).symmetric is not WeightRule.symmetric

    def check_whole_graph(self, edge_index: Tensor | None, n: int) -> None:
        """Raise unless the rule suits the whole graph. A schedule may not tell its links."""

    def weigh_block(self, round: "Round", block: Block, weights: Tensor) -> Tensor:
        """The weights for one block of `round.received`, given those of `weigh`."""
        return weights

    def shown(self, round: "Round", heard: Tensor, weights: Tensor) -> Tensor:
        """What `mixing_matrix` shows, given the weights of `weigh`."""
        return weights

    def symmetric(self, round: "Round", heard: Tensor) -> Tensor:
        """For `exact=True`: weights, at most those of `weigh`, that are the same both ways."""
        raise NotImplementedError

    def mass(self, round: "Round") -> Tensor | None:
        """What [n] each agent's sums are stored divided by, after `weigh`. None means one."""
        return None

    def stepped(self, round: "Round", block: Block, length: Callable[[], Tensor]) -> None:
        """Hear that each agent has added a step of this length [n] to its row of a block."""

    def see_iterates(self, round: "Round", x: Blocks) -> None:
        """See the new iterates, named like `round.flat`. The step is complete, so this may warn."""

    def for_own_judge(self) -> "WeightRule | None":
        """If the rule judges agents: its twin for a caller that has better evidence than gradients.

        That caller writes its verdicts to `agent_state("trust")` before the announcement.
        """
        return None

    def migrate(self, learned: dict[str, Tensor], version: int) -> None:
        """Bring the agents' state from an older checkpoint format up to date, in place."""


@dataclass
class Round:
    """One round, as the agents of this process see it. Links include the self-loops."""

    links: Links
    #: Which links are up; None if all are.
    up: Tensor | None
    #: Each agent's loss [n], if the caller gave it.
    losses: Tensor | None
    #: Each agent's gradient: one [n, width] tensor for each parameter group.
    flat: Blocks
    #: Which agents have data this round; None if all do. The others' gradients and losses are 0.
    active: Tensor | None
    #: The float type of weights.
    dtype: torch.dtype

    # The rest is for the library's own rules and for the network.
    per_agent: dict[str, Tensor]
    per_link: dict[str, Tensor]
    #: The columns of each named part of a tensor in `flat`, if it has parts.
    parts: dict[Block, dict[str, slice]]
    #: How many rounds had run before this one.
    number: int
    #: The graph's number for the first agent of this process.
    first: int
    #: What a rule carries from one of its methods to the next.
    memo: dict[str, Any] = field(init=False, default_factory=dict)
    #: Links heard and sent on, once `fix_degrees` has said so.
    degrees: tuple[Tensor, Tensor] | None = field(init=False, default=None)

    # The delivery assigns these three. All else changes only through the methods below.
    #: The blocks that arrived, this process's own rows first.
    received: Mapping[Block, Tensor] = field(init=False, default_factory=dict)
    #: For each link, the row of a delivered tensor that came over it.
    source: Tensor = field(init=False)
    #: Links whose two ends may not have used each other's rows of one round; None if all did.
    unpaired: Tensor | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        self.source = self.links.sender

    def keep_links(self, kept: Tensor) -> None:
        """Take down all other links."""
        self.up = kept if self.up is None else self.up & kept

    def keep_agents(self, kept: Tensor) -> None:
        """Take all other agents for agents without data."""
        self.active = kept if self.active is None else self.active & kept
        self.flat = {block: rows.where(kept.unsqueeze(1), 0) for block, rows in self.flat.items()}
        self.losses = None if self.losses is None else self.losses.where(kept, 0)
        vars(self).pop("squares", None)

    def fix_degrees(self, sent: Tensor) -> None:
        """Say on how many links [n] each agent sends. Links that go down later change no degree."""
        self.degrees = self.in_degree(), sent

    @property
    def sender(self) -> Tensor:
        """The agent that each link comes from, by its number in the whole graph."""
        return (self.links.sender.long() + self.first) % self.links.size

    @property
    def receiver(self) -> Tensor:
        """The agent that each link goes to, likewise."""
        return self.links.receiver.long() + self.first

    @cached_property
    def gradients(self) -> dict[str, Tensor]:
        """Each agent's gradient, in named parts of shape [n, width]: one for each parameter."""
        return {
            part: rows[:, columns]
            for block, rows in self.flat.items()
            for part, columns in self.parts.get(block, {str(block): slice(None)}).items()
        }

    @cached_property
    def squares(self) -> Blocks:
        """The squared norms [n] of each tensor in `flat`."""
        return {block: squares(rows).to(self.dtype) for block, rows in self.flat.items()}

    def agent_state(self, name: str, *shape: int, fill: float = 0.0) -> Tensor:
        """A lasting [n, *shape] tensor, to update in place."""
        if name not in self.per_agent:
            self.per_agent[name] = self.links.keys.new_full(
                (self.links.n, *shape), fill, dtype=self.dtype
            )
        return self.per_agent[name]

    def link_state(self, name: str, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        """A lasting [links, *shape] tensor, to update in place. A new link starts at zero."""
        if name not in self.per_link:
            self.per_link[name] = self.links.keys.new_zeros(
                (len(self.links), *shape), dtype=dtype or self.dtype
            )
        return self.per_link[name]

    def incoming(self, heard: Tensor) -> Tensor:
        """What came over each link; zero where it is down."""
        values = heard.index_select(0, self.source)
        if self.up is None:
            return values
        return values.mul_(self.up.view(-1, *[1] * (values.dim() - 1)))

    def normalise(self, scores: Tensor) -> Tensor:
        """Weights in proportion to non-negative per-link scores, over the links that are up."""
        scores = scores if self.up is None else scores * self.up
        return scores / self.links.spread(self.links.reduce(scores, "sum"))

    def softmax(self, logs: Tensor) -> Tensor:
        """Weights in proportion to exp(logs), over the links that are up."""
        logs = logs if self.up is None else logs.where(self.up, -torch.inf)
        return self.links.softmax(logs, self.dtype)

    def cached(self, name: str, compute: Callable[[], Tensor]) -> Tensor:
        """A result that depends on the links alone: computed once for rounds with all links up."""
        if self.up is not None or self.degrees is not None:
            return compute()
        cache, key = self.links.cache, (name, self.dtype)
        if key not in cache:
            cache[key] = compute()
        return cache[key]

    def neighbours(self) -> Tensor:
        """One on each link that is up, and zero on the self-loops. Do not write to the result."""
        links = self.links
        if ("neighbours", self.dtype) not in links.cache:
            links.cache["neighbours", self.dtype] = (links.sender != links.receiver).to(self.dtype)
        every = links.cache["neighbours", self.dtype]
        return every if self.up is None else every * self.up

    def in_degree(self) -> Tensor:
        """How many agents each one expects to hear, itself included. Do not write to the result."""
        if self.degrees is not None:
            return self.degrees[0]
        if self.up is None:
            return self.cached("degree", lambda: self.links.offsets.diff().to(self.dtype))
        return self.links.reduce(self.up.to(self.dtype), "sum")

    def out_degree(self) -> Tensor:
        """How many agents each one sends to, itself included."""
        if self.degrees is not None:
            return self.degrees[1]
        senders = self.links.sender if self.up is None else self.links.sender[self.up]
        return torch.bincount(senders, minlength=self.links.n).to(self.dtype)

    def matrix(self, weights: Tensor) -> Matrix:
        """Per-link weights as the matrix that multiplies a delivered tensor."""
        return Matrix(self.links.offsets, self.links.receiver, self.source, weights)

    def mix(self, weights: Tensor, heard: Tensor, into: Tensor | None = None) -> Tensor:
        """Each agent's weighted sum of the rows it heard, added to `into` if that is given."""
        rows = heard if heard.dim() == 2 else heard.reshape(heard.size(0), -1)
        sums = product(rows, self.matrix(weights))
        sums = sums if heard.dim() == 2 else sums.view(-1, *heard.shape[1:])
        return sums if into is None else into.add_(sums)


def squares(rows: Tensor) -> Tensor:
    """The squared norm of each row."""
    if rows.size(1) == 1:
        return (rows * rows).view(-1)
    norms = torch.linalg.vector_norm(rows, dim=1)
    return norms.mul_(norms)
