"""Which agents' buffers may enter the mean model.

Nothing mixes buffers or judges them. One NaN or an unscaled input stays in BatchNorm's statistics,
even while the agent's gradients look sound, and a mean that includes it fits no agent's data.
"""

import warnings

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm

from .._text import listing

#: An outlier is this many times as far from the agents' median as the typical agent is.
FAR = 10.0
#: It must also be far enough to matter: a running mean by this many standard deviations, a running
#: variance by this many times itself, and a buffer of unknown meaning by FAR times itself.
MATTERS = 2.0


def sound_weights(stack: nn.Module, weights: Tensor) -> Tensor:
    """The weights [n], with zeros and a warning for agents with a buffer far from the others'."""
    counted = weights.nonzero()[:, 0]
    buffers = {
        name: rows.detach().cpu().reshape(len(rows), -1)[counted].double()
        for name, rows in stack.named_buffers()
        if rows.is_floating_point() and rows.numel()
    }
    outliers = {name: far for name in buffers if (far := _outliers(name, buffers)).any()}
    if not outliers:
        return weights
    first, far = next(iter(outliers)), torch.stack(list(outliers.values())).any(0)
    if far.all():
        text = (
            f"Every agent has a buffer, such as {first!r}, that is not finite or far from the "
            "others'. The mean model includes them all; check the agents' inputs"
        )
    else:
        text = (
            f"The mean model leaves out the buffers of agents {listing(counted[far].tolist())}, "
            f"since their {first!r} is not finite or far from the others'. Check their inputs; if "
            "those are right, agent(i) has the statistics that suit them"
        )
        weights = weights.index_fill(0, counted[far], 0)
    warnings.warn(text, RuntimeWarning, stacklevel=3)
    return weights


def _outliers(name: str, buffers: dict[str, Tensor]) -> Tensor:
    rows = buffers[name]
    middle = rows.nanmedian(0).values
    finite = middle.isfinite()  # A mask may hold infinities on purpose.
    distance = vector_norm((rows - middle)[:, finite], dim=1)
    margin = FAR * vector_norm(middle[finite])
    if len(rows) > 2:  # Of two agents that differ, neither is the odd one out.
        if name.endswith("running_var"):
            margin = MATTERS * vector_norm(middle[finite])
        elif (variances := buffers.get(name.removesuffix("mean") + "var")) is not None:
            margin = MATTERS * variances.nanmedian(0).values.sum().sqrt()
    limit = margin.maximum(FAR * distance.nanmedian())
    return ~distance.isfinite() | ((distance > limit) & (limit > 0))
