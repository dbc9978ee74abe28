"""The rule against forged messages. docs/methods/screen.md has its equations and limits."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .base import Round, WeightRule
from .blocks import Block
from .gaps import SKETCH, Gaps, SumGaps, measure, measure_sums, median
from .metropolis import complete_rows

#: A neighbour is suspect when it pulls this many times as far from the others as is usual.
THRESHOLD = 2.0
#: A gap is cut to this many thresholds.
CLIP = 1.5
#: DOA's factor for a loss of one.
BETA = 0.9
#: For how many rounds a link's past counts.
MEMORY = 50
#: With fewer neighbours, an odd one cannot be told from a forger.
QUORUM = 4


class Screen(WeightRule):
    """Each agent weighs what it receives, and takes no neighbour at its word.

    A message that lies far from the receiver's own row is cut to about the length of the others.
    A neighbour that keeps pulling away from the others, or against the receiver's progress, loses
    its weight by DOA's update. While nobody stands out, the weights are those of `Metropolis`.

    It needs four neighbours or more, at least half of them honest. It limits the harm of a forged
    message, and is no authentication.

    Args:
        seed: Draws the sketch in which pulls are compared. A forger who knows it can pull where
            the sketch is blind. Processes need not agree on it.
    """

    needs_undirected = True
    screens = True

    def __init__(self, *, seed: int = 0) -> None:
        if not isinstance(seed, int) or not 0 <= seed < 2**64:
            raise ValueError(f"Expected a whole number in [0, 2**64) as the seed (got {seed!r})")
        self._seed = seed

    def announce(self, round: Round) -> Tensor:
        """The degree, in which a neighbour counts by its weight: the others get what it lost."""
        _warn_of_few_neighbours(round)
        weights = [_weight(round, block.beside("dual")) for block in round.flat]
        weight = torch.stack(weights).amax(0) if weights else 1
        degree = 1 + round.links.reduce(round.neighbours() * weight, "sum")
        return round.agent_state("degree").copy_(degree).clone()

    def weigh(self, round: Round, heard: Tensor) -> Tensor:
        links = round.links
        blocks = {block: self._measure(round, block) for block in round.received}
        theirs = heard.index_select(0, round.source)
        sound = theirs.isfinite()
        for gaps in blocks.values():
            sound &= gaps.length.isfinite()
        # Even a weight of zero would let NaN through.
        round.source = round.source.where(sound, links.receiver.to(round.source.dtype))
        used = (round.neighbours() > 0) & sound
        _state(round, "silence").add_(1).masked_fill_(used, 0)
        recent = _recent(round)

        # A false degree can only lower the weight of the liar's own link.
        degree = theirs.maximum(links.spread(round.agent_state("degree")))
        least = metropolis = degree.reciprocal_().where(used, 0)
        standing = {block: _weight(round, block.beside("dual")) for block in blocks}
        for block, gaps in blocks.items():
            if isinstance(gaps, SumGaps):
                weights = (
                    metropolis * standing[block] * _clip_sums(round, block, gaps, used, recent)
                )
            else:
                weights = metropolis * standing[block].minimum(_weight(round, block))
                weights *= _clip_and_judge(round, block, gaps, used, recent)
                least = least.minimum(weights)
            _state(round, f"{block}/weight").copy_(weights)
        return complete_rows(round, least)

    def weigh_block(self, round: Round, block: Block, weights: Tensor) -> Tensor:
        return complete_rows(round, _state(round, f"{block}/weight"))

    def stepped(self, round: Round, block: Block, length: Callable[[], Tensor]) -> None:
        round.agent_state(f"{block}/step").copy_(length())
        round.agent_state(f"{block}/rounds").add_(1)

    def _measure(self, round: Round, block: Block) -> Gaps | SumGaps:
        if block.holds_squares:
            return measure_sums(round, block)
        return measure(round, block, _heading(round, block), self._seed)


def _clip_and_judge(round: Round, block: Block, gaps: Gaps, used: Tensor, recent: Tensor) -> Tensor:
    """The part of each gap in a dual or a centre that is let through. The weights learn from it."""
    links, k = round.links, gaps.sketch.size(1)
    # In few dimensions honest lengths scatter more, as one over the root of their number.
    threshold = 1 + (THRESHOLD - 1) * math.sqrt(SKETCH / k)
    clip = CLIP * threshold

    peers = _in_good_standing(round, block, recent)

    def middle(values: Tensor, among: Tensor = peers) -> Tensor:
        return links.spread(median(links, values, among))

    typical, lasting = _typical(
        round, str(block), gaps.length, used, recent, _own_step(round, block)
    )
    share = _cut(gaps.length, clip * typical)

    # Where each neighbour keeps pulling, in typical gaps, beside the others and the agent itself.
    # The last column is the part along the agent's heading.
    fresh = torch.cat([gaps.sketch, gaps.ahead.unsqueeze(1)], 1) * (share / typical).unsqueeze(1)
    pull = _remember(round, f"pull/{block}", fresh.nan_to_num_(0, 0, 0), used)
    pull = pull - middle(pull, peers | (links.sender == links.receiver))
    apart, behind = torch.linalg.vector_norm(pull[:, :k], dim=1), -pull[:, k]
    usual, usual_behind = middle(torch.stack([apart, behind.abs()], 1)).unbind(1)
    usual = usual.clamp_min((2 * MEMORY - 1) ** -0.5)  # The pull of gaps that point anywhere.

    far = torch.minimum(gaps.length, lasting) / typical - clip
    contrary = apart / usual - threshold
    braking = behind / (clip * usual_behind.maximum(usual / math.sqrt(k))) - 1
    loss = far.nan_to_num_(0).maximum(contrary).maximum(braking).clamp_(0, 1)
    loss *= links.spread(_count(round, recent) >= QUORUM)

    # DOA's update, with forgetting: w = w ** (1 - 1 / MEMORY) * BETA ** loss
    logs = _state(round, f"{block}/log_weight")
    logs += used * (loss * math.log(BETA) - logs / MEMORY)
    # Cut twice, so that a gross forgery does little in the rounds before its weight has fallen.
    return share * share


def _clip_sums(round: Round, block: Block, gaps: SumGaps, used: Tensor, recent: Tensor) -> Tensor:
    """The same for AdaGrad's sum or Adam's second moments. They only set the step's size."""

    def share(kind: str, length: Tensor, least: Tensor | float) -> Tensor:
        typical, _ = _typical(round, f"{block}/{kind}", length, used, recent, least)
        return _cut(length, CLIP * THRESHOLD * typical)

    if round.received[block].size(1) == 1:
        return share("absolute", gaps.length, round.squares[block.beside("gradient")])
    return share("absolute", gaps.length, 0).minimum(share("relative", gaps.relative, 0))


def _cut(length: Tensor, radius: Tensor) -> Tensor:
    return (radius / length).nan_to_num_(1).clamp_max_(1)


def _typical(
    round: Round, name: str, length: Tensor, used: Tensor, recent: Tensor, least: Any
) -> tuple[Tensor, Tensor]:
    """For each link, the length of its receiver's typical gap, and its own running mean."""
    lasting = _remember(round, f"{name}/length", length, used)
    lengths = lasting.maximum(length.where(used, 0))
    return round.links.spread(median(round.links, lengths, recent).clamp_min(least)), lasting


def _own_step(round: Round, block: Block) -> Tensor:
    """How far [n] an agent's own data move its row in a round. So far may a neighbour be, too."""
    dual = block.beside("dual")
    step = round.agent_state(f"{dual}/step")
    if block != dual:  # The centre counts in full, where the dual may count by 1 / sqrt(t).
        return step / round.agent_state(f"{dual}/rounds").clamp_min(1).sqrt()
    return step


def _heading(round: Round, block: Block) -> Tensor:
    """The direction [n, width] from the running mean of an agent's rows to the present one.

    It has length one, and fades as the agent comes to rest.
    """
    own = round.received[block][: round.links.n].to(round.dtype)
    if f"trail/{block}" not in round.per_agent:
        round.agent_state(f"trail/{block}", own.size(1)).copy_(own)
    trail = round.agent_state(f"trail/{block}")
    way = own - trail
    length = torch.linalg.vector_norm(way, dim=1, keepdim=True)
    trail.add_(way, alpha=1 / MEMORY)
    if not length.isfinite().all():
        torch.where(length.isfinite(), trail, own, out=trail)
    least = _own_step(round, block).unsqueeze(1) / THRESHOLD
    return way.div_(length.maximum(least)).nan_to_num_(0, 0, 0)


def _recent(round: Round) -> Tensor:
    """The neighbours heard of late. Among those of one round, forgers are often the majority."""
    links = round.links
    return (_state(round, "silence") < MEMORY) & (links.sender != links.receiver)


def _in_good_standing(round: Round, block: Block, recent: Tensor) -> Tensor:
    """The neighbours to compare with. Suspects would drag the medians their way, and hide."""
    clear = recent & (_weight(round, block) >= BETA)
    return clear.where(round.links.spread(2 * _count(round, clear) > _count(round, recent)), recent)


def _count(round: Round, chosen: Tensor) -> Tensor:
    return round.links.reduce(chosen.to(round.dtype), "sum")


def _remember(round: Round, name: str, values: Tensor, used: Tensor) -> Tensor:
    """Add per-link values to their running mean, where a message was used, and return that."""
    mean = _state(round, name, *values.shape[1:])
    return mean.lerp_(values.where(used.view(-1, *[1] * (values.dim() - 1)), mean), 1 / MEMORY)


def _weight(round: Round, block: Block) -> Tensor:
    return _state(round, f"{block}/log_weight").exp()


def _state(round: Round, name: str, *shape: int) -> Tensor:
    state = round.per_link[name] = round.link_state(name, *shape).to(round.dtype)
    return state


def _warn_of_few_neighbours(round: Round) -> None:
    warned = round.agent_state("warned")
    neighbours = _count(round, _recent(round))
    if (few := neighbours < QUORUM).any() and not warned.any():
        warnings.warn(
            f"Screen cannot protect an agent with fewer than {QUORUM} neighbours, and "
            f"{int(few.sum())} of the {len(few)} agents here have as few as "
            f"{int(neighbours.min())}. Use a denser graph, such as random_regular(n, 8)",
            stacklevel=2,
        )
        warned.fill_(1)
