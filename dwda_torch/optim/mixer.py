"""A parameter group's end of a round: its blocks by name, and push-sum's units."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..network import Network
from ..network.integrals import Integrals
from ..weights import Round
from ..weights.blocks import Blocks, Quantity
from .flat import Flat


class Term(NamedTuple):
    """factor * scale * rows, not yet multiplied out, which saves passes over memory."""

    rows: Tensor
    #: One for each agent [n, 1], each column or each entry; None means one.
    scale: Tensor | None
    factor: float


def times(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    """The product of two scales."""
    return b if a is None else a if b is None else a * b


def sent(flat: Flat, others: dict[Quantity, Tensor]) -> Blocks:
    """The blocks that a group sends: its dual, a centre that is not shared, and `others`."""
    rows: dict[Quantity, Tensor] = {"dual": flat.rows["dual"], **others}
    if "centre" in flat.rows and flat.rows["centre"].size(0) == flat.n:
        rows["centre"] = flat.rows["centre"]
    return {flat.block(quantity): values for quantity, values in rows.items()}


class Mixer:
    """Made once the round's messages have arrived."""

    def __init__(
        self, network: Network, round: Round, flat: Flat, integrals: Integrals | None
    ) -> None:
        self._network, self._round, self._flat, self._integrals = network, round, flat, integrals
        mass = network.rule.mass(round)
        self._per_mass = None if mass is None else mass.reciprocal().unsqueeze(1)
        #: More than one for a process that catches up with its neighbours.
        self.rounds = network.rounds - round.number
        self.compressed = network.compression is not None
        #: Whether no agent has ever had a neighbour.
        self.alone = len(round.links) == round.links.n

    def squares(self) -> Tensor:
        """The squared norm [n, 1] of each agent's gradient."""
        return self._round.squares[self._flat.block("gradient")].unsqueeze(1)

    def mix(self, quantity: Quantity, discount: float = 1.0, recycle: bool = False) -> Tensor:
        """discount * P @ rows, for a quantity that was sent."""
        return self._network.mix(self._round, self._flat.block(quantity), discount, recycle)

    def mix_dual(self, discount: float) -> Tensor:
        """Replace y by discount * P y."""
        y = self.mix_exactly("dual", discount, self._flat.moving)
        self._flat.put("dual", y)
        return y

    def mix_exactly(
        self, quantity: Quantity, discount: float, columns: Tensor | None = None
    ) -> Tensor:
        """`mix`, and under `exact=True` the links' integrals, which move only in `columns`."""
        push = None
        if self._integrals is not None:
            push = self._integrals.push(self._flat.block(quantity), columns)
        rows = self.mix(quantity, discount, recycle=True)
        return rows if push is None else rows.add_(push)

    def mix_centre(self) -> Tensor | None:
        """Replace c by P c, unless all agents share it."""
        if self._flat.block("centre") in self._round.received:
            self._flat.put("centre", self.mix("centre", recycle=True))
        return self._flat.rows.get("centre")

    def add(self, total: Tensor, term: Term) -> Tensor:
        """Add each agent's own contribution to a mixed sum, in place."""
        rows, scale, factor = term
        if (scale := times(scale, self._per_mass)) is None:
            return total.add_(rows, alpha=factor)
        return total.addcmul_(rows, scale, value=factor)

    def add_step(self, y: Tensor, step: Term, inertia: float) -> None:
        """`add` for the dual. The rule may ask how long the step was.

        With bits, the share `inertia` of it is kept as the lead of the next packets.
        """

        def length() -> Tensor:
            return torch.linalg.vector_norm(self.add(torch.zeros_like(y), step), dim=1)

        self._network.rule.stepped(self._round, self._flat.block("dual"), length)
        self.add(y, step)
        if self.compressed and inertia:
            rows, scale, factor = step
            share = factor * inertia
            torch.mul(
                rows, share if scale is None else share * scale, out=self._flat.buffer("lead")
            )
