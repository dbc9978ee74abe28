"""Agents that share their frozen parameters, against agents that do not."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.testing import assert_close

from dwda_torch import DWDA, Agents, graphs

N = 4


def twins():
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(3, 8).requires_grad_(False), nn.Tanh(), nn.Linear(8, 1))
    return Agents(module, N, share_frozen=True), Agents(module, N)


def copies(agents):
    weight = agents.stack[0].weight
    return weight.untyped_storage().nbytes() // weight[0].nbytes


@pytest.mark.parametrize("split", [lambda rows: rows, list], ids=["batched", "one by one"])
def test_they_train_alike_also_after_unfreezing(split):
    pair, x, y = twins(), torch.randn(N, 5, 3), torch.randn(N, 5, 1)
    optimizers = [DWDA(agents.parameters(), graphs.cycle(N)) for agents in pair]
    for expected in (1, N):
        for agents, opt in zip(pair, optimizers, strict=True):
            for _ in range(3):
                opt.zero_grad()
                agents.losses(mse_loss, split(x), split(y)).sum().backward()
                opt.step()
        assert [copies(agents) for agents in pair] == [expected, N]
        assert_close(*(agents.state_dict() for agents in pair))
        assert_close(*(agents.consensus().state_dict() for agents in pair))
        for agents in pair:
            agents.requires_grad_(True)


def test_a_batched_call_makes_no_copy_for_each_agent():
    table = nn.Embedding(1000, 16).requires_grad_(False)
    agents, ids = Agents(table, N, share_frozen=True), torch.randint(1000, (N, 2))
    with torch.profiler.profile(profile_memory=True) as profile:
        assert_close(agents(ids), table(ids))
    assert 0 < max(event.cpu_memory_usage for event in profile.events()) < table.weight.nbytes


def test_loading_keeps_equal_rows_shared_and_others_apart():
    shared, apart = twins()
    for change, expected in ((apart.stack[0].weight, 1), (apart.stack[0].weight[2], N)):
        change.add_(1)
        shared.load_state_dict(apart.state_dict())
        assert_close(shared.state_dict(), apart.state_dict())
        assert copies(shared) == expected


def test_copies_and_pickles_run_and_own_their_memory():
    (shared, apart), x = twins(), torch.randn(N, 5, 3)
    for twin in (copy.deepcopy(shared), pickle.loads(pickle.dumps(shared))):
        twin.load_state_dict(apart.state_dict())
        assert_close(twin(x), apart(x))
    for model in (shared.agent(1), shared.consensus()):
        model[0].weight.zero_()
    assert_close(shared(x), apart(x))


def test_a_forward_that_edits_a_shared_parameter_is_refused():
    agents = Agents(nn.Embedding(3, 2, max_norm=0.01).requires_grad_(False), N, share_frozen=True)
    with pytest.raises(ValueError, match="without share_frozen"):
        agents(torch.zeros(N, 1, dtype=torch.long))
