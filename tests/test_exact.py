"""`exact=True`: agents whose data differ agree on the optimum under a constant step."""

import numpy as np
import pytest
import torch

from dwda_torch import DOA, DWDA, Box, Metropolis, PushSum, Trust, Uniform, graphs
from tests.dense import Dense, heard
from tests.helpers import leaf, same_state

N = 12
RING = graphs.cycle(N)
TARGETS = torch.randn(N, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def build(graph=RING, **options):
    x = leaf(torch.zeros_like(TARGETS))
    options = {"lr": 0.1, "weights": Metropolis(), "exact": True, **options}
    return x, DWDA([x], graph, schedule="constant", **options)


def run(x, opt, rounds, links=None, targets=TARGETS):
    for _ in range(rounds):
        x.grad = x.detach() - targets
        opt.step(edge_index=links)
    return x.detach()


def test_it_matches_a_dense_transcription():
    graph = graphs.random_tree(N)
    P = Dense(np.zeros((N, 1)), 0, "metropolis").matrix(heard(graph, N))
    y, z = np.zeros((N, 2)), np.zeros((N, N, 2))
    for _ in range(30):
        f = P[:, :, None] * (y[None] - y[:, None])
        y, z = y + (f + z).sum(1) + 0.1 * (-y - TARGETS.numpy()), z + f / 4
    np.testing.assert_allclose(run(*build(graph), 30), -y, atol=1e-12)


@pytest.mark.parametrize(
    ("graph", "options", "rounds"),
    [
        (RING, {}, 400),
        (RING, {"weights": Trust()}, 600),
        (RING, {"momentum": 0.5, "lr": 0.03}, 600),
        (graphs.star(N), {}, 1000),
        (graphs.LinkLoss(RING, 0.3), {}, 600),
        (graphs.LinkLoss(RING, 0.8), {"lr": 0.02}, 3000),
        (graphs.Periodic(RING, 2), {}, 600),
        (graphs.Periodic(graphs.complete(N), 40), {"lr": 0.02}, 4000),
    ],
)
def test_it_reaches_the_optimum(graph, options, rounds):
    assert (run(*build(graph, **options), rounds) - TARGETS.mean(0)).abs().max() < 1e-6


def test_without_it_agents_stay_apart():
    assert (run(*build(exact=False), 400) - TARGETS.mean(0)).abs().max() > 0.1


def test_it_reaches_the_optimum_of_a_set():
    x = run(*build(constraint=Box(0.5, 9)), 800, targets=TARGETS + torch.tensor([0, 2]))
    assert (x - (TARGETS.mean(0) + torch.tensor([0, 2])).clamp_min(0.5)).abs().max() < 1e-6


@pytest.mark.parametrize("rule", [Metropolis(), Trust()], ids=repr)
def test_survivors_reach_their_own_optimum_and_the_whole_one_when_the_agent_returns(rule):
    x, opt = build(weights=rule)
    run(x, opt, 200)
    without = RING[:, (RING != 0).all(0)]
    assert (run(x, opt, 1500, without)[1:] - TARGETS[1:].mean(0)).abs().max() < 1e-6
    assert (run(x, opt, 800) - TARGETS.mean(0)).abs().max() < 1e-6


def test_a_broken_agent_is_left_out():
    x, opt = build(graphs.random_regular(N), weights=Trust())
    targets = torch.cat([torch.full((1, 2), 1e3), TARGETS[1:]])
    assert (run(x, opt, 1000, targets=targets) - TARGETS[1:].mean(0)).abs().max() < 1e-4


def test_a_parameter_that_sits_out_resumes_where_it_was():
    x, other = leaf(torch.zeros_like(TARGETS)), leaf(torch.zeros_like(TARGETS))
    opt = DWDA([x, other], RING, lr=0.1, schedule="constant", weights=Metropolis(), exact=True)
    for t in range(40):
        x.grad, other.grad = None if t % 2 else x.detach() - TARGETS, other.detach() - TARGETS
        opt.step()
    torch.testing.assert_close(x.detach(), run(*build(), 20))


def test_it_resumes_bit_for_bit():
    (x, opt), (other, twin) = (build(graphs.LinkLoss(RING, 0.5)) for _ in range(2))
    other.detach().copy_(run(x, opt, 20))
    twin.load_state_dict(opt.state_dict())
    assert torch.equal(run(other, twin, 20), run(x, opt, 20))


@pytest.mark.parametrize("rule", [DOA(), Uniform(), PushSum()], ids=repr)
def test_weights_that_are_not_symmetric_are_refused(rule):
    with pytest.raises(ValueError, match="symmetric"):
        build(weights=rule)


def test_one_way_links_are_refused_and_change_nothing():
    x, opt = build(weights=Trust())
    run(x, opt, 3)
    before = opt.state_dict()
    with pytest.raises(ValueError, match=r"exact=True needs .* both ways.* has no opposite"):
        run(x, opt, 1, RING[:, 1:])
    same_state(opt.state_dict(), before)
