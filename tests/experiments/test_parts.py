"""The shared runner, problems and baselines, against plain NumPy."""

import numpy as np
import pytest
import torch

from dwda_torch import DOA, Box, graphs
from experiments.common.baselines import CentralDualAveraging, GradientDescent, GradientTracking
from experiments.common.harness import Experiment, options
from experiments.paper.problems import SIDE, D, Hinge, Logistic, Stream
from experiments.paper.sensing import Case, N, paper_sensors, simulate

from ..dense import Dense, box, heard

pytestmark = pytest.mark.filterwarnings("ignore:The graph is not strongly connected")


def test_a_batched_network_runs_as_it_would_alone():
    experiment = Experiment("trial", options("", rounds=20).parse_args(["--quick"]))
    networks = [graphs.path(N), graphs.random_regular(N)]
    links = graphs.LinkLoss(graphs.disjoint_union(networks, N), 0.5)
    model = paper_sensors([0, 1], 0.3)
    cases = {"other": Case(networks, paper_sensors([5, 6])), "this": Case(networks, model, links)}
    trace = simulate(experiment, cases, DOA(0.9))["this"]

    H, twin = model.H[N:, 0].numpy(), Dense(np.zeros((N, 1)), 0.25, 0.9, box(-0.5, 0.5))
    for t in range(20):
        residual = H * twin.x - model.read(t)[N:].numpy()
        twin.step(links(t)[:, links(t)[0] >= N] - N, H * residual, 0.5 * residual[:, 0] ** 2)
    np.testing.assert_allclose(trace.x[1, :, -1], twin.x[:, 0])
    np.testing.assert_allclose(trace.matrix(1).toarray(), twin.P)


@pytest.mark.parametrize("make", [Hinge, Logistic, lambda seeds: Stream(seeds, 16, 2000)])
def test_gradients_match_the_loss_and_nothing_beats_the_minimum(make):
    problem = make([0, 1])
    points = torch.tensor(np.random.default_rng(0).normal(size=(2, D)), requires_grad=True)
    (slope,) = torch.autograd.grad(problem.excess(points).sum(), points)
    stream = isinstance(problem, Stream)
    x = points.detach().repeat_interleave(16, dim=0)
    gradients = torch.stack([problem.gradient(x, t) for t in range(2000 if stream else 1)])
    mean = gradients.mean(0).view(2, 16, D).mean(1)
    np.testing.assert_allclose(mean, slope, atol=5e-4 if stream else 1e-12)
    nudges = torch.tensor(np.random.default_rng(1).normal(0, 0.01, (2, 200, D)))
    near = (problem.best.view(-1, 1, D) + nudges).clamp(-SIDE, SIDE)
    assert problem.excess(near.view(-1, D)).min() > 0


@pytest.mark.parametrize("name", ["descent", "tracking", "central"])
def test_baselines_follow_their_definitions(name):
    n, graph = 5, graphs.path(5)
    targets = np.random.default_rng(0).normal(size=(n, 2))
    x, settings = torch.zeros(n, 2).double(), {"schedule": "sqrt", "constraint": Box(-0.3, 1)}
    if name == "central":
        method = CentralDualAveraging(x, n, lr=0.4, **settings)
    else:
        kind = GradientDescent if name == "descent" else GradientTracking
        method = kind(x, graph, lr=0.4, **settings)
    P = Dense(targets, 1, "metropolis").matrix(heard(graph, n))
    plain, s, last, y = (np.zeros((n, 2)) for _ in range(4))
    for t in range(1, 20):
        x.grad = x - torch.tensor(targets)
        method.step()
        g, alpha = plain - targets, 0.4 / t**0.5
        s, last, y = P @ s + g - last, g, y + g.mean(0)
        moved = {"descent": P @ plain - alpha * g, "tracking": P @ plain - alpha * s}
        plain = moved.get(name, -alpha * y).clip(-0.3, 1)
    np.testing.assert_allclose(x, plain)
