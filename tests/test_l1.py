"""The l1 term: against scikit-learn's lasso, closed forms and a dense transcription."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

from dwda_torch import DWDA, Ball, Box, Metropolis, PushSum, Screen, Simplex, Trust, graphs
from tests.dense import Dense, heard
from tests.helpers import through_a_file

N, RING = 8, graphs.cycle(8)
DIRECTED = graphs.erdos_renyi(N, 0.4, directed=True)
TARGET = torch.tensor([2.0, -1.2, 0.3, -0.1, 0.0], dtype=torch.float64)
SHRUNK = torch.tensor([1.5, -0.7, 0, 0, 0], dtype=torch.float64)
SPREAD = 0.2 * torch.linspace(-1, 1, N, dtype=torch.float64).unsqueeze(1)


def build(graph=RING, **options):
    x = torch.ones(N, 5, dtype=torch.float64)
    return x, DWDA([x], graph, **{"l1": 0.5, "schedule": "constant", "lr": 0.1, **options})


def run(x, opt, rounds, spread=SPREAD):
    for _ in range(rounds):
        x.grad = x - TARGET - spread
        opt.step()
    return x


def assert_solves(x, expected, atol):
    assert torch.equal(x == 0, (expected == 0).expand_as(x))
    torch.testing.assert_close(x.mean(0), expected, atol=atol, rtol=0)


@pytest.mark.parametrize("rule", [Metropolis(), Trust()], ids=repr)
@pytest.mark.parametrize("seed", [0, 1])
def test_a_split_lasso_equals_scikit_learns(rule, seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(N, 25, 20))
    b = A @ (rng.normal(size=20) * (rng.random(20) < 0.4)) + 0.5 * rng.normal(size=(N, 25))
    lasso = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(A.reshape(-1, 20), b.ravel())
    A, b, x = torch.tensor(A), torch.tensor(b), torch.zeros(N, 20, dtype=torch.float64)
    opt = DWDA([x], RING, schedule="constant", lr=0.05, exact=True, l1=0.1, weights=rule)
    for _ in range(1500):
        x.grad = (A * ((A * x[:, None]).sum(2) - b)[..., None]).mean(1)
        opt.step()
    expected = torch.tensor(lasso.coef_).expand_as(x)
    assert 0 < (lasso.coef_ == 0).sum() < 20 and torch.equal(x == 0, expected == 0)
    torch.testing.assert_close(x, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("options", "atol"),
    [
        ({"exact": True}, 1e-9),
        ({"exact": True, "momentum": 0.5}, 1e-9),
        ({"exact": True, "momentum": 0.5, "nesterov": True}, 1e-9),
        ({"exact": True, "graph": graphs.LinkLoss(RING, 0.3)}, 1e-6),
        ({"schedule": "adagrad", "lr": 1.0}, 0.01),
        ({"schedule": "adagrad", "lr": 1.0, "discount": 0.99}, 0.03),
        ({"schedule": "sqrt", "lr": 4.0}, 0.02),
        ({"weights": PushSum(), "graph": DIRECTED, "lr": 0.02}, 0.02),
        ({"weights": Screen(), "graph": graphs.complete(N)}, 0.05),
    ],
)
def test_each_schedule_solves_the_stated_problem(options, atol):
    assert_solves(run(*build(**options), 600), SHRUNK, atol)


@pytest.mark.parametrize(
    ("X", "expected"),
    [
        (Ball(1), SHRUNK / SHRUNK.norm()),
        (Box(-0.5, [1, 1, 1, 1, 1]), SHRUNK.clamp(-0.5, 1)),
        (Box(0.1, 9), SHRUNK.clamp_min(0.1)),
    ],
    ids=repr,
)
def test_within_a_set(X, expected):
    assert_solves(
        run(*build(constraint=X, exact=True), 3000 if type(X) is Ball else 400), expected, 2e-3
    )


def test_it_equals_a_dense_transcription_under_a_scheduler_and_a_discount():
    x, opt = build(schedule="sqrt", lr=1.0, discount=0.9, weights=Metropolis())
    scheduler = torch.optim.lr_scheduler.ExponentialLR(opt, 0.95)
    P = torch.tensor(Dense(np.zeros((N, 1)), 0, "metropolis").matrix(heard(RING, N)))
    own, y, total, clock = x.clone(), 0 * x, 0, 0
    for t in range(30):
        y = 0.9 * P @ y + 0.95**t * (own - TARGET - SPREAD)
        total, clock = 0.9 * total + 0.95**t, 0.9 * clock + 1
        own = torch.nn.functional.softshrink(1 - y / clock**0.5, 0.5 * total / clock**0.5)
        torch.testing.assert_close(run(x, opt, 1), own)
        scheduler.step()


def test_a_muted_agent_does_not_strengthen_the_term():
    x, opt = build(exact=True)
    assert_solves(run(x, opt, 500, 1e4 * torch.eye(N, 1)), SHRUNK, 1e-6)
    assert opt.share[0] == 0


def test_each_group_has_its_own_and_it_may_change():
    x, z = (torch.ones(N, 5, dtype=torch.float64) for _ in range(2))
    groups = [{"params": [x], "l1": 0.5}, {"params": [z]}]
    opt = DWDA(groups, RING, schedule="constant", lr=0.2, exact=True)
    for l1, expected in ((0.5, SHRUNK), (0, TARGET)):
        opt.param_groups[0]["l1"] = l1
        for _ in range(1200 if l1 == 0 else 150):
            x.grad, z.grad = x - TARGET, z - TARGET
            opt.step()
        assert_solves(x, expected, 1e-9)
        torch.testing.assert_close(z, TARGET.expand_as(z))


def test_a_parameter_that_was_frozen_goes_on_from_its_value():
    a, b = (torch.ones(N, 5, dtype=torch.float64, requires_grad=True) for _ in range(2))
    opt = DWDA([a, b], RING, schedule="constant", lr=0.2, l1=0.5, exact=True)
    for rounds, frozen in ((150, False), (100, True), (1, False)):
        b.requires_grad_(not frozen)
        for _ in range(rounds):
            a.grad, b.grad = a.detach() - TARGET, None if frozen else b.detach() - TARGET
            opt.step()
        assert_solves(torch.cat([a, b]).detach(), SHRUNK, 1e-9)


def test_annealing_to_zero_keeps_the_solution():
    x, opt = build(lr=0.3)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 200)
    for _ in range(200):
        run(x, opt, 1)
        scheduler.step()
    assert_solves(run(x, opt, 50), SHRUNK, 1e-3)


def test_a_checkpoint_continues_and_an_edit_starts_again():
    (x, opt), (twin, other) = build(exact=True), build(exact=True)
    twin.copy_(run(x, opt, 20))
    other.load_state_dict(through_a_file(opt.state_dict()))
    assert torch.equal(run(x, opt, 20), run(twin, other, 20))
    x, opt = build()
    run(x, opt, 300).fill_(1)
    torch.testing.assert_close(run(x, opt, 1), run(*build(), 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": "adam"}, "one step size"),
        ({"constraint": Simplex()}, "Ball and Box"),
        ({"bits": 2}, "with bits"),
        ({"l1": -1}, "l1 >= 0"),
    ],
)
def test_what_would_be_wrong_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)
