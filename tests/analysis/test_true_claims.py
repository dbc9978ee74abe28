"""The paper's inequalities that hold, under the conditions that docs/evidence/paper.md gives."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from dwda_torch import DOA, Ball, Box, Metropolis, Simplex, Uniform, analysis, graphs

from ..dense import heard
from .cases import matrix, paper_optimizer, random_graph, random_stochastic, seeds

sizes = st.integers(2, 8)


def weights_on(rng, graph, n):
    P = heard(graph, n) * rng.uniform(0.05, 1, (n, n))
    return P / P.sum(1, keepdims=True)


@given(seeds, st.floats(0.01, 100))
@pytest.mark.parametrize(
    ("constraint", "norm", "dual_norm"),
    [(Ball(1), 2, 2), (Box(-1, 0.5), 2, 2), (Simplex(), 1, math.inf)],
)
def test_lemma_8_the_projection_is_lipschitz(constraint, norm, dual_norm, seed, alpha):
    y = torch.tensor(np.random.default_rng(seed).normal(size=(50, 3))) / alpha
    x = torch.empty_like(y)
    constraint.project([y], -alpha, [x])
    assert (torch.pdist(x, norm) <= alpha * torch.pdist(y, dual_norm) + 1e-12).all()


@given(seeds, sizes)
def test_tau_is_submultiplicative_and_bounds_the_second_eigenvalue(seed, n):
    rng, tau = np.random.default_rng(seed), analysis.ergodic_coefficient
    P, Q = random_stochastic(rng, n, 0.8), random_stochastic(rng, n, 0.8)
    assert tau(P @ Q) <= tau(P) * tau(Q) + 1e-12
    assert 1 - analysis.spectral_gap(P) <= tau(P) + 1e-9


@given(seeds, sizes, st.integers(1, 4))
def test_lemma_2_a_product_is_above_a_multiple_of_the_sum(seed, n, m):
    rng = np.random.default_rng(seed)
    Ps = [random_stochastic(rng, n, 0.2) for _ in range(m + 1)]
    mu = min(P.diagonal().min() for P in Ps) / 2
    assert (analysis.backward_product(Ps).numpy() >= mu**m * sum(Ps)).all()


@given(seeds, sizes)
def test_proposition_3_nu_is_at_most_half_of_n_and_products_converge(seed, n):
    rng = np.random.default_rng(seed)
    record = [random_graph(rng, n) for _ in range(12)]
    nu = analysis.switching_nu(record, n, 1)
    assert nu <= n // 2
    Ps = [weights_on(rng, graph, n) for graph in record]
    gamma, limit = (
        analysis.measured_gamma(Ps, nu),
        analysis.backward_product(Ps).matrix_power(200)[0],
    )
    for k in (1, nu, 7, 12):
        assert (analysis.backward_product(Ps[:k]) - limit).abs().max() <= gamma ** (k // nu) + 1e-12


@given(seeds, sizes)
def test_theorem_5_for_equal_weights_once_everyone_has_heard_everyone(seed, n):
    graph = graphs.as_edge_index(random_graph(np.random.default_rng(seed), n))[0]
    rounds, most = analysis.diameter_range(graph)[1], int(graph[1].bincount().max())
    tau = analysis.measured_gamma([matrix(graph, n, Uniform())] * rounds, rounds)
    assert tau <= analysis.tau_bound(n, most, rounds) + 1e-12


@given(seeds, sizes)
def test_lemma_10_and_the_network_error_on_a_fixed_graph(seed, n):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, n)
    P, nu = matrix(graph, n, Uniform()).to_dense(), analysis.fixed_nu(graph)
    pi, gamma = analysis.stationary(P), analysis.measured_gamma([P] * nu, nu)
    bounds = [analysis.Bounds(n=n, R=1, L=1, gamma=gamma, nu=nu, corrected=c) for c in (0, 1)]
    x, optimizer = paper_optimizer(graph, n, Uniform())
    # Gradients that never change build up the largest error.
    x.grad = torch.tensor(rng.choice([-1.0, 1.0], (n, 1)))
    lemma = torch.full((n,), 2.0)
    for t in range(1, 25):
        optimizer.step()
        errors = analysis.dual_distances(optimizer, pi)
        assert (errors <= lemma + 1e-9).all()
        assert errors.max() <= bounds[1].network_error <= bounds[0].network_error
        lemma = lemma + (P.matrix_power(t) - pi).abs().sum(1)


@settings(max_examples=12)
@given(seeds, st.integers(1, 6), st.sampled_from([1, 1, 4]), st.sampled_from([0.1, 1, 10]))
def test_theorem_6_with_doubly_stochastic_weights(seed, n, delta, factor):
    """Linear losses that change sign now and then. One agent is the case of Lemma 9."""
    rng, T = np.random.default_rng(seed), 100
    graph = random_graph(rng, n, directed=False)
    record = list(map(graphs.Periodic(graph, delta), range(T)))
    nu = analysis.switching_nu(record[:40], n, delta)
    _, trial = paper_optimizer(graph, n, Metropolis())
    Ps = [trial.step(edge_index=up) or trial.mixing_matrix() for up in record[: delta * (nu + 1)]]
    gamma = analysis.measured_gamma(Ps, delta * nu)
    constants = {"n": n, "R": 0.5**0.5, "L": 1, "gamma": gamma, "nu": nu, "delta": delta}
    corrected = analysis.Bounds(**constants, corrected=True)
    k = factor * corrected.best_k
    x, optimizer = paper_optimizer(graph, n, Metropolis(), k)
    signs = np.cumprod(rng.choice([-1, 1], (T, 1, 1), p=[0.02, 0.98]), axis=0)
    gradients, suffered = torch.tensor(signs * rng.uniform(-0.5, 1, (n, 1))), 0
    for t, x.grad in enumerate(gradients, 1):
        suffered = suffered + x.grad.mean() * x
        optimizer.step(edge_index=record[t - 1])
        regret = suffered.max() + gradients[:t].mean(1).sum().abs()
        assert regret <= corrected.regret(t, k)
        if n == 1:
            assert regret <= (0.5 / k + k) * t**0.5
    if 2 * delta * nu <= n:
        assert corrected.regret(T, k) <= analysis.Bounds(**constants).regret(T, k)


@settings(max_examples=6)
@given(seeds, st.sampled_from([None, 0.1, 0.9]), st.sampled_from([0.5, 3.0]))
def test_doa_regret_with_a_tuned_beta_and_with_any(seed, beta, M):
    rng, n, T = np.random.default_rng(seed), 4, 150
    tuned = (1 + math.sqrt(2 * math.log(n) / T)) ** (-1 / M)
    _, optimizer = paper_optimizer(graphs.complete(n), n, DOA(beta or tuned))
    regret = analysis.NeighbourRegret(graphs.complete(n))
    for losses in torch.tensor(M * (rng.random((T, n)) < rng.random(n))):
        optimizer.step(losses=losses)
        regret.update(optimizer.mixing_matrix(), losses)
    assert regret.value.max() <= analysis.doa_regret_bound(T, n - 1, M, beta)
