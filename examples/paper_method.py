"""The paper's method: sensors estimate one number, over links that come and go."""

import torch

from dwda_torch import DOA, DWDA, Ball, graphs
from dwda_torch.reporting import Logger
from dwda_torch.sensors import SensorModel

sensors = SensorModel(n=100, theta=0.1)
links = graphs.LinkLoss(graphs.random_regular(100), 0.3)
x = torch.zeros(100, 1, requires_grad=True)
opt = DWDA([x], links, lr=4, schedule="sqrt", weights=DOA(0.9), constraint=Ball(0.5))

with Logger() as logger:
    for t in range(500):
        losses = sensors.losses(x, sensors.read(t))
        opt.zero_grad()
        losses.sum().backward()
        opt.step(losses=losses)
        if t % 10 == 0:
            logger.log(t, opt, losses=losses, truth=sensors.theta)

print(f"The estimates run from {x.min():.3f} to {x.max():.3f}, for a true 0.1")
print(f"See the curves with: tensorboard --logdir {logger.folder}")
