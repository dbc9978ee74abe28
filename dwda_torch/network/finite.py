"""Keeps an agent whose numbers have overflowed from ruining the others."""

import warnings

import torch
from torch import Tensor

from .._text import listing
from ..weights import Round


def limit(dtype: torch.dtype) -> float:
    """Squared norms above this would overflow the sums within a long run."""
    return torch.finfo(dtype).max * 1e-8


class Guard:
    """Checks what agents bring to a round, and warns once of each kind of trouble.

    Args:
        first: The graph's number for the first agent of this process.
    """

    def __init__(self, first: int) -> None:
        self._first = first
        self._said: set[str] = set()

    def silence(self, round: Round) -> None:
        """Take the agents whose gradient or loss is not finite for agents without data."""
        most = limit(round.dtype)
        values = [rows.flatten() for rows in round.flat.values()]
        values += [] if round.losses is None else [round.losses]
        sums = [entries.dot(entries) for entries in values]
        if not sums or sum(sums[1:], sums[0]).item() < most:
            return
        good = torch.ones(round.links.n, dtype=torch.bool, device=round.source.device)
        for squares in round.squares.values():
            good &= squares < most
        if round.losses is not None:
            good &= round.losses.isfinite()
        if good.all():
            return
        self._warn(
            "The gradient or loss of agents {} is NaN, infinite or overflowing. Such an agent "
            "contributes nothing in that round",
            ~good,
        )
        round.keep_agents(good)

    def isolate(self, round: Round, blocks: list[Tensor]) -> bool:
        """Take down the links of agents whose rows overflow, in one process. Say if any do."""
        good = torch.ones(round.links.n, dtype=torch.bool, device=round.source.device)
        for rows in blocks:
            good &= torch.linalg.vector_norm(rows, dim=1).square_() < limit(rows.dtype)
        if good.all() or not good.any():
            return False
        self._warn(
            "The parameters of agents {} are overflowing. Their messages count as lost until you "
            "reset them",
            ~good,
        )
        links = round.links
        both = good[links.sender] & good[links.receiver]
        round.keep_links(both.index_fill_(0, links.loops, True))
        return True

    def _warn(self, message: str, agents: Tensor) -> None:
        if message not in self._said:
            named = listing((agents.nonzero()[:, 0] + self._first).tolist())
            text = f"{message.format(named)}; this is reported once"
            warnings.warn(text, RuntimeWarning, stacklevel=3)
            self._said.add(message)
