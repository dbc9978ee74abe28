"""Estimate a vector from a stream, though each sensor sees only one mix of its entries."""

import torch

from dwda_torch import Estimator, graphs

torch.manual_seed(0)
truth, H = torch.tensor([1.0, -2.0, 0.5]), torch.randn(30, 1, 3)
estimator = Estimator(graphs.random_regular(30), H)

for t in range(300):
    z = H @ truth + 0.1 * torch.randn(30, 1)
    z[torch.rand(30) < 0.2] = torch.nan  # Readings go missing.
    if t >= 100:
        z[7] += 1  # Sensor 7 breaks.
    estimates = estimator.update(z)

print(f"The largest error is {(estimates - truth).abs().max():.3f}")
print("Distrusted:", (estimator.trust < 0.5).nonzero().flatten().tolist())
