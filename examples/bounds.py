"""Hold a run to the paper's bounds on regret and on the network error."""

import torch

from dwda_torch import DWDA, Ball, Metropolis, analysis, graphs
from dwda_torch.sensors import SensorModel

n, k, T = 20, 0.25, 200
graph, sensors = graphs.random_regular(n), SensorModel(n, 0.1, paper=True)
x = torch.zeros(n, 1, dtype=torch.float64, requires_grad=True)
opt = DWDA([x], graph, lr=k, schedule="sqrt", weights=Metropolis(), constraint=Ball(0.5))
regret, matrices = analysis.Regret(sensors.H, Ball(0.5)), []

for t in range(T):
    z = sensors.read(t)
    regret.update(x, z)
    opt.zero_grad()
    sensors.losses(x, z).sum().backward()
    opt.step()
    matrices.append(opt.mixing_matrix())

nu = analysis.fixed_nu(graph)
R, L = analysis.sensor_constants(corrected=True)
bounds = analysis.Bounds(n=n, R=R, L=L, gamma=analysis.measured_gamma(matrices, nu), nu=nu)
error = analysis.dual_distances(opt).max()
print(f"Regret {regret.of_iterate.max():.2f}, for a bound of {bounds.regret(T, k):.0f}")
print(f"Network error {error:.2f}, for a bound of {bounds.network_error:.0f}")
