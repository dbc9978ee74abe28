"""Eight agents train one network in one process, sending two bits a parameter."""

import torch
from torch import nn
from torch.nn.functional import cross_entropy

from dwda_torch import DWDA, Agents, graphs


def batch(*size: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Points of the plane, labelled by whether they lie in a circle."""
    points = torch.randn(*size, 2)
    return points, (points.norm(dim=-1) < 1.2).long()


torch.manual_seed(0)
agents = Agents(nn.Sequential(nn.Linear(2, 256), nn.ReLU(), nn.Linear(256, 2)), n=8)
opt = DWDA(agents.parameters(), graphs.OnePartner(8), schedule="adam", lr=0.01, bits=2)

for _ in range(100):
    opt.zero_grad()
    agents.losses(cross_entropy, *batch(8, 32)).sum().backward()
    opt.step()

model = agents.consensus(opt.trust)
points, labels = batch(1000)
print(f"Accuracy {(model(points).argmax(1) == labels).float().mean():.3f}")
print(f"An agent sent {opt.bytes_sent / 8 / 1000:.0f} kB")
