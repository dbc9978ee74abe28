"""Bad inputs in one agent, batches passed as keywords, and things that come and go."""

import contextlib
import random

import numpy as np
import pytest
import torch
from torch import nn

from dwda_torch import Agents

N = 6


def normalised(change):
    torch.manual_seed(0)
    agents, x = Agents(nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8)), N), torch.rand(N, 64, 4)
    agents.stack.register_buffer("mask", torch.tensor([0, -torch.inf]).repeat(N, 1))
    change(x)
    for _ in range(30):
        agents(x)
    return agents


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x[3, 0, :1].fill_(torch.nan),
        lambda x: x[3, 0, :1].fill_(torch.inf),
        lambda x: x[3].mul_(255),
        lambda x: x[3].sub_(100),
        lambda x: x[3].mul_(3),
        lambda x: x.add_(1000)[3].add_(2),
        lambda x: x[3].zero_().sub_(1),
    ],
    ids=["nan", "infinite", "unscaled", "shifted", "tripled", "offset far from zero", "stuck"],
)
def test_bad_inputs_stay_out_of_the_mean_buffers(spoil):
    agents = normalised(spoil)
    agents.stack[0].bias.data[3] += N
    with pytest.warns(RuntimeWarning, match="buffers of agents 3, since their '1.running_"):
        model = agents.consensus(torch.ones(N))
    for name, rows in agents.stack[1].named_buffers():
        expected = rows[[0, 1, 2, 4, 5]].float().mean(0)
        torch.testing.assert_close(model[1].get_buffer(name).float(), expected)
    torch.testing.assert_close(model[0].bias, agents.stack[0].bias.mean(0))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x[:2].mul_(1.3).add_(0.1),
        lambda x: x.mul_(torch.arange(1, N + 1).view(N, 1, 1)).add_(torch.arange(N).view(N, 1, 1)),
    ],
    ids=["two a little", "all a lot"],
)
def test_buffers_that_merely_differ_are_averaged(change):
    agents = normalised(change)
    model = agents.consensus()
    torch.testing.assert_close(model[1].running_var, agents.stack[1].running_var.mean(0))
    assert model.mask.tolist() == [0, -torch.inf]


class Lenient(nn.Module):
    """Like a Hugging Face model, it reshapes whatever it is given."""

    def forward(self, ids, mask, labels=None):
        mask = mask.reshape(-1, ids.size(-1))[: len(ids)]
        return (ids * mask).sum(-1) + (0 if labels is None else labels.view(len(ids)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(3, 3, 5), (3, 2, 3), (3, 3, 3), (3, 2, 5), (1, 2, 5)])
def test_keywords_that_hold_a_batch_for_each_agent_are_split(shape):
    ids, mask, labels = torch.randn(shape), torch.randn(shape), torch.randn(shape[:2])
    agents, expected = Agents(Lenient(), shape[0]), (ids * mask).sum(-1)
    torch.testing.assert_close(agents(ids, mask=mask), expected)
    torch.testing.assert_close(agents(ids=Agents.each(ids), mask=mask), expected)
    torch.testing.assert_close(agents(labels=labels, ids=ids, mask=mask), expected + labels)


@pytest.mark.filterwarnings("error:The leading size")
@pytest.mark.parametrize("shape", [(3, 3, 3), (3, 2, 5), (1, 1, 4)])
@pytest.mark.parametrize("classes", [1, 2], ids=["regression", "classification"])
def test_a_hugging_face_batch_simply_works(shape, classes):
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1, "vocab_size": 9}
    config = transformers.BertConfig(
        num_hidden_layers=1, num_labels=classes, initializer_range=0.5, **sizes
    )
    model = transformers.BertForSequenceClassification(config).eval()
    batch = {
        "input_ids": torch.randint(9, shape),
        "attention_mask": torch.arange(shape[2]) <= torch.randint(shape[2], (*shape[:2], 1)),
        "labels": torch.randn(shape[:2]) if classes == 1 else torch.randint(2, shape[:2]),
    }
    own = [model(**{key: rows[i] for key, rows in batch.items()}).loss for i in range(shape[0])]
    torch.testing.assert_close(Agents(model, shape[0])(**batch).loss, torch.stack(own))


CALLS = []


class Moody(nn.Linear):
    draw, odd = None, False

    def forward(self, x):
        CALLS.append(1)
        x = x.sort().values if self.odd else x
        return super().forward(x) + (self.draw() if self.draw else 0)


@pytest.mark.parametrize("draw", [lambda: random.random(), lambda: np.random.normal()])
def test_each_agent_draws_its_own_number_also_after_a_warm_up(draw):
    agents, x = Agents(Moody(1, 1), N), torch.ones(N, 1)
    assert len(agents(x).unique()) == 1
    agents.stack.draw = draw
    assert len(agents(x).unique()) == N


@contextlib.contextmanager
def odd(stack):
    stack.odd = True
    yield
    stack.odd = False


@pytest.mark.parametrize(
    ("passing", "wait"),
    [
        (lambda stack: stack.register_forward_hook(lambda *_: None), 0),
        (lambda stack: torch.autocast("cpu"), 0),
        (odd, 7),
    ],
    ids=["hook", "autocast", "operation"],
)
def test_batching_returns_when_its_obstacle_has_passed(passing, wait):
    agents, x = Agents(Moody(2, 2), N), torch.randn(N, 3, 2)
    with passing(agents.stack):
        agents(x)
    CALLS.clear()
    for _ in range(20):
        agents(x)
    assert len(CALLS) == wait * N + (20 - wait)
