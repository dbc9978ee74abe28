"""Which agents' buffers may enter the mean model.

Nothing mixes buffers or judges them. One NaN or an unscaled input stays in BatchNorm's statistics,
even while the agent's gradients look sound.
"""

import warnings

import torch
from torch import Tensor, nn

from .._text import listing

#: A buffer this many times its usual size away from the agents' median comes from other inputs.
FAR = 10.0


def sound_weights(stack: nn.Module, weights: Tensor) -> Tensor:
    """The weights [n], with zeros and a warning for agents with a buffer far from the others'."""
    counted = weights.nonzero()[:, 0]
    far, names = torch.zeros(len(counted), dtype=torch.bool), []
    for name, rows in stack.named_buffers():
        if rows.is_floating_point() and rows.numel():
            outliers = _outliers(rows.detach().cpu().reshape(len(rows), -1)[counted].double())
            far |= outliers
            names += [name] if outliers.any() else []
    if not far.any():
        return weights
    if far.all():
        warnings.warn(
            f"Every agent has a buffer, such as {names[0]!r}, that is not finite or far from the "
            "others'. The mean model includes them all; check the agents' inputs",
            RuntimeWarning,
            stacklevel=3,
        )
        return weights
    warnings.warn(
        f"The mean model leaves out the buffers of agents {listing(counted[far].tolist())}, since "
        f"their {names[0]!r} is not finite or far from the others'. Check their inputs",
        RuntimeWarning,
        stacklevel=3,
    )
    return weights.index_fill(0, counted[far], 0)


def _outliers(rows: Tensor) -> Tensor:
    middle = rows.nanmedian(0).values
    # A mask may hold infinities on purpose.
    finite = middle.isfinite()
    distance = torch.linalg.vector_norm((rows - middle)[:, finite], dim=1)
    usual = distance.nanmedian().maximum(torch.linalg.vector_norm(middle[finite]))
    return ~distance.isfinite() | ((distance > FAR * usual) & (usual > 0))
