"""The integrator on each link that `exact=True` adds.

With W the rule's symmetric weights, agent i adds sum_j z_ij to its dual, and then

    z_ij += W_ij (y_j - y_i) / 4

The z rest only where neighbours agree. They cancel in pairs, as z_ij = -z_ji, so the gradients
must cancel there too: the agents agree on the optimum.
"""

import torch
from torch import Tensor

from ..weights import Round
from ..weights.blocks import Block

# Mixing damps the integrator; at this gain the two settle without ringing.
_GAIN = 0.25
# A link is gone for good when it has been down for this many rounds and some of its longest gaps.
_PATIENCE, _GAPS = 32, 4


class Integrals:
    """One round's view of the links' integrals."""

    def __init__(self, round: Round, symmetric: Tensor) -> None:
        self._round = round
        down, longest = round.link_state("rounds down"), round.link_state("longest gap")
        if round.unpaired is not None:  # The two ends may have counted differently.
            down.masked_fill_(round.unpaired, 0)
            longest.masked_fill_(round.unpaired, 0)
        # A gap lets a wrong z push the ends apart for that long, so it divides the correction.
        self._rates = (_GAIN * symmetric / (1 + down)).unsqueeze(1)
        up = torch.ones_like(down, dtype=torch.bool) if round.up is None else round.up
        torch.where(up, longest.maximum(down), longest, out=longest)
        down.add_(1).masked_fill_(up, 0)
        gone = down > _PATIENCE + _GAPS * longest
        self._void = (gone if round.unpaired is None else gone | round.unpaired).unsqueeze(1)

    def push(self, name: Block, columns: Tensor | None) -> Tensor:
        """Each agent's sum of z for a block that is not yet mixed. Then z moves, in `columns`."""
        round, rows = self._round, self._round.received[name]
        z = round.link_state(f"integral/{name}", rows.size(1), dtype=rows.dtype)
        # Left in place, the z of a lost neighbour would stand in for its gradient for ever, and
        # that of an unpaired link would no longer cancel.
        z.masked_fill_(self._void, 0)
        total = z.new_zeros(round.links.n, z.size(1)).index_add_(0, round.links.receiver, z)
        apart = rows.index_select(0, round.source).sub_(round.links.spread(rows))
        z.addcmul_(apart if columns is None else apart.mul_(columns), self._rates.to(z.dtype))
        return total
