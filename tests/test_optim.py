"""What the network achieves, and what it refuses."""

import networkx as nx
import pytest
import torch
from torch_geometric import EdgeIndex
from torch_geometric.data import Data

from dwda_torch import DOA, DWDA, Ball, Box, Metropolis, PushSum, Trust, Uniform, graphs
from tests.helpers import RULES, SCHEDULES, descend, leaf, same_state

RING = graphs.cycle(6)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("rule", RULES, ids=repr)
class TestWithoutGradients:
    def run(self, start, rule, schedule, rounds):
        x = leaf(start)
        x.grad = torch.zeros_like(x)
        opt = DWDA([x], graphs.complete(6), weights=rule, schedule=schedule)
        links = graphs.LinkLoss(graphs.complete(6), 0.5)
        for t in range(rounds):
            opt.step(losses=torch.zeros(6), edge_index=links(t))
        return x.detach()

    def test_equal_agents_stay_put(self, rule, schedule):
        start = torch.tensor([1.0, -3.0, 0.1]).repeat(6, 1)
        assert torch.equal(self.run(start, rule, schedule, 30), start)

    def test_agents_that_start_apart_agree(self, rule, schedule):
        start = torch.arange(6.0, dtype=torch.float64).unsqueeze(1)
        x = self.run(start, rule, schedule, 80)
        assert x.max() - x.min() < 1e-8
        assert 1 < x.mean() < 4


def test_defaults_reach_the_mean_optimum():
    targets = 2 + torch.randn(6, 3, generator=torch.Generator().manual_seed(0))
    x = leaf(torch.zeros(6, 3))
    opt = DWDA([x], RING)
    for _ in range(1500):
        x.grad = x.detach() - targets
        opt.step()
    assert (x - targets.mean(0)).abs().max() < 0.03


def test_push_sum_is_unbiased_on_an_unbalanced_digraph():
    edges = torch.cat([graphs.cycle(6, directed=True), graphs.star(6, directed=True)], dim=1)
    targets = 6 * torch.eye(6, 1, dtype=torch.float64)
    error = {}
    for rule in (PushSum(), Uniform()):
        x = leaf(torch.zeros_like(targets))
        descend(DWDA([x], edges, weights=rule, schedule="constant", lr=0.005), x, targets, 2000)
        error[type(rule)] = (x - targets.mean()).abs().mean()
    assert error[PushSum] < 0.05
    assert error[Uniform] > 0.5


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_discount_follows_a_jump(schedule):
    error = {}
    for discount in (1.0, 0.9):
        x = leaf(torch.zeros(6, 1))
        opt = DWDA([x], RING, lr=0.5, schedule=schedule, discount=discount, constraint=Ball(1))
        descend(opt, x, 5.0, 300)
        descend(opt, x, -5.0, 60)
        error[discount] = (x + 1).abs().max()
    assert error[0.9] < 0.01
    assert error[1.0] > 1


@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_one_agent_and_a_round_without_links(rule):
    none = torch.empty(2, 0, dtype=torch.long)
    for n, graph in ((1, none), (6, RING)):
        x = leaf(torch.zeros(n, 1))
        opt = DWDA([x], graph, weights=rule, schedule="constant", lr=0.5)
        x.grad = torch.ones(n, 1)
        opt.step(losses=torch.ones(n), edge_index=none)
        assert torch.equal(x, torch.full((n, 1), -0.5))
        assert torch.equal(opt.mixing_matrix().to_dense(), torch.eye(n))


@pytest.mark.parametrize(
    "graph",
    [
        torch.cat([RING, RING, torch.tensor([[2], [2]])], dim=1),
        RING.int().flip(1),
        RING.numpy(),
        EdgeIndex(RING),
        Data(edge_index=RING, num_nodes=6),
        nx.cycle_graph(6),
        nx.MultiGraph(nx.cycle_graph("abcdef")),
    ],
    ids=lambda graph: type(graph).__name__,
)
def test_every_form_of_a_graph_counts_each_link_once(graph):
    x = leaf(torch.zeros(6, 1))
    opt = DWDA([x], graph, weights=Uniform())
    expected = (torch.eye(6) + torch.eye(6).roll(1, 0) + torch.eye(6).roll(-1, 0)) / 3
    for edge_index in (None, graph):
        opt.step(edge_index=edge_index)
        torch.testing.assert_close(opt.mixing_matrix().to_dense(), expected)


def test_a_disconnected_graph_names_who_is_cut_off():
    with pytest.warns(UserWarning, match="agents 6, 7 are cut off"):
        DWDA([leaf(torch.zeros(8))], torch.cat([RING, torch.tensor([[0], [6]])], dim=1))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, 1e30])
@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_a_bad_gradient_counts_as_none_and_is_reported_once(rule, bad):
    def run(gradient, loss):
        x = leaf(torch.zeros(6, 2))
        opt = DWDA([x], RING, weights=rule)
        for _ in range(5):
            x.grad, losses = x.detach() - 1, torch.ones(6)
            x.grad[2], losses[2] = gradient, loss
            opt.step(losses=losses)
        return x

    with pytest.warns(RuntimeWarning, match="agents 2 is") as caught:
        x = run(bad, 1.0)
    assert len(caught) == 1
    with pytest.warns(RuntimeWarning):
        assert torch.equal(x, run(7.0, torch.nan))
    assert x.min() > 0
    if not isinstance(rule, Trust):  # To Trust, a zero gradient is evidence.
        assert torch.equal(x, run(0.0, 0.0))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: DWDA([x], nx.cycle_graph(5)), "leading dimension of 5"),
        (lambda x: DWDA([x, leaf(torch.zeros(5))], RING), "leading dimension of 6"),
        (lambda x: DWDA([leaf(torch.zeros(()))], RING), "leading dimension"),
        (lambda x: DWDA([x], RING + 1), "Index 6 .* out of range"),
        (lambda x: DWDA([x], RING - 1), "Index -1"),
        (lambda x: DWDA([x], RING.T), r"shape \[2, links\]"),
        (lambda x: DWDA([x], RING.float()), "integer"),
        (lambda x: DWDA([x], "ring"), "networkx"),
        (lambda x: DWDA([x], RING, weights=DOA(1.1)), r"beta in \[0, 1\]"),
        (lambda x: DWDA([x], RING, weights=DOA), "weight rule"),
        (lambda x: DWDA([x], RING, schedule="cosine"), "schedule"),
        (lambda x: DWDA([x], RING, lr=-1), "lr"),
        (lambda x: DWDA([x], RING, discount=0), "discount"),
        (lambda x: DWDA([x], RING, constraint=0.5), "Ball"),
        (lambda x: DWDA([{"params": [x], "weights": Uniform()}], RING), "one weight rule"),
        (lambda x: DWDA([x], graphs.cycle(6, directed=True), weights=Metropolis()), "directed"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(leaf(torch.zeros(6, 2)))


@pytest.mark.parametrize(
    ("rule", "arguments", "message"),
    [
        (DOA(), {}, "missing"),
        (DOA(), {"losses": torch.ones(())}, r"shape \[6\]"),
        (DOA(), {"losses": torch.ones(6, 1), "edge_index": graphs.complete(6)}, r"shape \[6\]"),
        (Trust(), {"edge_index": RING + 1}, "out of range"),
        (Metropolis(), {"edge_index": torch.tensor([[0], [3]])}, "0 -> 3 has no opposite"),
    ],
)
def test_a_bad_round_changes_nothing(rule, arguments, message):
    x = leaf(torch.zeros(6, 2))
    opt = DWDA([x], RING, weights=rule)
    descend(opt, x, 1.0, 3)
    before = opt.state_dict(), x.detach().clone()
    with pytest.raises(ValueError, match=message):
        opt.step(**arguments)
    same_state((opt.state_dict(), x.detach()), before)


def test_box_bounds_must_fit_the_vector():
    x = leaf(torch.zeros(6, 2))
    opt = DWDA([x], RING, constraint=Box(0, [1, 2, 3]))
    with pytest.raises(ValueError, match="have 2 entries"):
        descend(opt, x, 1.0, 1)


def test_averaged_restores_the_iterate_and_refuses_to_step():
    x = leaf(torch.zeros(6, 1))
    opt = DWDA([x], RING, schedule="constant", lr=1.0)
    descend(opt, x, 3.0, 2)
    with pytest.raises(RuntimeError, match="outside"), opt.averaged():
        torch.testing.assert_close(x.detach(), torch.full((6, 1), 2.0))
        opt.step()
    torch.testing.assert_close(x.detach(), torch.full((6, 1), 3.0))
    with (
        pytest.raises(RuntimeError, match="average=True"),
        DWDA([x], RING, average=False).averaged(),
    ):
        pass
