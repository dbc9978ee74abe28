"""Snapshots of formats 1 and 2."""

from typing import Any

import torch
from torch import Tensor

from ..compiled.judge import Judge, put, put_sums
from ..observation import Observation
from .constants import LIMIT, TIE, WINDOW

# In format 1, residuals were averaged over this many readings, and counted up to this many.
_WINDOW, _MOST_COUNTED = 100, 300
# The fields of a channel that format 2 had under the same names.
_CHANNEL = "count recent variance held repeats changes last step"


def fill(judge: Judge, old: dict[str, Any], version: int) -> None:
    """Bring a new judge, which has the trust already, to where the snapshot was."""
    was, state = old["state"], judge.state
    put(judge.latest.estimates, was["estimates"], "estimates")
    put(judge.latest.informed, was["informed"], "informed")
    if version == 1:
        if "count" not in old["network"]["per_agent"]:  # It was saved before the first round.
            return
        was = _made_up(judge.observation, old)
    for name in ("age", "weight"):
        put(state.sensors[name], was[name][:, 0], name)
    for name in _CHANNEL.split():
        put(state.channels[name], was[name], name)
    put(state.channels["average"], was["mean"], "mean")
    put(state.channels["earlier"], was["expected"], "expected")
    put_sums(state.mixed, was["mixed"], "mixed")
    put_sums(state.sums, was["sums"], "sums")
    put(state.tally, was["tally"].unflatten(1, (2, -1)), "tally")
    state.sensors["trust"] = judge.latest.trust
    judge.conclude()
    put(state.sensors["steadiness"], was["upheaval"][:, 0].neg().exp(), "upheaval")


def _made_up(observation: Observation, old: dict[str, Any]) -> dict[str, Tensor]:
    """A state of format 2 for one of format 1, which held sums and running means of residuals.

    Its records give the stored estimates and verdicts, and weigh as much.
    """
    judge, context, used = old["network"]["per_agent"], old["context"], observation.used
    age, counted = old["state"]["age"].unsqueeze(1), judge["count"].unsqueeze(1)
    count = counted.where(counted < _MOST_COUNTED, age) * used
    trusted = (judge["trust"] >= 0.5).unsqueeze(1)
    level = (judge["median/0"] * 2).exp().where(judge["median/known"] > 0, torch.nan).unsqueeze(1)

    lasting = judge["mean/residual"]
    variance = (judge["power"] - lasting.square().sum(1)).clamp_min(0).unsqueeze(1) * used
    offset = _unwhitened(observation, lasting.where(trusted, judge["recent/residual"]))
    # What noise explains of an offset is already in the sums, over more readings than these.
    chance = offset.square() * count.clamp_max(_WINDOW) < LIMIT**2 * variance
    offset = offset.masked_fill(chance & trusted, 0)
    mean = (observation.scaled * old["state"]["estimates"].unsqueeze(1)).sum(2) - offset
    step = context["step"].square().nan_to_num(torch.nan, torch.nan).unsqueeze(1)

    _, logs, known = context["nearby"].unsqueeze(1).unbind(2)
    rounding = (2 * logs / known).exp() / 4
    noise = variance.amax(1, keepdim=True).where(trusted & (counted > 1), level) + rounding
    error = noise / age.clamp_min(1)
    spread = error.fmax((offset.square() * trusted).amax(1, keepdim=True))
    votes = torch.cat([rounding, noise, spread, error], dim=1).log()
    cast = votes.isfinite()
    sums = old["state"]["sums"][:, :-1] * (error / spread).nan_to_num(1)
    return {
        "age": age + 1,
        "weight": torch.zeros_like(age),
        "upheaval": torch.zeros_like(age),
        "count": count,
        "mean": mean,
        "recent": mean,
        "variance": variance,
        "held": torch.zeros_like(mean),
        # Until its reading changes, a distrusted sensor may be one that is frozen.
        "repeats": (count + WINDOW) * ~trusted,
        "changes": context["changes"].unsqueeze(1) * used,
        "last": context["readings"] / observation.deviation,
        "step": step.where(used, torch.nan),
        "expected": torch.full_like(mean, torch.nan),
        "mixed": sums,
        "sums": sums,
        "tally": torch.cat([votes.where(cast, 0), cast], dim=1) / TIE,
    }


def _unwhitened(observation: Observation, residual: Tensor) -> Tensor:
    """From whitened residuals per reading to residuals in units of each reading's deviation."""
    residual = residual * observation.used.sum(1, keepdim=True).to(residual).sqrt()
    if observation.covariance.dim() == 2:
        return residual
    root = torch.linalg.cholesky(observation.covariance)
    return (root @ residual.unsqueeze(2)).squeeze(2) / observation.deviation
