"""Forged messages, the published defences against them, and a network that carries both.

The graph is regular, so that the rows an agent receives are a table [n, degree + 1, width]. Rows
are duals. With a constant step they are the iterates, up to their sign and the shared start.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dwda_torch.graphs.links import Links
from dwda_torch.network import Block, Blocks, Network, NetworkFactory
from dwda_torch.weights import Round, WeightRule
from dwda_torch.weights.gaps import SKETCH, draw_bins


class View(NamedTuple):
    """What forgers know: everything."""

    #: Every agent's true row [n, width].
    rows: Tensor
    #: Whom each agent hears [n, degree + 1], itself included.
    senders: Tensor
    #: Which agents forge [n].
    forging: Tensor
    #: The honest agents' mean row in the round before.
    before: Tensor
    #: The shared start [width]: an iterate is this minus its row.
    start: Tensor

    @property
    def honest(self) -> Tensor:
        return self.rows[~self.forging]

    @property
    def spread(self) -> Tensor:
        """The median distance of an honest row from their mean."""
        return (self.honest - self.honest.mean(0)).norm(dim=1).median()


#: Gives the row [width] that all forgers send, or one [n, width] for each receiver.
Forgery = Callable[[View], Tensor]
#: Takes own rows [n, width], the neighbours' [n, degree, width] and how many [n] of those forge.
Defence = Callable[[Tensor, Tensor, Tensor], Tensor]


def sign_flip(view: View) -> Tensor:
    """Minus the honest agents' mean iterate."""
    return 2 * view.start - view.honest.mean(0)


def retreat(view: View) -> Tensor:
    """The honest agents' way from the start, backwards. At first that lies among them."""
    return -view.honest.mean(0)


def gaussian(view: View) -> Tensor:
    return 10 * torch.randn_like(view.rows[0])


def dissensus(view: View) -> Tensor:
    """Cancel the pull of each receiver's honest neighbours (He, Karimireddy and Jaggi)."""
    forged = view.forging[view.senders]
    pull = ((view.rows[view.senders] - view.rows.unsqueeze(1)) * ~forged.unsqueeze(2)).sum(1)
    return view.rows - pull / forged.sum(1, keepdim=True).clamp_min(1)


def alie(view: View) -> Tensor:
    """A Little Is Enough (Baruch et al.): one standard deviation off in every coordinate."""
    return view.honest.mean(0) + view.honest.std(0)


def ipm(view: View) -> Tensor:
    """Inner product manipulation (Xie et al.): ten times the honest agents' step, backwards."""
    mean = view.honest.mean(0)
    return mean - 10 * (mean - view.before)


def mimic(view: View) -> Tensor:
    """Repeat one honest agent, so that its data count many times (Karimireddy et al.)."""
    return view.honest[0]


def push(direction: Callable[[], Tensor], size: float) -> Forgery:
    """Stay `size` times the honest spread from the honest mean, in the given direction."""

    def forge(view: View) -> Tensor:
        unit = torch.nn.functional.normalize(direction(), dim=0)
        return view.honest.mean(0) + size * view.spread * unit

    return forge


def unseen(direction: Tensor) -> Tensor:
    """The part of a direction that the sketch of `Screen(seed=0)` maps to zero."""
    bins = draw_bins(len(direction), 0, direction.device).long()
    places, signs = bins % SKETCH, 1 - 2 * (bins // SKETCH)
    means = places.bincount(signs * direction) / places.bincount()
    return direction - signs * means[places]


def clipped_gossip(own: Tensor, others: Tensor, forgers: Tensor) -> Tensor:
    """He, Karimireddy and Jaggi: gossip with each gap clipped to an adaptive radius."""
    gaps, degree = others - own.unsqueeze(1), others.size(1)
    lengths = gaps.norm(dim=2)
    nearest = torch.arange(degree) < (degree - forgers).unsqueeze(1)
    radius = ((lengths.sort(1).values.square() * nearest).sum(1) / (degree + 1)).sqrt()
    radius = radius.where(forgers > 0, torch.inf).unsqueeze(1)
    shares = (radius / lengths).nan_to_num(1).clamp_max(1) / (degree + 1)
    return own + (shares.unsqueeze(1) @ gaps).squeeze(1)


def ios(own: Tensor, others: Tensor, forgers: Tensor) -> Tensor:
    """Wu, Chen and Ling: for each forger, drop the row farthest from the mean of the rest."""
    kept = torch.ones(others.shape[:2])

    def mean() -> Tensor:
        return (own + (kept.unsqueeze(1) @ others).squeeze(1)) / (1 + kept.sum(1, keepdim=True))

    for dropped in range(int(forgers.max())):
        distances = (others - mean().unsqueeze(1)).norm(dim=2).where(kept > 0, -1)
        agents = (forgers > dropped).nonzero()[:, 0]
        kept[agents, distances.argmax(1)[agents]] = 0
    return mean()


def trimmed_mean(own: Tensor, others: Tensor, forgers: Tensor) -> Tensor:
    """In each coordinate, drop one of the largest and one of the smallest for each forger."""
    ranked, degree = list(others.unbind(1)), others.size(1)
    for sweep in range(degree):  # On so few values, torch.sort is far slower.
        for k in range(sweep % 2, degree - 1, 2):
            low, high = ranked[k : k + 2]
            ranked[k : k + 2] = low.minimum(high), low.maximum(high)
    ranks, cut = torch.arange(degree), forgers.unsqueeze(1)
    kept = ((ranks >= cut) & (ranks < degree - cut)).to(own.dtype)
    total = own + (kept.unsqueeze(1) @ torch.stack(ranked, 1)).squeeze(1)
    return total / (1 + kept.sum(1, keepdim=True))


DUAL = Block("dual", 0)


@dataclass
class Forged(NetworkFactory):
    """A regular graph to give to `DWDA`. A `defence` takes the place of the rule's weights."""

    edges: Tensor
    forging: Tensor
    start: Tensor
    forgery: Forgery
    defence: Defence | None = None

    def network(self, rule: WeightRule, device: torch.device, dtype: torch.dtype) -> Network:
        return _ForgedNetwork(self, rule, dtype)


class _ForgedNetwork(Network):
    def __init__(self, graph: Forged, rule: WeightRule, dtype: torch.dtype) -> None:
        super().__init__(Links.of(graph.edges, len(graph.forging)), rule, dtype)
        self._graph, self._before = graph, torch.zeros(())
        self._senders = self.links.sender.view(self.n, -1).long()
        self._others = self._senders != torch.arange(self.n).unsqueeze(1)
        self._forged = graph.forging[self._senders] & self._others & ~graph.forging.unsqueeze(1)

    def _deliver(self, round: Round, note: Tensor, blocks: Blocks) -> tuple[Tensor, Any]:
        """Row n + i is what the forgers tell agent i. They announce the least degree."""
        graph, rows = self._graph, blocks[DUAL]
        view = View(rows, self._senders, graph.forging, self._before, graph.start)
        lies, self._before = graph.forgery(view).expand_as(rows), view.honest.mean(0)
        round.source = (self.n + self.links.receiver).where(self._forged.view(-1), round.source)
        return torch.cat([note, torch.ones_like(note)]), {DUAL: torch.cat([rows, lies])}

    def mix(
        self, round: Round, name: Block, discount: float = 1.0, recycle: bool = False
    ) -> Tensor:
        if self._graph.defence is None:
            return super().mix(round, name, discount, recycle)
        rows, sources = round.received[name], round.source[self._others.view(-1)]
        others = rows.index_select(0, sources).view(self.n, -1, rows.size(1))
        return self._graph.defence(rows[: self.n], others, self._forged.sum(1))
