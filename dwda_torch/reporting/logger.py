"""One object that writes a run to TensorBoard."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..sensors import Estimator
from ..weights.constants import UNUSUAL
from .writer import Time, Writer, new_run_folder

if TYPE_CHECKING:
    # These load PyG, which takes longer than the rest of `dwda estimate` on a small log.
    from ..analysis import ComparatorRegret, Regret
    from ..distributed.gauge import Gauge
    from ..optim import DWDA

_SUSPECTS = 12
_DESCRIPTIONS = {
    "error": "The root mean square distance of the agents' vectors from the truth.",
    "disagreement": "The root mean square distance of the agents' vectors from their mean. "
    "Agents can agree on a wrong value, so a low curve does not mean a good one.",
    "neighbours/distance": "The root mean square distance from this rank's vector to those of its "
    "neighbours that log the same step. For a long vector it is an estimate, to about 4%.",
    "neighbours/down": "How many of this rank's neighbours are dead or silent.",
    "down": "1 while that neighbour is dead or silent. Its curve starts when it first is.",
    "distrusted": "How many agents have a trust below one half.",
    "suspicion": "The size of an agent's gradients over the typical agent's. An agent gets a curve "
    "once that passes 2. Its data are then wrong or just different; only strict=True acts on it.",
    "loss": "The mean of the agents' own losses.",
    "traffic": "The megabytes that an agent has sent so far, on average.",
    "regret/iterate": "The loss of an agent's decisions so far, less that of the best fixed "
    "decision in hindsight; the mean over agents. It flattens once they have learned.",
    "regret/average": "The regret of the running average of each agent's decisions.",
    "weights": "The entries of the mixing matrix: the weight that an agent gives to a neighbour, "
    "or to itself. A link near 0 is ignored.",
    "trust": "Each agent's trust, from 0 to 1. Below one half it counts as distrusted.",
    "network": "The graph at the last logged step, with its link weights and each agent's trust.",
}


class Logger(Writer):
    """Writes curves, histograms, pictures and settings. It sees all agents, as no agent does.

    Use it in a `with` block, or call `close`. Closing draws the network as it was last logged.
    In a job of several ranks, each writes a run of its own, such as `folder`/rank1.

    Args:
        folder: Where the event file goes: a path, or a URL that `SummaryWriter` accepts. By
            default a new folder under `runs/`.
        resume_at: The step from which this run replaces what the folder already holds.
        names: The agents' names in the picture of the network; by default their numbers.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str] | None = None,
        *,
        resume_at: int | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        rank = _rank()
        if folder is None:
            folder = new_run_folder("runs", "run" if rank is None else f"run-rank{rank}")
        elif rank is not None and not re.search(rf"rank\W?_?0*{rank}\W*$", os.fspath(folder)):
            folder = f"{os.fspath(folder).rstrip('/')}/rank{rank}"
        super().__init__(folder, resume_at)
        self._names = names
        self._last: tuple[int, Time, Tensor, Tensor] | None = None
        self._gauge: Gauge | None = None
        self._once_down: set[int] = set()
        self._suspects: list[int] = []
        self.describe(_DESCRIPTIONS)

    def log(
        self,
        step: int,
        learner: DWDA | Estimator,
        *,
        losses: Tensor | None = None,
        truth: Any = None,
        regret: Regret | ComparatorRegret | None = None,
        among: Tensor | None = None,
        time: Time = None,
    ) -> None:
        """Record the disagreement, weights and trust of an optimizer or estimator, at any time.

        Args:
            losses: Each agent's loss; adds their mean.
            truth: The vector that every agent should reach; adds the root mean square error.
            regret: Adds the agents' mean regrets.
            among: A boolean mask of the agents that the curves cover; all by default.
            time: As in `scalars`.
        """
        while hasattr(learner, "optimizer"):  # As accelerate and Lightning wrap it.
            learner = learner.optimizer
        network, trust = learner._network, learner.trust
        size = network.links.size
        if self._names is not None and len(self._names) != size:
            raise ValueError(
                f"Expected a name for each of the {size} agents (got {len(self._names)})"
            )
        x = _vectors(learner, len(trust))
        chosen = slice(None) if among is None else among
        curves, several_ranks = {}, network.n < size
        if several_ranks:
            self._neighbours(step, network.gauge, x.mean(0), time)  # type: ignore[attr-defined]
        x = x[chosen]
        if len(trust) > 1 or not several_ranks:
            curves["disagreement"] = (x - x.mean(0)).square().sum(1).mean().sqrt()
        if truth is not None:
            error = x - torch.as_tensor(truth, dtype=x.dtype, device=x.device).flatten()
            curves["error"] = error.square().sum(1).mean().sqrt()
        if losses is not None:
            curves["loss"] = losses.detach().reshape(-1)[chosen].mean()
        if regret is not None:
            curves["regret/iterate"] = regret.of_iterate[chosen].mean()
            curves["regret/average"] = regret.of_average[chosen].mean()
        curves["distrusted"] = (trust < 0.5).sum()
        if not isinstance(learner, Estimator):
            curves["traffic/MB sent"] = torch.tensor(learner.bytes_sent / len(trust) / 1e6)
            curves |= self._suspicion(learner.suspicion, network.first)
        self.scalars(step, curves, time=time)
        if network.has_matrix:
            matrix = learner.mixing_matrix()
            self._histogram("weights", matrix.values(), step, time)
            self._last = step, time, matrix, trust
        self._histogram("trust", trust, step, time)

    def close(self) -> None:
        """Draw the network and finish the file."""
        last, self._last = self._last, None
        try:
            self._distances()
            if last is not None:
                self._draw_network(*last)
        finally:
            super().close()

    def __enter__(self) -> Logger:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _draw_network(self, step: int, time: Time, matrix: Tensor, trust: Tensor) -> None:
        if matrix.size(0) == matrix.size(1):  # One process of several knows only its rows.
            from .network_figure import weights_figure  # matplotlib is slow to import.

            self.figure("network", weights_figure(matrix, trust, self._names), step, time=time)

    def _suspicion(self, suspicion: Tensor, first: int) -> dict[str, Tensor]:
        """The largest, and a curve for each of the first few agents that have stood out."""
        unusual = (suspicion > UNUSUAL).nonzero()[:_SUSPECTS, 0].tolist()
        self._suspects = list(dict.fromkeys(self._suspects + unusual))[:_SUSPECTS]
        shown = [agent for agent in self._suspects if agent < len(suspicion)]
        own = {f"suspicion/agent {first + agent}": suspicion[agent] for agent in shown}
        return {"suspicion/largest": suspicion.max(), **own}

    def _neighbours(self, step: int, gauge: Gauge, vector: Tensor, time: Time) -> None:
        self._distances()
        self._gauge, down = gauge, gauge.down()
        gauge.post(step, vector)
        self._once_down |= down
        each = {f"down/rank{rank}": rank in down for rank in self._once_down}
        self.scalars(step, {"neighbours/down": len(down), **each}, time=time)

    def _distances(self) -> None:
        """Those of the last logged step, for which the neighbours' sketches have come by now."""
        gauge, self._gauge = self._gauge, None
        if gauge is not None and (distance := gauge.distance()) is not None:
            self.scalars(gauge.step, {"neighbours/distance": distance})


def _rank() -> int | None:
    """This process's rank, if the job has several."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_rank() if dist.get_world_size() > 1 else None
    rank = os.environ.get("RANK", "")
    return int(rank) if rank.isdecimal() and os.environ.get("WORLD_SIZE", "1") != "1" else None


def _vectors(learner: DWDA | Estimator, n: int) -> Tensor:
    if isinstance(learner, Estimator):
        return learner.estimates
    params = [p for group in learner.param_groups for p in group["params"]]
    if learner.state:
        params = [param for param in params if param in learner.state]
    else:  # Before the first step, all that could step count.
        params = [param for param in params if param.requires_grad] or params
    rows = [param.detach().reshape(n, -1) for param in params]
    x = torch.cat(rows, dim=1)
    return x.to(torch.promote_types(x.dtype, torch.float32))
