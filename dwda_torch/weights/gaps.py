"""What a receiver can measure of its neighbours' rows without believing any of them."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..graphs.links import Links
from .base import Round
from .blocks import Block

#: A longer gap is sketched to this many columns.
SKETCH = 32
# So many entries stay in the processor's cache between passes.
_CHUNK = 2**17


class Gaps(NamedTuple):
    """Link by link, the row received minus the receiver's own."""

    length: Tensor
    #: [links, k]. Each column of the gap is added, with a random sign, to a random one of these.
    #: That keeps lengths and angles, roughly.
    sketch: Tensor
    #: The gap's inner product with the receiver's heading.
    ahead: Tensor


class SumGaps(NamedTuple):
    """The same for sums of squares, in which a small entry matters as much as a large one."""

    #: NaN for a row with a negative entry.
    length: Tensor
    #: The length after dividing each entry by the sum of the two.
    relative: Tensor


def measure(round: Round, block: Block, heading: Tensor, seed: int) -> Gaps:
    """The gaps in a dual or a centre. `heading` is [n, width]."""
    count, width = len(round.links), heading.size(1)
    length, ahead = heading.new_zeros(2, count)
    sketch = heading.new_zeros(count, width if width <= SKETCH else 2 * SKETCH)
    for columns, theirs, own in _pairs(round, block):
        gaps = theirs.sub_(own)
        length.hypot_(torch.linalg.vector_norm(gaps, dim=1))
        torch.index_select(heading[:, columns].contiguous(), 0, round.links.receiver, out=own)
        ahead += own.mul_(gaps).sum(1)
        if width <= SKETCH:
            sketch[:, columns] = gaps
        else:
            bins = draw_bins(width, seed, gaps.device)[columns].long()
            sketch.scatter_add_(1, bins.expand_as(gaps), gaps)
    return Gaps(
        length, sketch if width <= SKETCH else sketch[:, :SKETCH] - sketch[:, SKETCH:], ahead
    )


def measure_sums(round: Round, block: Block) -> SumGaps:
    length, relative = round.source.new_zeros(2, len(round.links), dtype=round.dtype)
    for _, theirs, own in _pairs(round, block):
        gaps = theirs - own
        length.hypot_(torch.linalg.vector_norm(gaps, dim=1))
        length.masked_fill_(theirs.amin(1) < 0, torch.nan)
        relative.hypot_(torch.linalg.vector_norm(gaps.div_(own.add_(theirs)).nan_to_num_(0), dim=1))
    return SumGaps(length, relative)


def _pairs(round: Round, block: Block) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Each link's received row and its receiver's own, a few columns at a time, to overwrite."""
    rows = round.received[block]
    step = max(_CHUNK // len(round.links), SKETCH)
    for start in range(0, rows.size(1), step):
        columns = slice(start, start + step)
        table = rows[:, columns].to(round.dtype).contiguous()
        yield columns, table.index_select(0, round.source), round.links.spread(table)


@lru_cache(maxsize=16)
def draw_bins(width: int, seed: int, device: torch.device) -> Tensor:
    """Each column's place in the sketch. From `SKETCH` on, places repeat with a minus sign."""
    order = torch.randperm(width, generator=torch.Generator().manual_seed(seed), device="cpu")
    return (order % (2 * SKETCH)).to(device, torch.uint8)


def median(links: Links, values: Tensor, counted: Tensor) -> Tensor:
    """Each receiver's lower median of the per-link values that are `counted`; zero if none is."""
    values = values.where(counted.view(-1, *[1] * (values.dim() - 1)), torch.nan)
    padded = torch.cat([values, torch.full_like(values[:1], torch.nan)])
    result = values.new_empty(links.n, *values.shape[1:])
    for agents, places in _tables(links):
        result[agents] = padded[places].nanmedian(1).values
    return result.masked_fill_(result.isnan(), 0)


def _tables(links: Links) -> list[tuple[Tensor, Tensor]]:
    """Agents of about one degree, and their links' places [agents, degree], padded past the end.

    One table for all would be n by n around a hub.
    """
    if "tables" not in links.cache:
        starts, degrees = links.offsets[:-1].long(), links.offsets.diff()
        classes, tables = degrees.log2().ceil_(), []
        for value in classes.unique():
            agents = (classes == value).nonzero()[:, 0]
            slots = torch.arange(int(degrees[agents].max()), device=agents.device)
            places = starts[agents, None] + slots
            tables.append((agents, places.where(slots < degrees[agents, None], len(links))))
        links.cache["tables"] = tables  # type: ignore[assignment]
    return links.cache["tables"]  # type: ignore[return-value]
