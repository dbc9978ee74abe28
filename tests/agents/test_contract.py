"""`Agents` gives what n separate copies of the module give."""

import copy
import dataclasses

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import default_collate

from dwda_torch import Agents
from tests.agents.zoo import BATCHED, OTHERS

N = 3
CASES = BATCHED | OTHERS


@pytest.fixture(autouse=True)
def double_precision():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def separate(make):
    torch.manual_seed(0)
    return make()


def compare(ours, theirs, agent):
    """Check an agent's part of an output, and return the pairs of tensors in it."""
    if isinstance(theirs, torch.Tensor):
        mine = ours if agent is None else ours[agent]
        assert_close(mine, theirs)
        return [(mine, theirs)]
    assert type(ours) is type(theirs)
    if dataclasses.is_dataclass(theirs):
        ours, theirs = vars(ours), vars(theirs)
    if isinstance(theirs, dict):
        assert list(ours) == list(theirs)
        ours, theirs = list(ours.values()), list(theirs.values())
    if isinstance(theirs, tuple | list):
        return [p for a, b in zip(ours, theirs, strict=True) for p in compare(a, b, agent)]
    assert ours == theirs
    return []


def collated(parts):
    first = parts[0]
    if isinstance(first, dict):
        return {"x": (default_collate([part["x"][0] for part in parts]),), "k": first["k"]}
    return torch.stack(parts)


def forward(agents, twins, draw, as_lists):
    batches = [draw() for _ in twins]
    columns = [list(column) for column in zip(*copy.deepcopy(batches), strict=True)]
    output = agents(*(columns if as_lists else map(collated, columns)))
    pairs = []
    for i, twin in enumerate(twins):
        expected = twin(*batches[i])
        pairs += compare(output[i], expected, None) if as_lists else compare(output, expected, i)
    return pairs


def train(agents, twins, draw, as_lists):
    pairs = forward(agents, twins, draw, as_lists)
    weighed = [(a + b) * torch.randn(a.shape) for a, b in pairs if b.requires_grad]
    sum(part.sum() for part in weighed).backward()
    for name, rows in agents.stack.named_parameters():
        own = [twin.get_parameter(name) for twin in twins]
        if all(p.grad is None for p in own):
            assert rows.grad is None
            continue
        assert_close(rows.grad, torch.stack([0 * p if p.grad is None else p.grad for p in own]))
        for p in (rows, *own):
            if p.grad is not None:
                p.data -= 0.05 * p.grad
                p.grad = None


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize("as_lists", [False, True], ids=["stacked", "lists"])
@pytest.mark.parametrize("name", CASES)
def test_agents_equal_separate_copies(name, as_lists):
    make, draw = CASES[name]
    module = separate(make)
    agents, twins = Agents(module, N), [separate(make) for _ in range(N)]
    for training in (True, True, False, True):
        for model in (agents, *twins):
            model.train(training)
        if training:
            train(agents, twins, draw, as_lists)
        else:
            with torch.no_grad():
                forward(agents, twins, draw, as_lists)
        for i, twin in enumerate(twins):
            assert_close(
                {k: v[i] for k, v in agents.stack.named_buffers()}, dict(twin.named_buffers())
            )
    assert name not in BATCHED or not any(agents._unbatched.values())
    assert list(agents.state_dict()) == [f"stack.{key}" for key in twins[0].state_dict()]
    assert_close(module.state_dict(), separate(make).state_dict())
    own, batch = agents.agent(-1), draw()
    assert_close(own.state_dict(), twins[-1].state_dict())
    compare(own(*copy.deepcopy(batch)), twins[-1](*batch), None)
