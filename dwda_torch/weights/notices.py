"""Tells the user, once, of each agent that has long been muted, or long in doubt and heard."""

import torch
from torch import Tensor

from .._text import listing
from .base import Round
from .review import TESTS, acted_on

#: Rounds from one look to the next.
EVERY = 25
# The part of the rounds, lately, that counts as long. Failing 100 in a row reaches it.
_LONG = 0.39

_MEANINGS = {
    "wild": "gradients far larger than the others'",
    "scale": "gradients that are all far larger than the others'",
    "noise": "large gradients without a direction",
    "ascent": "gradients that climb the loss",
    "offset": "a steady pull away from the others",
    "bending": "gradients that may climb the loss",
    "hard": "gradients that stay large while the others' fall",
}


class TrustWarning(UserWarning):
    """`Trust` has long held an agent back, or has long doubted one that it still hears."""


def due(round: Round, strict: bool) -> Tensor:
    """Of which agents it is time to tell [n, tests]: at most one test an agent is marked."""
    lately, told = round.agent_state("lately", len(TESTS)), round.agent_state("told", 2)
    acted = torch.arange(len(TESTS), device=lately.device) < acted_on(round, strict)
    # One wild gradient costs many rounds of trust, so the share counts, whichever test took it.
    muted, evidence = round.agent_state("muted").unsqueeze(1) > _LONG, lately * acted
    cause = evidence >= (evidence.amax(1, keepdim=True) / 2).clamp_max_(_LONG)
    heard = round.agent_state("trust").unsqueeze(1) == 1
    doubted = heard & ~muted & (lately > _LONG) & (told[:, 1:] == 0)
    long = torch.where(acted, muted & cause & (told[:, :1] == 0), doubted)
    return long & (long.cumsum(1) == 1)


def written(round: Round, strict: bool) -> list[str]:
    """The notices that are due, which then count as given."""
    now, first = due(round, strict), acted_on(round, strict)
    round.agent_state("told", 2).add_(
        torch.stack([now[:, :first].any(1), now[:, first:].any(1)], 1)
    )
    texts = []
    for place, marks in enumerate(now.T.tolist()):
        if agents := [round.first + agent for agent, marked in enumerate(marks) if marked]:
            doubt = place >= acted_on(round, strict=False)
            texts.append(_text(agents, TESTS[place], muted=place < first, doubt=doubt))
    return texts


def _text(agents: list[int], test: str, muted: bool, doubt: bool) -> str:
    who = f"agent{'s' * (len(agents) > 1)} {listing(agents)}"
    why = f'the test "{test}" finds {_MEANINGS[test]}'
    if not muted:
        return (
            f"Trust has long been in doubt of {who}, and still listens: {why}. That is harmless if "
            "the data just differ. If all data should be alike, pass weights=Trust(strict=True)"
        )
    remedy = "Trust() or Metropolis()" if doubt else "Metropolis()"
    return (
        f"Trust has long been muting {who}: {why}. If these data are sound, the result leaves them "
        f"out; pass weights={remedy}"
    )
