"""Records for a snapshot of format 1, which held sums and running means of residuals."""

from typing import Any

import torch
from torch import Tensor

from ..mode import Mode
from . import constants, medians

# In format 1, residuals were averaged over this many readings, and counted up to this many.
_WINDOW, _MOST_COUNTED = 100, 300


def adopt(mode: Mode, old: dict[str, Any]) -> None:
    """Make up records that give the stored estimates and verdicts, and weigh as much."""
    state, observation = mode.state, mode.observation
    judge, context = old["network"]["per_agent"], old["context"]
    if "count" not in judge:  # It was saved before the first round.
        return
    used = observation.used
    age, counted = old["state"]["age"].unsqueeze(1), judge["count"].unsqueeze(1)
    count = counted.where(counted < _MOST_COUNTED, age) * used
    trusted = (judge["trust"] >= 0.5).unsqueeze(1)
    level = (judge["median/0"] * 2).exp().where(judge["median/known"] > 0, torch.nan).unsqueeze(1)

    lasting = judge["mean/residual"]
    variance = (judge["power"] - lasting.square().sum(1)).clamp_min(0).unsqueeze(1) * used
    offset = _unwhitened(mode, lasting.where(trusted, judge["recent/residual"]))
    # What noise explains of an offset is already in the sums, over more readings than these.
    chance = offset.square() * count.clamp_max(_WINDOW) < constants.LIMIT**2 * variance
    offset = offset.masked_fill(chance & trusted, 0)
    mean = mode.predicted() / observation.deviation - offset
    state.update(age=age + 1, count=count, mean=mean, recent=mean.clone(), variance=variance)
    state["last"] = context["readings"] / observation.deviation
    step = context["step"].square().nan_to_num(torch.nan, torch.nan).unsqueeze(1)
    state["step"] = step.where(used, torch.nan)
    state["changes"] = context["changes"].unsqueeze(1) * used
    # Until its reading changes, a distrusted sensor may be one that is frozen.
    state["repeats"] = (count + constants.WINDOW) * ~trusted

    _, logs, known = context["nearby"].unsqueeze(1).unbind(2)
    rounding = (2 * logs / known).exp() / 4
    noise = variance.amax(1, keepdim=True).where(trusted & (counted > 1), level) + rounding
    error = noise / age.clamp_min(1)
    spread = error.fmax((offset.square() * trusted).amax(1, keepdim=True))
    votes = torch.stack([rounding, noise, spread, error], dim=2)
    state["tally"] = medians.ballot(votes, state["medians"])
    state["medians"] = medians.count(state["tally"])
    state["sums"] = old["state"]["sums"][:, :-1] * (error / spread).nan_to_num(1)
    state["mixed"] = state["sums"].clone()


def _unwhitened(mode: Mode, residual: Tensor) -> Tensor:
    """From whitened residuals per reading to residuals in units of each reading's deviation."""
    observation = mode.observation
    residual = residual * observation.used.sum(1, keepdim=True).to(residual).sqrt()
    if observation.covariance.dim() == 2:
        return residual
    root = torch.linalg.cholesky(observation.covariance)
    return (root @ residual.unsqueeze(2)).squeeze(2) / observation.deviation
