"""The judge of gradients: against a plain transcription, and on the cases that shaped it."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

from dwda_torch import DWDA, Metropolis, Trust, graphs
from dwda_torch.weights import constants, record
from experiments import bad_data
from tests.helpers import descend, leaf

pytestmark = pytest.mark.filterwarnings("ignore:The graph is not strongly connected")


def run(graph, gradient, shape, rounds, **settings):
    """Return x, and the trust and the shares of all rounds. `gradient` takes x, t and noise."""
    x, random = torch.zeros(shape), torch.Generator().manual_seed(0)
    opt, trust, share = DWDA([x], graph, **settings), [], []
    for t in range(rounds):
        x.grad = gradient(x, t, torch.randn(shape, generator=random))
        opt.step()
        trust.append(opt.trust), share.append(opt.share)
    return x, torch.stack(trust), torch.stack(share)


def transcription(near, gradients):
    """docs/trust.md with plain norms and ratios, for a graph's matrix of neighbours."""

    def fall(x, end):
        return np.clip(np.log(end / x) / np.log(1.5**0.5), 0, 1)

    n, d = gradients.shape[1:]
    degree = near.sum(1) + 1
    ratio = near @ degree / (degree - 1) / degree
    say, u, c = np.minimum(ratio, 1), np.maximum(ratio, 1 / ratio) ** 0.5, 1.5 * (1 + d**-0.5)
    m, p, before, trust, head, allowance = 0, 0, np.zeros(n), np.ones(n), np.ones(n), np.ones(n)
    peak, history = np.zeros(n), np.ones(n)
    for t, g in enumerate(gradients, 1):
        r, size = max(2 / (t + 1), 0.01), np.linalg.norm(g, axis=1)
        m, p = (1 - r) * m + r * g, (1 - r) * p + r * size**2
        mu = np.linalg.norm(m, axis=1)
        sigma = np.sqrt(p - (1 - r) * mu**2)
        own = np.log(np.stack([mu, sigma], 1))
        with np.errstate(invalid="ignore"):
            nearby = np.exp(near @ (trust * np.log(np.maximum(size, peak))) / (near @ trust))
            around = np.exp(near @ (trust * np.log(sigma)) / (near @ trust))
        if t == 1:
            copy, first = own, size
        copy = (near @ copy + copy) / degree[:, None]
        M, S = np.exp(copy).T
        Z, y = np.maximum(M, S), r - 0.01
        history = history ** (1 - 1 / t) * M ** (1 / t)
        peak = Z if t == 1 else np.maximum(Z, peak ** (1 - y) * Z**y)
        head = np.clip(head ** (1 - y) * (np.minimum(mu, first) / M) ** y, 1, 8)
        E, clear = np.fmax(peak, nearby), mu / sigma > c * r**0.5
        q = np.maximum(1, np.sqrt(np.maximum(p - mu**2, 0)) / Z)
        bias = np.where(clear, np.maximum(1, mu / sigma / (M / S) / q / u), 1)
        v = np.fmax(1, around / Z / 1.5)
        pull = np.maximum(1.5 * head * np.maximum(M, history) / mu, (1.5 * v / q) ** 4)
        tests = fall(size / E / u, 8 * 1.5 ** (1 - r)), fall(bias, 8), np.where(clear, pull, 1)
        trust = np.min([trust + r, *tests], 0)
        twice = np.minimum(size, before) / np.max([E, mu, sigma], 0)
        allowance = allowance ** (1 - 1 / 300)
        runaway = fall(np.maximum(twice, 1e-9), c * 1.5**0.5)
        yield trust, np.min([trust, runaway, fall(bias / allowance, 1.5**1.5 * d**0.25)], 0)
        allowance, before = allowance * bias ** (tests[1] / 300), size
        copy = copy + say[:, None] * (np.clip(own - copy, -(r**0.5), r**0.5) + 0.01)


def test_it_equals_a_plain_transcription():
    n, rounds, graph = 14, 320, graphs.erdos_renyi(14, 0.4, seed=1)
    g = np.random.default_rng(0).normal(size=(rounds, n, 3)) + 0.2
    g[:, 0] += 0.7
    g[60:, 1] = 2.5 * g[60:, 1] + 1
    g[100:130, 2] = 50
    g[200:204, 3] *= 6
    g[:, 4] = 0.5
    g[280:] += 30
    near = np.zeros((n, n))
    near[graph[1], graph[0]] = 1
    x = torch.zeros(n, 3, dtype=torch.float64)
    opt, partly = DWDA([x], graph), np.zeros(n, dtype=bool)
    for rows, (trust, share) in zip(g, transcription(near, g), strict=True):
        x.grad = torch.from_numpy(rows)
        opt.step()
        np.testing.assert_allclose(opt.trust, trust, atol=1e-8)
        np.testing.assert_allclose(opt.share, share, atol=1e-8)
        partly |= share < 0.9
    assert partly[:5].all()


def test_bad_data_is_shut_out_and_unusual_data_is_not():
    faulty = [("even", "sign"), ("Dirichlet(0.5)", "sign"), ("Dirichlet(0.5)", "labels")]
    honest = [(split, "none") for split in ("rare class", "small batches", "sorted")]
    runs = [bad_data.Run(*case, 0) for case in faulty + honest]
    accuracy, share = bad_data.train(runs, Trust(), 1200, bad_data.OPTIMIZERS["constant"])
    assert accuracy[:, -3:].mean(1).min() > 93
    assert share[:3, bad_data.TWO].max() < 0.6
    assert share[3:].min() > 0.8


def test_differing_optima_end_with_a_full_share_so_that_exact_stays_exact():
    rings = 8
    optima = torch.randn(rings, 64, generator=torch.Generator().manual_seed(1))
    optima = (optima + torch.linspace(0, 3, rings).unsqueeze(1)).view(-1, 1)
    graph = graphs.disjoint_union([graphs.cycle(64)] * rings, 64)
    settings = {"schedule": "constant", "lr": 0.05, "exact": True}
    x, _, share = run(graph, lambda x, t, _: x - optima, optima.shape, 1500, **settings)
    assert share[800:].eq(1).all()
    assert (x.view(rings, 64) - optima.view(rings, 64).mean(1, keepdim=True)).abs().max() < 1e-3


GRAPHS = {
    "ring": graphs.cycle(20),
    "star": graphs.star(20),
    "directed": graphs.erdos_renyi(20, 0.25, directed=True, seed=0),
    "lossy": graphs.LinkLoss(graphs.random_regular(20), 0.6),
}


@pytest.mark.parametrize(("graph", "width"), [*((name, 1) for name in GRAPHS), ("ring", 1100)])
def test_a_fault_is_shut_out_and_returns_after_its_repair(graph, width):
    def gradient(x, t, noise):
        noise[7] += 1e4 * (50 <= t < 100)
        return x - 1 - noise

    x, trust, _ = run(GRAPHS[graph], gradient, (20, width), 500, schedule="constant", lr=0.02)
    assert trust[50:100, 7].max() == 0
    assert trust[-1].min() > 0.5
    assert (x.mean() - 1).abs() < 0.1


@pytest.mark.parametrize("width", [1, 50])
def test_a_jump_of_the_optimum_costs_at_most_ten_rounds(width):
    def gradient(x, t, noise):
        return x - noise - 1000 * (t >= 250)

    settings = {"schedule": "constant", "lr": 0.1}
    ours, theirs = (
        run(graphs.random_regular(12), gradient, (12, width), 290, weights=rule, **settings)[0]
        for rule in (Trust(), Metropolis())
    )
    assert (1000 - ours).mean() * 0.9**10 < (1000 - theirs).mean()


def test_a_smaller_batch_keeps_its_share():
    scale = torch.tensor([4.0] + [1.0] * 9).unsqueeze(1)
    share = run(graphs.random_regular(10), lambda x, t, noise: scale * noise, (10, 50), 300)[2]
    assert share[10:].min() > 0.99


def test_rare_large_gradients_are_learned():
    def gradient(x, t, noise):
        return torch.sigmoid(x) - (noise > 2.054).float()  # A class of 2%.

    x = run(graphs.cycle(20), gradient, (20, 1), 1000, lr=1)[0]
    assert torch.sigmoid(x).mean() == pytest.approx(0.02, abs=0.005)


def test_of_two_agents_neither_is_the_outlier():
    scale = torch.tensor([[1.0], [30.0]])
    share = run(graphs.path(2), lambda x, t, noise: scale * (x - 1 + noise), (2, 1), 500)[2]
    assert share[300:].mean(0).min() > 0.95


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_agents_without_data_are_no_standard(unit):
    has = (torch.arange(12) % 4 == 0).unsqueeze(1)

    def gradient(x, t, noise):
        return unit * (x - 1 + 0.1 * noise) * has * (t >= 5)

    x, trust, _ = run(graphs.cycle(12), gradient, (12, 2), 400)
    assert trust[200:].min() == 1
    assert (x - 1).abs().max() < 0.1


def test_rounding_is_no_evidence(monkeypatch):
    monkeypatch.setattr(constants, "WINDOW", 20)
    optimum = torch.tensor([0.3]) + 3e-8 * torch.eye(8, 1)
    trust = run(graphs.cycle(8), lambda x, t, z: x - optimum + 1e-10 * z, (8, 1), 900)[1]
    assert trust.min() == 1


@pytest.mark.parametrize("width", [1022, 2042, 50_000])
def test_folding_roughly_keeps_norms(width):
    rows = torch.randn(4, width, generator=torch.Generator().manual_seed(0))
    rows[1], rows[2], rows[3] = 1, torch.arange(width) == width - 1, torch.arange(width) == 0
    folded = record.fold(rows)
    kept = folded.norm(dim=1) / rows.norm(dim=1)
    assert folded.shape == (4, constants.COLUMNS)
    assert kept[[0, 2, 3]].tolist() == pytest.approx([1, 1, 1], abs=0.1)
    assert math.sqrt(0.6) <= kept[1] <= math.sqrt(6)


def test_a_wide_model_is_not_stored():
    x = leaf(torch.zeros(4, 30_000))
    opt = DWDA([x], graphs.cycle(4))
    descend(opt, x, 1.0, 2)
    learned = opt.state_dict()["dwda"]["network"]["per_agent"]
    assert sum(value.numel() for value in learned.values()) < x.numel() / 25


def test_verdicts_of_format_1_carry_on():
    """The fixture is from the first release: agents 0, 1 and 2 are offset, stuck and noisy."""
    saved = torch.load(Path(__file__).parents[1] / "fixtures/trust-format-1.pt", weights_only=True)
    a, b, random = saved["a"], saved["b"], torch.Generator().manual_seed(1)
    opt = DWDA([a, b], graphs.random_regular(12, seed=0))
    opt.load_state_dict(saved["optimizer"])
    assert torch.equal(opt.trust, saved["optimizer"]["dwda"]["network"]["per_agent"]["trust"])
    for _ in range(300):
        z = 1 + torch.randn(12, 5, generator=random)
        z[0], z[1], z[2] = z[0] + 3, 40, 1 + 30 * (z[2] - 1)
        a.grad, b.grad = a - z[:, :2], b - z[:, 2:]
        opt.step()
        assert opt.trust[:3].max() < 0.5 and opt.trust[3:].min() == 1
    assert (torch.cat([a, b], dim=1) - 1).abs().max() < 0.2
