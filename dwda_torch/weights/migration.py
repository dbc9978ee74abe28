"""The judge's state from older checkpoints. Trust and the long record carry over."""

import math

import torch
from torch import Tensor

from . import constants, record

# Facts of format 1: its records' least rate, the rounds after which a trial lifted, the part of the
# first gradient below which its standard never fell, and how long it judged without a message.
_RATE, _PATIENCE, _SETTLED, _LONELY = 0.01, 300, 0.6, 10


def migrate(learned: dict[str, Tensor], version: int) -> None:
    """Convert in place."""
    if "power" not in learned:
        return
    new = _from_format_2(_from_format_1(learned) if version == 1 else learned)
    learned.clear()
    learned.update(new)


def _from_format_2(old: dict[str, Tensor]) -> dict[str, Tensor]:
    """Its sizes are logarithms of squared norms, and its records are not cut."""
    trust, known, peak = old["trust"], old["known"], old["peak"].exp()
    mean, noise = old["typical"].unbind(1)
    size, bias = mean.logaddexp(noise) / 2, (mean - noise) / 2
    medians = torch.stack([known, size, bias, torch.zeros_like(known)], dim=1)
    kept = (constants.WILD**2 * peak / old["power"]).nan_to_num_(1).clamp_max_(1)
    means = {
        name: record.fold(rows) * kept.sqrt().unsqueeze(1)
        for name, rows in old.items()
        if name.startswith("mean/")
    }
    pull = sum((rows.square().sum(1) for rows in means.values()), torch.zeros_like(trust))
    silence = (old["age"] - old["met"]).clamp_max(constants.WINDOW)
    judged = (silence < constants.WINDOW).to(trust)
    return {
        **means,
        "trust": trust,
        "share": old["share"],
        "age": old["age"],
        "power": kept * old["power"],
        "long power": kept * old["power"],
        "steady": pull.sqrt(),
        "medians": medians * known.unsqueeze(1),
        "peak": peak * known,
        "allowance": old["allowance"] / 2,
        "silence": silence,
        "judged": judged,
        # Until the next review.
        "tolerance": constants.WILD**2 * judged,
        "failed": (trust < 0.5) * judged,
        "trial": old["share"].where(old["share"] < trust, 1),
    }


def _from_format_1(old: dict[str, Tensor]) -> dict[str, Tensor]:
    """What `_from_format_2` needs."""
    trust, known = old["trust"], old["median/known"]
    age = max(float(old["count"].max()), 1.0)

    # The medians were those of log(power) / 2 and of log(1 + mean^2 / (2 rate noise)) / 2.
    rate = min(1.0, max(3 / (age + 2), _RATE))
    ratio = (2 * rate * torch.expm1(2 * old["median/1"])).clamp_min(rate / 2)
    noise = 2 * old["median/0"] - ratio.log1p()
    typical = torch.stack([noise + ratio.log(), noise], dim=1).where(known[:, None] > 0, 0)
    settled = 2 * (old["median/2"] + math.log(_SETTLED))
    acquitted = old["served/level"].maximum(old["served/bias"]) > _PATIENCE
    return {
        **_means(old),
        "trust": trust,
        "share": trust.clone(),
        "power": old["power"],
        "known": known,
        "age": torch.full_like(trust, age),
        "met": (age - old["lonely"]).where(old["lonely"] <= _LONELY, -math.inf),
        "typical": typical,
        "peak": typical.amax(1).maximum(settled).where(known > 0, 0),
        "allowance": 2 * math.log(constants.LIMIT) * acquitted * trust,
    }


def _means(old: dict[str, Tensor]) -> dict[str, Tensor]:
    """One running mean a group, from those of its parameters, named "mean/group.place"."""
    groups: dict[str, dict[int, Tensor]] = {}
    for name, rows in old.items():
        if name.startswith("mean/"):
            group, place = name.split(".")
            groups.setdefault(f"{group}/gradient", {})[int(place)] = rows
    return {name: torch.cat([parts[k] for k in sorted(parts)], 1) for name, parts in groups.items()}
