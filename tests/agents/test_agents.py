import copy
import pickle
import random
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.testing import assert_close
from torch_geometric.data import Data
from torch_geometric.nn import GCNConv

from dwda_torch import DWDA, Agents, graphs
from tests.agents import zoo


def test_sparse_embeddings_train():
    agents = Agents(nn.Embedding(3, 1, sparse=True), 2)
    agents(torch.tensor([[0], [2]])).sum().backward()
    assert agents.stack.weight.grad[:, :, 0].tolist() == [[1, 0, 0], [0, 0, 1]]


def test_consensus_averages_parameters_and_buffers():
    agents = Agents(nn.BatchNorm1d(1, momentum=1.0), 3)
    agents(torch.tensor([0.0, 3.0, 9.0]).view(3, 1, 1).expand(3, 2, 1))
    assert agents.consensus().running_mean.item() == pytest.approx(4)
    assert agents.consensus(torch.tensor([1, 1, 0])).running_mean.item() == pytest.approx(1.5)
    assert agents.consensus().num_batches_tracked == 1


def test_agents_draw_their_own_dropout():
    torch.manual_seed(0)
    out = Agents(nn.Dropout(), 2)(torch.ones(2, 100))
    assert not torch.equal(out[0], out[1])


def test_agents_learn_what_only_their_neighbours_see():
    torch.manual_seed(0)
    agents = Agents(nn.Linear(4, 1, bias=False), 4)
    opt = DWDA(agents.parameters(), graphs.cycle(4))
    for _ in range(300):
        opt.zero_grad()
        inputs, targets = torch.eye(4).unsqueeze(1), torch.ones(4, 1, 1)
        agents.losses(mse_loss, inputs, targets).sum().backward()
        opt.step()
    torch.testing.assert_close(agents.agent(0).weight, torch.ones(1, 4), atol=0.01, rtol=0)


def test_bad_input():
    agents = Agents(nn.Linear(2, 2), 3)
    with pytest.raises(ValueError, match="leading dimension of 3"):
        agents(torch.ones(5, 2))
    with pytest.raises(ValueError, match="one number"):
        agents.losses(nn.MSELoss(reduction="none"), torch.ones(3, 2), torch.ones(3, 2))
    with pytest.raises(IndexError, match="0 to 2"):
        agents.agent(3)
    with pytest.raises(ValueError, match="lazy"):
        Agents(nn.LazyLinear(2), 3)
    with pytest.raises(ValueError, match="3 entries"):
        agents([torch.ones(2)] * 2)
    with pytest.raises(ValueError, match="a list with one for each agent"):
        agents(Data(x=torch.ones(3, 2)))
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        agents(torch.ones(3, 4, 5))
    assert not any(agents._unbatched.values())
    with pytest.raises(ValueError, match="TorchScript"):
        Agents(torch.jit.script(nn.Linear(2, 2)), 3)


def test_what_cannot_be_stacked_is_refused():
    def new_parameter(m, x):
        m.a.bias = nn.Parameter(x[0])

    def ragged_buffer(m, x):
        m.kept = x[x > 0]

    x = torch.arange(-4.0, 4).view(2, 1, 4)
    for run, message in ((new_parameter, "a new 'bias' in Linear"), (ragged_buffer, "'kept'")):
        agents = Agents(zoo.Custom(run), 2)
        before = copy.deepcopy(agents.state_dict())
        with pytest.raises(ValueError, match=message):
            agents(x)
        assert_close(agents.state_dict(), before)


def spread(module, n):
    """Agents that differ, and each one's own module."""
    torch.manual_seed(0)
    agents = Agents(module, n)
    for parameter in agents.parameters():
        parameter.data.normal_()
    return agents, [agents.agent(i) for i in range(n)]


class OnGraph(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = GCNConv(4, 3)

    def forward(self, data):
        return self.conv(data.x, data.edge_index)


def test_losses_of_one_graph_for_each_agent():
    agents, own = spread(OnGraph(), 3)
    data = [Data(torch.randn(k, 4), graphs.cycle(k), y=torch.randint(3, (k,))) for k in (3, 5, 8)]
    expected = [cross_entropy(m(d), d.y) for m, d in zip(own, data, strict=True)]
    assert_close(agents.losses(cross_entropy, data, [d.y for d in data]), torch.stack(expected))
    assert_close(agents(Agents.shared(data[1]))[2], own[2](data[1]))


@pytest.mark.parametrize(
    "loss",
    [
        nn.CrossEntropyLoss(torch.tensor([1.0, 2, 3]), ignore_index=0, label_smoothing=0.1),
        nn.MultiMarginLoss(),
        lambda out, y: out[y > 0].square().mean(),
    ],
)
def test_any_loss(loss):
    agents, own = spread(nn.Linear(4, 3), 3)
    x, y = torch.randn(3, 9, 4), torch.randint(3, (3, 9))
    expected = torch.stack([loss(m(x[i]), y[i]) for i, m in enumerate(own)])
    assert_close(agents.losses(loss, x, y), expected)


class Masked(nn.Linear):
    def forward(self, x, mask):
        return super().forward(x) * mask[..., None]


class Mixer(nn.Linear):
    def forward(self, x, mask):
        return (x @ x.T).masked_fill(mask, 0) @ super().forward(x)


@pytest.mark.filterwarnings("error")
def test_keywords_that_fit_in_one_way_only():
    agents, own = spread(GCNConv(4, 3), 2)
    x, edges = torch.randn(2, 5, 4), torch.randint(5, (2, 2, 9))
    assert_close(agents(x, edge_index=edges[0])[1], own[1](x[1], edges[0]))
    assert_close(agents(x, edge_index=edges)[1], own[1](x[1], edges[1]))
    agents, own = spread(nn.TransformerEncoderLayer(4, 2, 8, 0, batch_first=True), 3)
    x, causal = torch.randn(3, 2, 3, 4), torch.ones(3, 3, dtype=torch.bool).triu(1)
    padding = torch.zeros(3, 2, 3, dtype=torch.bool)
    padding[2, :, 1] = True
    out = agents(x, src_mask=causal, src_key_padding_mask=padding)
    assert_close(out[2], own[2](x[2], causal, padding[2]))


def test_keywords_that_fit_both_ways():
    agents, own = spread(Masked(4, 2), 3)
    x, mask = torch.randn(3, 16, 4), torch.rand(3, 16)
    with pytest.raises(ValueError, match=r"keyword mask.*Agents\.each"):
        agents(x[:, :1], mask=mask)
    assert_close(agents(x, mask=mask)[1], own[1](x[1], mask[1]))
    assert_close(agents(x, mask=Agents.each(mask))[1], own[1](x[1], mask[1]))
    assert_close(agents(x, mask=Agents.shared(mask))[1], own[1](x[1], mask))
    assert_close(agents(x, mask=mask[0])[1], own[1](x[1], mask[0]))
    agents, own = spread(Mixer(4, 2), 3)
    x, causal = torch.randn(3, 3, 4), torch.ones(3, 3, dtype=torch.bool).triu(1)
    with pytest.warns(UserWarning, match="It is shared"):
        assert_close(agents(x, mask=causal)[1], own[1](x[1], causal))


def test_attributes_can_be_read_reset_copied_and_pickled():
    agents, own = spread(zoo.Custom(zoo.caches, first=None), 2)
    x, later = torch.randn(2, 2, 5, 4)
    agents(x)
    assert_close(torch.stack(agents.stack.first), x.mean(1))
    for twin in (copy.deepcopy(agents), pickle.loads(pickle.dumps(agents))):
        assert_close(twin(later), agents(later))
    agents.stack.first = None
    assert_close(agents(later)[1], own[1](later[1]))


def test_a_hook_on_the_stack_sees_each_agent_once():
    agents, seen = spread(nn.Linear(4, 2), 3)[0], []
    agents.stack.register_forward_hook(lambda module, args, output: seen.append(output))
    assert_close(agents(torch.randn(3, 5, 4)), torch.stack(seen))


def test_each_agent_draws_from_pythons_generator():
    agents = Agents(zoo.Custom(lambda m, x: x * random.random()), 3)
    assert len(agents(torch.ones(3)).unique()) == 3


def test_an_expanded_input_may_be_edited_in_place():
    agents, own = spread(nn.Sequential(nn.LeakyReLU(0.5, inplace=True), nn.Linear(4, 2)), 3)
    x = torch.randn(5, 4)
    assert_close(agents(x.expand(3, 5, 4))[2], own[2](x.clone()))


def test_a_step_before_backward_is_noticed():
    agents = Agents(nn.GRUCell(2, 2), 2)
    output = agents(torch.ones(2, 1, 2))
    with torch.no_grad():
        agents.stack.weight_hh.add_(1)
    with pytest.raises(RuntimeError, match="inplace"):
        output.sum().backward()


@pytest.mark.parametrize("name", ["cnn", "encoder"])
def test_torchs_modes_and_transforms(name):
    make, draw = (zoo.BATCHED | zoo.OTHERS)[name]
    agents, own = spread(make().eval(), 2)
    x = torch.stack([draw()[0], draw()[0]])
    with torch.autocast("cpu"):
        assert_close(agents(x)[1], own[1](x[1]))
    with torch.inference_mode():
        assert_close(agents(x.clone())[1], own[1](x[1]))
    assert_close(torch.compile(agents, backend="eager")(x), agents(x))
    agents, x = agents.double(), x.double()
    named = dict(agents.named_parameters())
    expected = torch.autograd.grad(agents(x).square().sum(), list(named.values()))
    found = torch.func.grad(lambda p: torch.func.functional_call(agents, p, x).square().sum())(
        named
    )
    assert_close(tuple(found.values()), expected)
    torch.utils.checkpoint.checkpoint(agents, x, use_reentrant=False).square().sum().backward()
    assert_close(tuple(p.grad for p in named.values()), expected)


def test_a_pickle_of_the_first_release_runs():
    path = Path(__file__).parents[1] / "fixtures" / "agents-0.1.0.pt"
    with torch.serialization.safe_globals([(Agents, "dwda_torch.agents.Agents"), nn.Linear, set]):
        agents, x, expected = torch.load(path)
    assert_close(agents(x), expected)
    assert pickle.loads(b"cdwda_torch.agents\nAgents\n.") is Agents
