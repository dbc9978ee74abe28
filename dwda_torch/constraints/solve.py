"""Least squares over a set X."""

import torch
from torch import Tensor

from .sets import Constraint


def least_squares(
    curvature: Tensor, moment: Tensor, constraint: Constraint | None, guess: Tensor | None = None
) -> Tensor:
    """Argmin over X of x' curvature x / 2 - moment' x, for a batch of [d, d] and [d].

    Directions without curvature keep the value they have in `guess`, a point of X.
    """
    if guess is None:
        guess = torch.zeros_like(moment)
        if constraint is not None:
            constraint.project([guess], 1.0, [guess])
    diagonal = curvature.diagonal(dim1=1, dim2=2)
    limits = torch.finfo(curvature.dtype)
    # Sums that a long outage has discounted to nearly nothing have lost their digits.
    seen = diagonal > limits.tiny / limits.eps**2
    if moment.size(1) == 1:
        curvature = torch.where(seen, diagonal, 1.0).unsqueeze(2)
        free = torch.where(seen, moment / curvature[:, 0], guess)
    else:
        curvature = curvature * (seen.unsqueeze(1) & seen.unsqueeze(2))
        # A ridge on the step, relative to each diagonal entry so that units cancel.
        largest = torch.where(seen.any(1, keepdim=True), diagonal.amax(1, keepdim=True), 1.0)
        ridge = limits.eps**0.65 * torch.where(seen, diagonal, largest)
        ridged = curvature + torch.diag_embed(ridge)
        factors = torch.linalg.lu_factor(ridged)
        free = guess
        for _ in range(2):  # The second step removes the ridge's bias.
            slope = (moment * seen).unsqueeze(2) - curvature @ free.unsqueeze(2)
            free = free + torch.linalg.lu_solve(*factors, slope).squeeze(2)
        curvature = ridged
    return free if constraint is None else constraint.minimise(curvature, free, guess)
