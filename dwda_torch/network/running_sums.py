"""Push-sum's defence against lost messages.

Each link keeps a running sum of the shares sent on it. A round in which the link is up hands over
all that has been added since the last such round, so one message delivers all that were lost. The
sum starts again from zero then, which keeps it exact in a long run.
"""

import torch
from torch import Tensor

from ..weights import Round
from ..weights.blocks import Blocks


def relay(
    round: Round,
    announcement: Tensor,
    blocks: Blocks,
    places: Tensor,
    rows: Tensor,
    mass: Tensor,
) -> tuple[Tensor, Blocks]:
    """Add shares to the sums, and return the announcement and the blocks that arrive, by link.

    Args:
        places: Each share's link.
        rows: Each share's row in the blocks.
        mass: Each share's mass.
    """
    heard = announcement.index_select(0, round.source)
    heard[:, 0] = _pass_on(round, "mass", places, mass)
    arrived = {}
    for name, block in blocks.items():
        # A block that skips rounds, or joins later, has not been sent with all of the mass.
        weight = _pass_on(round, f"mass/{name}", places, mass.to(block.dtype)).unsqueeze(1)
        shares = block.index_select(0, rows).mul_(mass.unsqueeze(1))
        arrived[name] = _pass_on(round, f"rows/{name}", places, shares)
        arrived[name].div_(weight.where(weight > 0, 1))
    round.source = torch.arange(len(round.links), dtype=round.source.dtype, device=heard.device)
    return heard, arrived


def _pass_on(round: Round, name: str, places: Tensor, shares: Tensor) -> Tensor:
    sums = round.link_state(f"held {name}", *shares.shape[1:], dtype=shares.dtype)
    sums.index_add_(0, places, shares.to(sums.dtype))
    arrived = (
        sums.clone() if round.up is None else sums * round.up.view(-1, *[1] * (sums.dim() - 1))
    )
    sums.sub_(arrived)
    return arrived.to(shares.dtype)
