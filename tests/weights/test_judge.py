"""The judge of gradients, on the cases that shaped it."""

import math
from pathlib import Path

import pytest
import torch

from dwda_torch import DWDA, Metropolis, Trust, graphs
from dwda_torch.weights import TrustWarning, constants, record
from experiments.training import bad_data, healthy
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


def test_bad_data_is_shut_out_and_unusual_data_is_not():
    faulty = [("even", "sign"), ("Dirichlet(0.5)", "sign"), ("even", "times 30")]
    honest = [(split, "none") for split in ("rare class", "small batches", "sorted")]
    runs = [bad_data.Run(*case, 0) for case in faulty + honest]
    accuracy, share = bad_data.train(runs, Trust(), 1000, bad_data.OPTIMIZERS["constant"])
    assert accuracy[:, -3:].mean(1).min() > 94
    assert share[:3, bad_data.TWO].max() < 0.3
    assert share[3:].min() == 1


def test_flipped_signs_do_not_ruin_adam():
    """Two that are left in end near 40. One alone is outweighed, and so may not be caught."""
    runs = [bad_data.Run("even", "sign", 0)]
    with pytest.warns(TrustWarning):
        accuracy, share = bad_data.train(runs, Trust(), 800, bad_data.OPTIMIZERS["adam"])
    assert accuracy[0, -1] > 90
    assert share[0, bad_data.TWO].min() < 0.9
    assert set((share[0] < 1).nonzero()[0]) <= set(bad_data.TWO)


def test_only_the_strict_judge_shuts_out_wrong_labels():
    runs, settings = [bad_data.Run("Dirichlet(0.5)", "labels", 0)], bad_data.OPTIMIZERS["constant"]
    with pytest.warns(TrustWarning, match=r'in doubt of agents? [05].*"hard".*strict=True'):
        assert bad_data.train(runs, Trust(), 800, settings)[1].min() == 1
    accuracy, share = bad_data.train(runs, Trust(strict=True), 800, settings)
    assert accuracy[:, -3:].mean() > 93
    assert share[0, bad_data.TWO].max() < 0.6


@pytest.mark.parametrize("schedule", ["momentum", "adam"])
def test_skewed_data_keep_every_share_on_any_graph(schedule):
    runs = healthy.train(healthy.TASKS["Huber regression"], healthy.SCHEDULES[schedule], 1, 200)
    assert len(runs) == 12 and all(shares.min() == 1 for shares in runs.values())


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
    assert trust[250:, 7].min() > 0.5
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


@pytest.mark.parametrize("lr", [0.003, 0.03, 0.3])
def test_new_data_are_no_ascent(lr):
    def gradient(x, t, noise):
        return x - noise - 6 * (t >= 200) * torch.eye(10, 1)

    share = run(graphs.cycle(10), gradient, (10, 150), 400, schedule="constant", lr=lr)[2]
    assert share.min() == 1


def test_the_agent_that_leads_the_way_off_a_saddle_does_not_climb():
    pull = torch.tensor([4.0] + [1.0] * 7).unsqueeze(1)

    def gradient(x, t, noise):
        return pull * (x**3 - x - 1e-4) + 1e-5 * noise

    x, _, share = run(graphs.cycle(8), gradient, (8, 150), 300, schedule="constant", lr=0.03)
    assert share.min() == 1 and (x - 1).abs().max() < 0.01


def test_a_leaf_that_is_pulled_from_its_own_optimum_does_not_climb():
    x = torch.randn(24, 150, generator=torch.Generator().manual_seed(0))
    x[5] *= 4
    optima, opt = x.clone(), DWDA([x], graphs.star(24), schedule="constant", lr=1.0)
    for t in range(300):
        x.grad, opt.param_groups[0]["lr"] = x - optima, 0.985**t
        opt.step()
        assert opt.share.min() == 1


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


@pytest.mark.parametrize("width", [212, 422, 50_000])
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
