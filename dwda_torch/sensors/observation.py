"""From one round's readings to each sensor's share of the least-squares problem."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

#: No finer relative resolution is assumed of readings, however exact their type.
FINEST = 1e-10


class Observation:
    """Checked observation matrices and noise, in float64."""

    def __init__(self, H: Any, covariance: Any) -> None:
        H = as_tensor(H)
        if H.dim() != 3 or 0 in H.shape:
            raise ValueError(
                f"Expected H of shape [sensors, readings, parameters] (got {list(H.shape)}); "
                "use ones(n, 1, 1) if all sensors read the same scalar"
            )
        if not H.isfinite().all():
            raise ValueError("Expected a finite H (got NaN or infinity); pad it with zeros")
        self.dtype = H.dtype if H.is_floating_point() else torch.float64
        self.H = H.to(torch.float64, copy=True)
        #: Which readings [n, p] are not padding.
        self.used = self.H.any(2)
        self.covariance = _checked_covariance(covariance, self.H)
        noise = self.covariance
        #: The standard deviation [n, p] of each reading's noise.
        self.deviation = (noise if noise.dim() == 2 else noise.diagonal(dim1=1, dim2=2)).sqrt()
        #: H, in units of that deviation.
        self.scaled = self.H / self.deviation.unsqueeze(2)

    def correlation(self) -> Tensor:
        """The correlation [n, p, p] of each sensor's noise, or [n, 0, 0] if there is none."""
        if self.covariance.dim() == 2 or self.H.size(1) == 1:
            return self.H.new_zeros(len(self.H), 0, 0)
        return self.covariance / (self.deviation.unsqueeze(1) * self.deviation.unsqueeze(2))

    def rounding(self, z: Tensor) -> float:
        """The relative rounding error of readings of this type, and of H."""
        return max(FINEST, _eps(z.dtype), _eps(self.dtype))

    def observe(self, z: Tensor) -> "Seen":
        """Take in float64 readings [n, p], with NaN for missing ones."""
        taken = self.used & (z == z)
        H, y = self._whiten(self.H, taken), self._whiten(z.unsqueeze(2), taken)
        sums = torch.cat([(H.mT @ H).flatten(1), (H * y).sum(1)], dim=1)
        return Seen(z, taken, H, y.squeeze(2), sums)

    def _whiten(self, rows: Tensor, taken: Tensor) -> Tensor:
        """Bring rows [n, p, k] to independent noise of unit variance; zero where not taken."""
        rows = rows.where(taken.unsqueeze(2), 0)
        if self.covariance.dim() == 2 or rows.size(1) == 1:
            return rows / self.deviation.unsqueeze(2)
        # The readings that are present have the marginal covariance.
        unit = torch.eye(rows.size(1), dtype=rows.dtype, device=rows.device)
        marginal = self.covariance.where(taken.unsqueeze(1) & taken.unsqueeze(2), unit)
        return torch.linalg.solve_triangular(torch.linalg.cholesky(marginal), rows, upper=False)


class Seen(NamedTuple):
    """One round's readings [n, p], and which of them there are."""

    z: Tensor
    taken: Tensor
    #: The whitened observation matrices and readings, zero where a reading is missing.
    H: Tensor
    y: Tensor
    #: H'H and H'y side by side, [n, d * d + d].
    sums: Tensor


def split(sums: Tensor) -> tuple[Tensor, Tensor]:
    """Views of the curvature [n, d, d] and the moment [n, d] in rows of `Seen.sums`."""
    d = math.isqrt(sums.size(1))
    return sums[:, : d * d].view(-1, d, d), sums[:, d * d :]


def as_tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach()
    if type(values) is np.ndarray and values.dtype == float:  # The usual case, five times as fast.
        return torch.from_numpy(values.copy())
    # Through NumPy, because torch would round a list of floats to float32. Masked entries and
    # None become NaN.
    array = np.ma.array(values, copy=True)
    floats = array if array.dtype.kind == "f" else array.astype(float)
    return torch.from_numpy(np.ascontiguousarray(np.ma.filled(floats, np.nan)))


@cache
def _eps(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps if dtype.is_floating_point else 0.0


def _checked_covariance(covariance: Any, H: Tensor) -> Tensor:
    """Variances [n, p] or matrices [n, p, p]."""
    n, p, _ = H.shape
    noise = H.new_ones(n) if covariance is None else as_tensor(covariance).to(H, copy=True)
    if noise.shape not in ((n,), (n, p), (n, p, p)):
        raise ValueError(
            f"Expected a covariance of shape [{n}], [{n}, {p}] or [{n}, {p}, {p}] "
            f"(got {list(noise.shape)})"
        )
    if noise.dim() < 3:
        noise = noise.view(n, -1).expand(n, p)
        sound = (noise > 0).all()
    else:
        skew = (noise - noise.mT).abs() > 1e-5 * noise.abs().amax((1, 2), keepdim=True)
        sound = ~skew.any() & ~torch.linalg.cholesky_ex(noise).info.any()
    if not (sound and noise.isfinite().all()):
        raise ValueError(
            "Expected a finite, symmetric, positive definite covariance for every sensor; "
            "give padded readings a variance of one"
        )
    return noise
