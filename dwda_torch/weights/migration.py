"""The judge's state from a format-1 checkpoint, whose judge tracked other scores."""

import math

import torch
from torch import Tensor

from . import constants, record

# Facts of format 1: its records' least rate, the rounds after which a trial lifted, the part of the
# first gradient below which its standard never fell, and how long it judged without a message.
_RATE, _PATIENCE, _SETTLED, _LONELY = 0.01, 300, 0.6, 10


def from_format_1(learned: dict[str, Tensor]) -> None:
    """Convert in place. Trust and the records carry over; the medians are worked out from them."""
    if "power" not in learned:
        return
    old = dict(learned)
    learned.clear()
    trust, known, power = old["trust"], old["median/known"], old["power"]
    nothing = record.nothing(trust.dtype)
    age = max(float(old["count"].max()), 1.0)
    means = _means(old)

    # The medians were those of log(power) / 2 and of log(1 + mean^2 / (2 rate noise)) / 2.
    rate = min(1.0, max(3 / (age + 2), _RATE))
    ratio = (2 * rate * torch.expm1(2 * old["median/1"])).clamp_min(rate / 2)
    noise = 2 * old["median/0"] - ratio.log1p()
    typical = torch.stack([noise + ratio.log(), noise], dim=1).where(known[:, None] > 0, nothing)
    settled = 2 * (old["median/2"] + math.log(_SETTLED))

    mean = sum((rows.square().sum(1) for rows in means.values()), torch.zeros_like(power))
    mean = mean.log().clamp_min(nothing)
    limit = 2 * math.log(constants.LIMIT)
    acquitted = old["served/level"].maximum(old["served/bias"]) > _PATIENCE
    learned.update(means, trust=trust, share=trust.clone(), power=power, known=known)
    learned.update(
        {
            "age": torch.full_like(trust, age),
            "met": (age - old["lonely"]).where(old["lonely"] <= _LONELY, -math.inf),
            "typical": typical,
            "peak": typical.amax(1).maximum(settled).where(known > 0, nothing),
            "history": typical[:, 0].clone(),
            # An agent that was trusted as it stood may stay where it is.
            "first": mean,
            "head start": (mean - typical[:, 0]).clamp(0, limit) * trust,
            "allowance": limit * acquitted * trust,
        }
    )


def _means(old: dict[str, Tensor]) -> dict[str, Tensor]:
    """One running mean a group, from those of its parameters, named "mean/group.place"."""
    groups: dict[str, dict[int, Tensor]] = {}
    for name, rows in old.items():
        if name.startswith("mean/"):
            group, place = name.split(".")
            groups.setdefault(f"{group}/gradient", {})[int(place)] = rows
    joined = {
        name: torch.cat([parts[k] for k in sorted(parts)], 1) for name, parts in groups.items()
    }
    return {
        name: record.fold(rows) if rows.size(1) > constants.COLUMNS else rows
        for name, rows in joined.items()
    }
