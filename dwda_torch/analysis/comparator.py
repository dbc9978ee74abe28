"""Regret for any convex loss, against a point that the user names."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..checkpoint import copied


class ComparatorRegret:
    """Each agent's sum over rounds of f_t(x_i) - f_t(comparator).

    Like `Regret`, it is a measurement from outside, and its memory does not grow with the run.

    Args:
        comparator: One decision, such as the best in hindsight, shaped like an agent's.
    """

    def __init__(self, comparator: Any) -> None:
        self._comparator = torch.as_tensor(comparator, dtype=torch.float64).detach().clone()
        self._state: dict[str, Tensor] = {}

    @torch.no_grad()
    def update(self, x: Tensor, loss: Callable[[Tensor], Tensor]) -> None:
        """Record a round.

        Args:
            x: The decisions [n, ...], made before this round's data were seen.
            loss: The whole network's f_t, from one decision in the type of x to one number.
        """
        if x.dim() == 0 or x.shape[1:] != self._comparator.shape:
            raise ValueError(
                f"Expected a decision of the comparator's shape {list(self._comparator.shape)} "
                f"for each agent (got {list(x.shape)})"
            )
        if self._state and x.shape != self._state["mean"].shape:
            raise ValueError(
                f"Expected {len(self._state['mean'])} agents, as before (got {len(x)})"
            )
        rounds = self._state.get("rounds", torch.tensor(0)) + 1
        mean = self._state.get("mean", x).to(x.device, torch.float64)
        mean = mean.lerp(x.double(), 1 / int(rounds))
        points = [self._comparator.to(x), *x.detach(), *mean.to(x)]
        losses = [torch.as_tensor(loss(point), dtype=torch.float64).squeeze() for point in points]
        if any(value.dim() for value in losses):
            raise ValueError(
                "Expected the loss to return one number, the mean over all agents' data"
            )
        gaps = (torch.stack(losses[1:]) - losses[0]).view(2, -1).cpu()
        if not gaps.isfinite().all():
            raise ValueError("Expected finite losses (got NaN or infinity); check the decisions")
        self._state = {"rounds": rounds, "mean": mean, "sums": gaps + self._state.get("sums", 0)}

    @property
    def of_iterate(self) -> Tensor:
        """The regret [n] of each agent's decisions."""
        return self._sums()[0]

    @property
    def of_average(self) -> Tensor:
        """The regret [n] of the running average of each agent's decisions."""
        return self._sums()[1]

    def state_dict(self) -> dict[str, Tensor]:
        """A snapshot of the sums."""
        return copied({**self._state, "comparator": self._comparator})

    def load_state_dict(self, state_dict: dict[str, Tensor]) -> None:
        """Continue from a snapshot with the same comparator."""
        state = copied(state_dict)
        comparator = state.pop("comparator", None)
        if comparator is None or not torch.equal(comparator.cpu(), self._comparator.cpu()):
            raise ValueError(
                "The saved regret has another comparator; pass the one it was saved with"
            )
        self._state = state

    def _sums(self) -> Tensor:
        if not self._state:
            raise RuntimeError("There is no regret before the first round; call update() first")
        return self._state["sums"].clone()
