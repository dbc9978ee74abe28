"""A small task, and two ranks' gossip on it written out by hand."""

import os
import warnings

import torch
from torch import nn

X = torch.randn(32, 3, generator=torch.Generator().manual_seed(0))
Y = X.square().sum(1, keepdim=True)
LR, CLIP, ACCUMULATE = 0.05, 2.0, 2


def as_torchrun(rank):
    """Also make the warnings of dwda_torch and of schedulers errors."""
    os.environ.update(LOCAL_RANK=str(rank), LOCAL_WORLD_SIZE="2", GROUP_RANK="0")
    os.environ.update(TORCHELASTIC_RUN_ID="test", OMP_NUM_THREADS="1")
    warnings.filterwarnings("error", message=r"Rank \d|DWDA|.*lr_scheduler\.step")


def network(seed):
    torch.manual_seed(seed)
    frozen = nn.Linear(3, 4).requires_grad_(False)
    return nn.Sequential(frozen, nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1))


def overflow_once(net, rank):
    """Make rank 1's first gradient infinite, so that only its `GradScaler` skips a step."""
    factors = iter([torch.inf] * rank)
    net[-1].bias.register_hook(lambda grad: grad * next(factors, 1))
    return torch.amp.GradScaler("cpu", init_scale=4)


def loss_of(net, rows):
    return nn.functional.mse_loss(net(X[rows]), Y[rows])


def flat(state):
    """Of a module or a state dict, as a list, which crosses processes by value."""
    state = state.state_dict() if isinstance(state, nn.Module) else state
    return torch.cat([value.flatten().float() for value in state.values()]).tolist()


def by_hand(batches, rate, l2=0.0):
    """The final mean model: x_i = (x_0 + x_1) / 2 - rate(t) g_i, on the batches each rank saw."""
    first, second = ({row for rows in each[:4] for row in rows} for each in batches)
    assert first.isdisjoint(second) and len(first | second) == len(X)
    nets, clipped = [network(0), network(0)], 0
    trained = [[p for p in net.parameters() if p.requires_grad] for net in nets]
    for t in range(len(batches[0]) // ACCUMULATE):
        for net, own in zip(nets, batches, strict=True):
            net.zero_grad()
            for rows in own[t * ACCUMULATE : (t + 1) * ACCUMULATE]:
                (loss_of(net, rows) / ACCUMULATE).backward()
            clipped += nn.utils.clip_grad_norm_(net.parameters(), CLIP) > CLIP
        with torch.no_grad():
            for pair in zip(*trained, strict=True):
                mean = sum(pair) / 2
                for param in pair:
                    param.copy_(mean - rate(t) * (param.grad + l2 * param))
    assert clipped
    return mean_of([flat(net) for net in nets])


def mean_of(models):
    assert models[0] != models[1]
    return torch.tensor(models).mean(0).tolist()
