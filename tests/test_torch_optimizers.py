"""Adam, momentum and weight decay: against torch's optimizers, and a dense transcription."""

import numpy as np
import pytest
import torch
from torch.optim import SGD, AdamW
from torch.optim.lr_scheduler import CyclicLR, OneCycleLR

from dwda_torch import DWDA, Ball, Metropolis, PushSum, Trust, graphs
from dwda_torch.weights import WeightRule
from tests.dense import Dense, heard
from tests.helpers import RULES, descend, leaf

ALONE = torch.empty(2, 0, dtype=torch.long)
PAIRS = [
    (AdamW, "adam", {"weight_decay": 0.1}),
    (AdamW, "adam", {"weight_decay": 0, "betas": (0.5, 0.9), "eps": 1e-2, "maximize": True}),
    (AdamW, "adam", {"weight_decay": 0, "betas": (0.0, 0.0)}),
    (SGD, "constant", {"momentum": 0.9}),
    (SGD, "constant", {"momentum": 0.8, "nesterov": True}),
    (SGD, "constant", {"weight_decay": 0.3, "maximize": True}),
]
SCHEDULERS = {
    "none": lambda opt: None,
    "one cycle": lambda opt: OneCycleLR(opt, 0.05, total_steps=31),
    "cyclic": lambda opt: CyclicLR(opt, 0.001, 0.05, step_size_up=5),
}


def noise(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize(("peer", "schedule", "options"), PAIRS)
def test_one_agent_equals_torch(peer, schedule, options, scheduler):
    def run(build):
        params = [leaf(noise(0, 1, 2, 3)), leaf(noise(1, 1, 4)), leaf(noise(2, 1))]
        opt = build(params)
        steps = SCHEDULERS[scheduler](opt)
        for t in range(30):
            for k, p in enumerate(params):
                idle = (k == 1 and t % 3 == 1) or (k == 2 and t < 5)
                p.grad = None if idle else p.detach() - noise(t + k, *p.shape)
            opt.step()
            steps and steps.step()
        return torch.cat([p.detach().flatten() for p in params])

    if scheduler != "none" and schedule == "constant" and "weight_decay" in options:
        options = {**options, "weight_decay": 0}  # With momentum, SGD's decay is not decoupled.
    ours = run(lambda p: DWDA(p, ALONE, lr=0.02, schedule=schedule, **options))
    torch.testing.assert_close(ours, run(lambda p: peer(p, lr=0.02, **options)), rtol=0, atol=1e-10)


@pytest.mark.parametrize("rule", ["metropolis", "push"])
def test_momentum_and_decay_match_a_dense_transcription(rule):
    n, start = 5, noise(0, 5, 3)
    links = graphs.LinkLoss(graphs.complete(n), 0.4)
    x, weights = leaf(start), Metropolis() if rule == "metropolis" else PushSum()
    options = {"momentum": 0.7, "weight_decay": 0.2, "weights": weights}
    opt = DWDA([x], links, lr=0.1, schedule="constant", **options)
    dense, velocity = Dense(start.numpy(), 0.1, rule, schedule="constant"), 0
    for t in range(20):
        x.grad = x.detach() - noise(t, n, 3)
        velocity = 0.7 * velocity + dense.x - noise(t, n, 3).numpy()
        opt.step()
        dense.step(links(t), velocity + 0.2 * dense.x, None)
    np.testing.assert_allclose(x.detach(), dense.x, atol=1e-12)


@pytest.mark.parametrize("local", [False, True])
def test_adam_matches_a_dense_transcription(local):
    n, graph = 5, graphs.path(5)
    x = leaf(noise(0, n, 3))
    options = {"weight_decay": 0.2, "weights": Metropolis(), "local_moments": local}
    opt = DWDA([x], graph, lr=0.1, schedule="adam", **options)
    P = Dense(np.zeros((n, 1)), 0, "metropolis").matrix(heard(graph, n))
    v, m, s, own, cuts = x.detach().numpy().copy(), 0, 0, 0, 0
    for t in range(1, 20):
        z = noise(t, n, 3) * torch.tensor([[1000.0 if t == 9 else 1], *[[1]] * 4])
        x.grad, g = x.detach() - z, v - z.numpy()
        opt.step()
        if t > 1 and not local:
            s = P @ s if t > 2 else s
            level = np.maximum(s.sum(1, keepdims=True), own) / (1 - 0.999 ** (t - 1))
            norm = np.linalg.norm(g, axis=1, keepdims=True)
            cut = np.minimum(1, 10 * np.sqrt(level) / norm)
            g, own, cuts = cut * g, 0.999 * own + 0.001 * (cut * norm) ** 2, cuts + (cut < 1).sum()
        m, s = 0.9 * m + 0.1 * g, 0.999 * s + 0.001 * g * g
        v = P @ v - 0.1 * (m / (1 - 0.9**t) / (np.sqrt(s / (1 - 0.999**t)) + 1e-8) + 0.2 * v)
    np.testing.assert_allclose(x.detach(), v, atol=1e-12)
    assert cuts == (not local)


# Among 200, the heavy agent's newest square is a good part of its s, so it counts a little less.
@pytest.mark.parametrize(("n", "heavy", "bias"), [(4, 9.0, 0.1), (200, 300.0, 0.4)])
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_adam_minimises_the_mean_of_losses_with_unequal_weights(n, heavy, bias, unit):
    weight, target = torch.ones(n, 1), torch.full((n, 1), 4.0)
    weight[0], target[0] = heavy, 0
    x = leaf(torch.zeros(n, 5))
    opt = DWDA([x], graphs.complete(n), lr=0.05, schedule="adam", weights=Metropolis())
    anneal = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 600)
    for t in range(600):
        x.grad = unit * weight * (x.detach() - target - 0.3 * noise(t, n, 5).float())
        opt.step()
        anneal.step()
    assert abs(x.mean() - (weight * target).sum() / weight.sum()) < bias


def test_mixed_moments_remove_the_bias_of_entries_that_one_agent_knows_best():
    # Agent i has 100 times the others' curvature in entry i, and its optimum is 1 there, else 0.
    curvature, errors = 1 + 99 * torch.eye(4), {}
    for local in (False, True):
        x = leaf(torch.zeros(4, 4))
        options = {"weights": Metropolis(), "local_moments": local, "betas": (0.9, 0.99)}
        opt = DWDA([x], graphs.complete(4), lr=0.02, schedule="adam", **options)
        for _ in range(600):
            x.grad = curvature * (x.detach() - torch.eye(4))
            opt.step()
        errors[local] = (x.mean(0) - 100 / 103).abs().max()
    assert errors[False] < 0.05 and errors[True] > 0.5


@pytest.mark.parametrize("when", [0, 1, 2, 30])
def test_one_huge_gradient_does_not_stall_adam(when):
    x = leaf(torch.zeros(4, 3))
    opt = DWDA([x], graphs.cycle(4), lr=0.05, schedule="adam", weights=Metropolis())
    for t in range(200):
        x.grad = x.detach() - 1
        x.grad[0] += 1e12 * (t == when)
        opt.step()
    assert (x - 1).abs().max() < 0.05


@pytest.mark.parametrize("start", [0, 2])
@pytest.mark.parametrize("then", [0, 1], ids=["falls silent", "goes on"])
def test_nor_does_one_that_is_an_agents_first(start, then):
    x = torch.zeros(4, 3)
    opt = DWDA([x], graphs.cycle(4), lr=0.05, schedule="adam", weights=Metropolis())
    for t in range(200):
        x.grad = (x - 1) * (t >= start)
        x.grad[0] = 1e12 if t == start else then * x.grad[0]
        opt.step()
    assert (x - 1).abs().max() < 0.05


@pytest.mark.parametrize("rule", RULES, ids=repr)
@pytest.mark.parametrize("options", [{"schedule": "adam"}, {"momentum": 0.5}], ids=str)
def test_they_find_the_optimum_within_a_constraint(rule, options):
    x = leaf(torch.zeros(4, 2))
    opt = DWDA([x], graphs.cycle(4), lr=0.05, weights=rule, constraint=Ball(1), **options)
    descend(opt, x, torch.tensor([3.0, 3.0]), 200)
    torch.testing.assert_close(x.detach(), torch.full((4, 2), 0.5**0.5))


class Muting(WeightRule):
    """Ignores gradients above 100."""

    def weigh(self, round, heard):
        return round.normalise(torch.ones(len(round.links), dtype=round.dtype))

    def gain(self, round):
        return (round.gradients["0.0"].norm(dim=1) < 100).to(round.dtype)


@pytest.mark.parametrize("options", [{"schedule": "adam"}, {"momentum": 0.9}], ids=str)
def test_a_rejected_gradient_leaves_no_trace(options):
    def run(gradients):
        x = leaf(torch.zeros(1, 1, dtype=torch.float64))
        opt, shares = DWDA([x], ALONE, lr=0.1, weights=Muting(), **options), []
        for gradient in gradients:
            x.grad = torch.full_like(x, gradient)
            opt.step()
            shares.append(opt.share.item())
        return x.item(), shares

    assert run([1e3, 1, 1e3, 2, 3]) == run([1e9, 1, -1e9, 2, 3])
    assert run([1e3, 1, 1e3, 2, 3])[1] == [0, 1, 0, 1, 1]
    if "schedule" in options:
        assert run([1e3, 1, 1e3, 2, 3])[0] == pytest.approx(run([1, 2, 3])[0], abs=1e-12)


def test_share_is_the_part_of_each_gradient_that_was_used():
    x = leaf(torch.zeros(8, 20, dtype=torch.float64))
    opt = DWDA([x], graphs.complete(8), lr=0.01, schedule="constant", weights=Trust())
    assert opt.share.tolist() == [1] * 8
    for t in range(80):
        x.grad = noise(t, 8, 20) * torch.tensor([100.0, *[1] * 7]).unsqueeze(1)
        before = x.detach().clone()
        opt.step()
        used = (opt.mixing_matrix().to_dense() @ before - x.detach()) / 0.01
        torch.testing.assert_close(used, opt.share.unsqueeze(1) * x.grad)
    assert opt.share[0] < 0.1


@pytest.mark.parametrize("schedule", ["sqrt", "constant", "adagrad", "adam"])
def test_weight_decay_settles_between_zero_and_the_optimum(schedule):
    x = leaf(torch.zeros(4, 1))
    opt = DWDA([{"params": [x], "weight_decay": 0.5}], graphs.cycle(4), lr=0.1, schedule=schedule)
    for t in range(400):
        x.grad = x.detach() - 1 + (-1) ** t
        opt.step()
    assert 0.4 < x.mean() < 0.8


def test_adam_has_a_default_lr_of_its_own():
    x, z = leaf(torch.zeros(4)), leaf(torch.zeros(4))
    for given, expected in (({}, [0.5, 1e-3]), ({"lr": 0.5}, [0.5, 0.5])):
        opt = DWDA([{"params": [x]}, {"params": [z], "schedule": "adam"}], graphs.cycle(4), **given)
        assert [group["lr"] for group in opt.param_groups] == expected


@pytest.mark.parametrize(
    ("group", "options", "named"),
    [
        ({"amsgrad": True}, {"schedule": "adam"}, "amsgrad"),
        ({"dampening": 0.5}, {}, "dampening"),
        ({"betas": (0.5, 0.9)}, {}, "betas"),
        ({}, {"schedule": "adam", "momentum": 0.9}, "momentum"),
    ],
)
def test_an_option_that_has_no_effect_is_named(group, options, named):
    with pytest.warns(UserWarning, match=f"ignores {named}"):
        DWDA([{"params": [leaf(torch.zeros(4))], **group}], graphs.cycle(4), **options)


@pytest.mark.filterwarnings("error::UserWarning")
def test_own_keys_and_idle_values_pass_in_silence():
    group = {"params": [leaf(torch.zeros(4))], "name": "head", "amsgrad": False, "foreach": True}
    assert DWDA([group], graphs.cycle(4)).param_groups[0]["name"] == "head"


@pytest.mark.parametrize(
    "options",
    [{"momentum": 1}, {"betas": (0.9, 1)}, {"betas": 0.9}, {"eps": -1}, {"weight_decay": np.nan}],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        DWDA([leaf(torch.zeros(4))], graphs.cycle(4), **options)
