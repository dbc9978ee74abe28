"""A researcher's own matrix, set and loss."""

import numpy as np
import pytest
import torch
from scipy import sparse

from dwda_torch import DWDA, Ball, Constraint, Estimator, Fixed, graphs
from dwda_torch.analysis import ComparatorRegret, Regret
from dwda_torch.weights import WeightRule
from tests.helpers import through_a_file

RING, EYE = graphs.cycle(5), torch.eye(5, dtype=torch.float64)
LOPSIDED = 0.5 * EYE + 0.375 * EYE.roll(1, 0) + 0.125 * EYE.roll(-1, 0)
SYMMETRIC = (LOPSIDED + LOPSIDED.T) / 2
FORMS = {
    "tensor": lambda P: P,
    "float32": lambda P: P.float(),
    "numpy": lambda P: P.numpy(),
    "list": lambda P: P.tolist(),
    "coo": lambda P: P.to_sparse(),
    "csr": lambda P: P.to_sparse_csr(),
    "scipy": lambda P: sparse.csc_matrix(P.numpy()),
}


def build(P, graph=RING, **options):
    x = torch.zeros(5, 2, dtype=torch.float64)
    return x, DWDA([x], graph, weights=Fixed(P), schedule="constant", lr=0.1, **options)


@pytest.mark.parametrize("form", FORMS)
def test_it_mixes_with_the_matrix_and_a_receiver_keeps_what_is_down(form):
    links = graphs.LinkLoss(graphs.complete(5), 0.3)
    (x, opt), own = build(FORMS[form](LOPSIDED), links), torch.zeros(5, 2, dtype=torch.float64)
    for t in range(10):
        x.grad = torch.randn(5, 2, generator=torch.Generator().manual_seed(t)).double()
        opt.step()
        P = torch.zeros_like(LOPSIDED)
        sender, receiver = links(t)
        P[receiver, sender] = LOPSIDED[receiver, sender]
        P += torch.diag(1 - P.sum(1))
        own = P @ own - 0.1 * x.grad
        torch.testing.assert_close(opt.mixing_matrix().to_dense(), P)
    torch.testing.assert_close(x, own)


def test_exact_takes_a_symmetric_matrix_only():
    x, opt = build(SYMMETRIC, exact=True)
    for _ in range(400):
        x.grad = x - torch.arange(5.0).unsqueeze(1)
        opt.step()
    torch.testing.assert_close(x, torch.full_like(x, 2))
    with pytest.raises(ValueError, match="symmetric"):
        build(LOPSIDED, exact=True)


@pytest.mark.parametrize(
    ("P", "graph", "message"),
    [
        (1.2 * LOPSIDED, RING, "row 0 sums to 1.2"),
        (LOPSIDED * torch.nan, RING, "sums to nan"),
        (LOPSIDED[:4], RING, "square"),
        (torch.eye(4), RING, "for 5 agents"),
        (torch.eye(4), lambda t: RING, "for 5 agents"),
        (LOPSIDED, graphs.path(5), r"P\[0, 4\] is not zero, but the graph has no link 4 -> 0"),
    ],
)
def test_a_matrix_that_does_not_fit_is_refused(P, graph, message):
    with pytest.raises(ValueError, match=message):
        build(P, graph)


def test_a_checkpoint_knows_its_matrix():
    (x, opt), (twin, other) = build(LOPSIDED), build(LOPSIDED.to_sparse())
    x.grad = twin.grad = torch.arange(10.0).double().view(5, 2)
    opt.step()
    state = through_a_file(opt.state_dict())
    twin.copy_(x)
    other.load_state_dict(state)
    opt.step(), other.step()
    assert torch.equal(x, twin)
    with pytest.raises(ValueError, match="another weight rule"):
        build(SYMMETRIC)[1].load_state_dict(state)


def test_it_serves_the_estimator_and_bits():
    estimator, z = Estimator(RING, torch.ones(5, 1, 1), weights=Fixed(LOPSIDED)), torch.arange(5.0)
    x, opt = build(SYMMETRIC, bits=2)
    for _ in range(300):
        estimator.update(z.unsqueeze(1))
        x.grad = x - z.unsqueeze(1)
        opt.step()
    assert (estimator.estimates - 2).abs().max() < 0.05 and (x.mean(0) - 2).abs().max() < 1e-3
    assert (x - 2).abs().max() < 0.5


def test_a_rule_sees_each_links_ends():
    class Lookup(WeightRule):
        def weigh(self, round, heard):
            return LOPSIDED[round.receiver, round.sender]

    x = torch.zeros(5, 1, dtype=torch.float64)
    opt, x.grad = DWDA([x], RING, weights=Lookup()), torch.ones_like(x)
    opt.step()
    assert torch.equal(opt.mixing_matrix().to_dense(), LOPSIDED)


class ZeroSum(Constraint):
    def nearest(self, x):
        return x - x.mean(1, keepdim=True)


@pytest.mark.parametrize(("schedule", "lr"), [("sqrt", 1.5), ("constant", 0.1), ("adagrad", 1.5)])
def test_a_set_of_ones_own_spans_the_parameters_of_a_group(schedule, lr):
    a, b = torch.zeros(5, 1), torch.zeros(5, 2)
    opt = DWDA([a, b], RING, constraint=ZeroSum(), schedule=schedule, lr=lr)
    for _ in range(500):
        a.grad, b.grad = a - 6, b - torch.tensor([1.0, 2])
        opt.step()
    expected = torch.tensor([3.0, -2, -1]).expand(5, 3)
    torch.testing.assert_close(torch.cat([a, b], 1), expected, atol=0.1, rtol=0)
    opt.load_state_dict(through_a_file(opt.state_dict()))


@pytest.mark.parametrize(
    ("nearest", "message"), [(lambda x: x[0], "a point for each row"), (lambda x: x / x, "finite")]
)
def test_a_broken_set_is_named_before_any_change(nearest, message):
    x, broken = torch.zeros(5, 2), type("Broken", (Constraint,), {"nearest": staticmethod(nearest)})
    opt, x.grad = DWDA([x], RING, constraint=broken()), torch.ones(5, 2)
    with pytest.raises(ValueError, match=f"Broken.nearest.*{message}"):
        opt.step()
    assert not opt.state and not x.any()


def test_a_set_is_refused_where_it_cannot_serve():
    with pytest.raises(TypeError, match=r"nearest\(x\)"):
        DWDA([torch.zeros(5, 1)], RING, constraint=Constraint())
    with pytest.raises(TypeError, match="use DWDA"):
        Estimator(RING, torch.ones(5, 1, 2), constraint=ZeroSum())


def test_regret_against_the_best_point_equals_that_of_least_squares():
    rng = np.random.default_rng(0)
    H, z, x = (torch.tensor(rng.normal(size=s)) for s in [(5, 3, 2), (20, 5, 3), (20, 5, 2)])
    known = Regret(H, Ball(0.1))
    for t in range(20):
        known.update(x[t], z[t])
    regret = ComparatorRegret(known.best[0])
    for t in range(20):
        regret.update(x[t], lambda point, t=t: (z[t] - H @ point).square().sum(1).mean() / 2)
        state, regret = through_a_file(regret.state_dict()), ComparatorRegret(known.best[0])
        regret.load_state_dict(state)
    with pytest.raises(ValueError, match="one number"):
        regret.update(x[0], lambda point: point)
    with pytest.raises(ValueError, match="comparator's shape"):
        regret.update(z[0], torch.sum)
    with pytest.raises(ValueError, match="another comparator"):
        ComparatorRegret([0.0, 0]).load_state_dict(state)
    torch.testing.assert_close(regret.of_iterate, known.of_iterate)
    torch.testing.assert_close(regret.of_average, known.of_average)
