"""Under torch.compile, agents still give what they give eagerly."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from dwda_torch import Agents

LAYER = nn.Linear(4, 4)


@pytest.mark.parametrize(
    ("module", "whole"),
    [
        (nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4)), True),
        (nn.Sequential(LAYER, nn.ReLU(), LAYER), False),
        (nn.Embedding(3, 4, padding_idx=0), False),
    ],
    ids=["one graph", "shared layer", "padding"],
)
def test_losses_gradients_and_buffers(module, whole):
    torch.compiler.reset()
    agents = Agents(module, 3)
    twin, targets = copy.deepcopy(agents), torch.randn(3, 5, 4)
    x = torch.arange(15).view(3, 5) % 3 if isinstance(module, nn.Embedding) else targets.flip(1)
    compiled = torch.compile(agents.losses, fullgraph=whole, backend="aot_eager")
    results = []
    for model, run in ((agents, compiled), (twin, twin.losses)):
        losses = run(mse_loss, x, targets)
        losses.sum().backward()
        results.append([losses, *(p.grad for p in model.parameters()), *model.buffers()])
    torch.testing.assert_close(*results)
