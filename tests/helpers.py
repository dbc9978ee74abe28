"""Small pieces that several test files share."""

import io

import torch

from dwda_torch import DOA, Metropolis, PushSum, Trust, Uniform

RULES = [Trust(), DOA(0.9), Uniform(), Metropolis(), PushSum()]
SCHEDULES = ["sqrt", "constant", "adagrad", "adam"]


def leaf(values):
    return torch.nn.Parameter(values.detach().clone())


def descend(opt, x, targets, rounds):
    """Run on the losses |x_i - target_i|^2 / 2."""
    for _ in range(rounds):
        x.grad = x.detach() - targets
        opt.step(losses=0.5 * x.grad.reshape(len(x), -1).square().sum(1))


def same_state(ours, theirs):
    """Assert that nested plain data are equal, bit for bit."""
    if isinstance(ours, torch.Tensor):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=0, equal_nan=True)
    elif isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        for key in ours:
            same_state(ours[key], theirs[key])
    elif isinstance(ours, list | tuple):
        for pair in zip(ours, theirs, strict=True):
            same_state(*pair)
    else:
        assert ours == theirs


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)
