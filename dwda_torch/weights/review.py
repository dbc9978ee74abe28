"""Every few rounds: put each agent to the tests that take time. Verdicts stand until the next."""

import torch
from torch import Tensor

from . import constants, judge, record, typical
from .base import Round

#: Plain evidence, then doubts. An offset is evidence only in a small model.
TESTS = ("wild", "scale", "noise", "ascent", "offset", "bending", "hard")
# An agent is known to a test that it has failed in this part of the rounds, lately.
_KNOWN = 0.05


def review(
    round: Round, gradients: record.Gradients, nearby: Tensor, degrees: Tensor, strict: bool
) -> None:
    """Set what holds until the next review: "failed", "trial", "tolerance" and "judged".

    Args:
        nearby: The squared size that this round's gradient was held against.
        degrees: The sum of the neighbours' degrees.
    """
    state, own = round.agent_state, record.review(round, gradients)
    by = _standard(round, own, nearby, degrees)
    # Without anyone to compare with, an agent keeps its last trust.
    silence = state("silence", fill=constants.WINDOW).add_(own.rounds).mul_(degrees == 0)
    judged = state("judged").copy_(silence < constants.WINDOW)
    state("tolerance").copy_(judge.tolerance(own, by, _is_small(round)).square_() * judged)

    lately, climbing = state("lately", len(TESTS)), state("climbing")
    known = dict(zip(TESTS, (lately > _KNOWN).unbind(1), strict=True))
    bending, offset = judge.bending(own, by), judge.offset(own, by)
    convex = ~judge.saddle(by)
    climbing.copy_(convex & (judge.ascent(own, by, climbing > 0) | (bending & known["ascent"])))
    heard = state("failed") == 0
    slow = judge.slow_ascent(own, by, known["ascent"], heard & convex, state("growth"))
    results = [
        state("wild rounds") / record.batch_size(round.number),
        judge.scale(own, by, known["wild"] | known["scale"] | known["noise"]),
        judge.noise(own, by, known["noise"]),
        climbing.maximum(slow),
        offset > constants.LIMIT,
        bending & (known["bending"] | (own.size > by.size)),
        judge.hard(own, by, known["hard"]),
    ]
    failing = torch.stack(results, dim=1).mul_(judged.unsqueeze(1))
    torch.amax(failing[:, 1 : acted_on(round, strict)], 1, out=state("failed"))
    share = judge.trial(own, by, offset, state("allowance")).maximum(1 - judged)
    failing[:, TESTS.index("offset")].clamp_min_(1 - share)
    state("trial")[:] = share if strict or _is_small(round) else 1

    # A doubt counts only while the agent is heard, or it would outlast a repair.
    failing[:, acted_on(round, strict) :] *= (state("trust") == 1).unsqueeze(1)
    weight = own.rounds / constants.WINDOW
    lately.lerp_(failing, (weight / 2).unsqueeze(1))
    state("muted").lerp_(1 - state("share", fill=1.0), weight / 2)
    state("suspicion", fill=1.0).lerp_((own.size / by.size).nan_to_num_(1, 1), weight)
    state("wild rounds").zero_()


def acted_on(round: Round, strict: bool) -> int:
    """How many of the tests, from the first on, cost trust."""
    return len(TESTS) if strict else TESTS.index("offset") + _is_small(round)


def _is_small(round: Round) -> bool:
    return _width(round) <= constants.SMALL


def _width(round: Round) -> int:
    return sum(rows.size(1) for rows in round.flat.values())


def _standard(round: Round, own: record.Record, nearby: Tensor, degrees: Tensor) -> judge.Standard:
    say, uneven = round.cached("evenness", lambda: _evenness(round, degrees))
    size, bias, curvature = typical.vote(round, own, say * own.rounds.sign())
    # The peak leaves out the start, when the medians are still rough.
    peak = round.agent_state("peak").mul_(own.age > 1 / constants.RATE).clamp_min_(size.square())
    columns = min(_width(round), constants.COLUMNS)
    nearby = nearby.maximum(peak).sqrt_()
    return judge.Standard(size, bias, curvature, peak.sqrt(), nearby, uneven, columns)


def _evenness(round: Round, degrees: Tensor) -> Tensor:
    """The weight of each agent's vote, and the root of how unlike its neighbours' its degree is."""
    own = round.in_degree()
    theirs = (degrees / (own * (own - 1))).nan_to_num_(1)
    # Gossip with equal weights would count a hub's vote once for each of its links.
    return torch.stack([theirs.clamp_max(1), theirs.maximum(1 / theirs).sqrt_()])
