"""One weight rule's run in `dwda simulate`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..analysis.regret import Regret
from ..constraints import Ball
from ..monitor.job import make_rule
from ..optim import DWDA
from ..reporting import Logger
from ..sensors import Estimator, SensorModel
from ..sensors.model import THETA_MAX

_PAPER_LR = 0.25
# TensorBoard sorts capitals first, so these two charts head its page.
_ERROR, _ESTIMATE = "Against the truth/error (log10)", "Against the truth/estimate"
_DESCRIPTIONS = {
    _ERROR: "The root mean square error of the healthy sensors' estimates: -1 is 0.1, and -3 is "
    "0.001. A good rule stays near `oracle`, which knows the healthy sensors and pools their "
    "readings. `paper` is the paper's own method: DOA's weights on gradients.",
    _ESTIMATE: "The mean of the healthy sensors' estimates, beside the run `truth`.",
}


def log_against_truth(logger: Logger, step: int, x: Tensor, truth: Tensor | None) -> None:
    """Chart the mean of the estimates `x`, and their error if there is a `truth`."""
    logger.describe(_DESCRIPTIONS)
    logger.scalars(step, {_ESTIMATE: x.mean()})
    if truth is not None:
        logger.scalars(step, {_ERROR: _error(x, truth).log10()})


def _error(x: Tensor, truth: Tensor) -> Tensor:
    return (x - truth).square().mean().sqrt()


class Trial:
    """The `Estimator`, or with a schedule the optimizer, on a simulated network."""

    def __init__(
        self, model: SensorModel, edges: np.ndarray, rule: str, schedule: str | None
    ) -> None:
        self._model, self._healthy = model, ~model.faulty
        options: dict[str, Any] = {"constraint": Ball(THETA_MAX), "weights": make_rule(rule)}
        self._x = torch.zeros_like(model.H[:, 0], requires_grad=True)
        self._learner = (
            Estimator(edges, model.H, **options)
            if schedule is None
            else DWDA([self._x], edges, lr=_PAPER_LR, schedule=schedule, average=False, **options)
        )
        self._regret = Regret(model.H, options["constraint"], among=self._healthy)

    def step(self, z: Tensor, edge_index: Tensor | None) -> None:
        self._regret.update(self._x, z)
        if isinstance(self._learner, Estimator):
            self._x.detach().copy_(self._learner.update(z, edge_index))
        else:
            losses = self._model.losses(self._x, z)
            self._learner.zero_grad()
            losses.sum().backward()
            self._learner.step(losses=losses, edge_index=edge_index)

    def log(self, logger: Logger, step: int) -> None:
        truth = self._model.theta
        logger.log(step, self._learner, truth=truth, regret=self._regret, among=self._healthy)
        log_against_truth(logger, step, self._x.detach()[self._healthy], truth)

    def log_oracle(self, logger: Logger, step: int) -> None:
        best, truth = self._regret.best, self._model.theta
        logger.scalars(step, {"error": _error(best, truth)})
        log_against_truth(logger, step, best, truth)

    def summary(self) -> list[str]:
        """The mean estimate, error and regret, and how many of each kind are distrusted."""
        distrusted = self._learner.trust < 0.5
        return [
            *self._scored(self._x.detach()[self._healthy]),
            f"{self._regret.of_iterate[self._healthy].mean():.3g}",
            *(
                f"{distrusted[kind].sum()} of {kind.sum()}"
                for kind in (~self._healthy, self._healthy)
            ),
        ]

    def oracle(self) -> list[str]:
        """The estimate and error of pooled least squares on the healthy sensors."""
        return self._scored(self._regret.best)

    def state_dict(self) -> dict[str, Any]:
        parts = {"learner": self._learner.state_dict(), "regret": self._regret.state_dict()}
        return {"x": self._x.detach().clone(), **parts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._learner.load_state_dict(state["learner"])
        self._regret.load_state_dict(state["regret"])
        self._x.detach().copy_(state["x"])

    def _scored(self, x: Tensor) -> list[str]:
        return [f"{x.mean():.4f}", f"{_error(x, self._model.theta):.4f}"]
