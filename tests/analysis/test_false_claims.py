"""One counter-example for each statement of the paper that does not hold as printed.

Each meets what the paper assumes. `Uniform` is its DOA with beta = 1. Where the paper leaves nu
open, from the smallest that scrambles up to the diameter, the test's name or body says which.
"""

import networkx as nx
import numpy as np
import pytest
import torch

from dwda_torch import DOA, Metropolis, PushSum, Uniform, analysis, graphs
from dwda_torch.analysis import Bounds

from .cases import matrix, paper_optimizer

R = 0.5**0.5  # For X = [-1, 1].


def gradients(losses, x, L, radius=1.0):
    """Those at x [n, 1] of `losses`, which must be positive, convex and L-Lipschitz on X."""
    grid = torch.linspace(-radius, radius, 201, dtype=torch.float64)
    values = losses(grid)
    slopes = values.diff() / grid.diff()
    assert values.min() > 0 and slopes.abs().max() < L + 1e-9 and slopes.diff().min() > -1e-9
    return torch.func.grad(lambda x: losses(x).sum())(x)


def assert_mixing(matrices, delta=1):
    """Rows sum to one, diagonals are positive, and any delta rounds connect all agents."""
    Ps = [torch.as_tensor(P).to_dense() for P in matrices]
    assert all(P.diagonal().min() > 0 and (P.sum(1) - 1).abs().max() < 1e-12 for P in Ps)
    assert analysis.switching_delta([P.T.nonzero().T for P in Ps], len(Ps[0])) == delta


def doa_matrices(graph, losses, rounds, beta=0.9):
    """From round 0 on, for losses that are constants from 0 to 1."""
    assert 0 <= min(losses) <= max(losses) <= 1
    _, optimizer = paper_optimizer(graph, len(losses), DOA(beta))
    Ps = []
    for _ in range(rounds):
        optimizer.step(losses=torch.tensor(losses, dtype=torch.float64))
        Ps.append(optimizer.mixing_matrix())
    assert_mixing(Ps)
    return Ps


def test_theorems_4_and_6_fail_when_pi_is_not_uniform():
    """f_i = 2 + g_i x, so x* = -1. Agent 0 is heard by all, and outvotes the others."""
    graph, T = torch.tensor([[0, 0, 1, 2], [1, 2, 2, 0]]), 5000
    g = torch.tensor([[-1.0], [0.75], [0.75]], dtype=torch.float64)
    P = matrix(graph, 3, Uniform())
    assert_mixing([P])
    assert analysis.stationary(P) @ g < 0 < g.mean()
    # The largest gamma with the largest nu: no reading of the paper gives a larger bound.
    bounds = Bounds(n=3, R=R, L=1, gamma=analysis.ergodic_coefficient(P), nu=2)
    k, regrets = bounds.best_k, []
    for rule in (Uniform(), PushSum()):
        x, optimizer = paper_optimizer(graph, 3, rule, k)
        x.grad = gradients(lambda x: 2 + g * x, x, L=1)
        for _ in range(T - 1):
            optimizer.step()
        with optimizer.averaged():
            regrets.append(T * g.mean() * (x + 1))
    assert regrets[0].min() > bounds.regret(T, k) > regrets[1].max()
    assert (regrets[0].min(), bounds.regret(T, k)) == pytest.approx((922, 854), abs=1)

    # This is the P_ij of the proofs. Under the P_ji of Algorithm 1, all agents head for x*.
    y = sum(P.to_dense().T.matrix_power(age) @ g for age in range(100))
    assert y.min() > 0


def test_no_one_pi_serves_every_round_under_doa():
    Ps = doa_matrices(graphs.complete(2), [0.01, 1], 30)
    assert analysis.stationary(Ps[0])[0] == pytest.approx(0.5)
    assert analysis.stationary(Ps[-1])[0] > 0.95


@pytest.mark.parametrize(("least", "tau"), [(0, 0.938), (0.01, 0.937)])
def test_theorem_5_fails_for_doa_at_every_nu_up_to_the_diameter(least, tau):
    """The theorem is about the first nu matrices. Its section asks for losses above zero."""
    graph = graphs.path(4)
    Ps = doa_matrices(graph, [least, 1, 1, least], 3, beta=0.1)
    taus = {nu: analysis.measured_gamma(Ps[:nu], nu) for nu in (1, 2, 3)}
    assert all(taus[nu] > analysis.tau_bound(4, 2, nu) for nu in taus)
    assert (taus[3], analysis.tau_bound(4, 2, 3)) == pytest.approx((tau, 0.852), abs=5e-4)
    assert analysis.measured_gamma([matrix(graph, 4, Uniform())] * 3, 3) < 0.852


def test_under_doa_gamma_can_tend_to_one():
    Ps = doa_matrices(graphs.path(3), [0.01, 1, 0.01], 100)
    assert analysis.measured_gamma(Ps[:2], 2) < 0.5 < 0.999 < analysis.measured_gamma(Ps[-2:], 2)


def test_theorem_5_fails_for_equal_weights_at_the_smallest_nu():
    assert analysis.fixed_nu(graphs.star(5)) == 1
    tau = analysis.ergodic_coefficient(matrix(graphs.star(5), 5, Uniform()))
    assert (tau, analysis.tau_bound(5, 4, 1)) == pytest.approx((0.6, 0))


def test_tau_of_one_matrix_need_not_be_below_one():
    assert analysis.ergodic_coefficient(matrix(graphs.path(4), 4, Uniform())) == 1


def test_proposition_11_fails_on_a_directed_graph():
    """Agent 0 hears everyone, but only its successor hears it."""
    graph = nx.cycle_graph(10, nx.DiGraph)
    graph.add_edges_from((j, 0) for j in range(1, 10))
    hops = nx.floyd_warshall_numpy(graph)
    assert hops.max(0).min() == 1 < analysis.fixed_nu(graph) == 5 <= hops.max(1).min()


def test_nu_can_exceed_the_diameter_of_every_graph_of_a_switching_network():
    """Two cliques and one bridge, which moves on to agents that the far ends have not heard."""
    n = 12
    record = []
    for end in (5, 4, 3, 2, 1, 0):
        graph = nx.disjoint_union(nx.complete_graph(end + 1), nx.empty_graph(n - end - 1))
        graph.add_edges_from(nx.complete_graph(range(n - 1 - end, n)).edges)
        graph.add_edges_from(nx.complete_graph(range(end, n - end)).edges)
        record.append(graph)
    assert max(analysis.diameter_range(graph)[1] for graph in record) == 3
    assert analysis.switching_nu(record, n, 1) > 3


def test_the_network_error_bound_fails_for_a_long_window_at_the_smallest_nu():
    delta, graph = 60, graphs.path(3)
    x, optimizer = paper_optimizer(graph, 3, Metropolis())
    x.grad = gradients(lambda x: 2 + torch.tensor([[1], [1], [-1]]) * x, x, L=1)
    Ps = []
    for t in range(12 * delta):
        optimizer.step(edge_index=graph[:, :0] if t % delta else graph)
        Ps.append(optimizer.mixing_matrix())
    assert_mixing(Ps[: 2 * delta], delta)
    gamma = analysis.measured_gamma(Ps[: 2 * delta], delta)
    printed, corrected = (
        Bounds(n=3, R=R, L=1, gamma=gamma, nu=1, delta=delta, corrected=c).network_error
        for c in (False, True)
    )
    error = float(analysis.dual_distances(optimizer).max())
    assert (error, printed) == pytest.approx((199, 188), abs=0.5)
    assert error < corrected


def test_theorems_4_and_6_and_the_network_error_fail_for_a_weak_link_in_a_long_window():
    """Two agents, so nu = 1, with doubly stochastic weights. The link is up once in delta rounds.

    By symmetry y_2 = -y_1, and while y_1 > 0 the gradients are 1/2 and -1/2. So y_1 has a closed
    form at the end of each window, which makes 300 million rounds quick to sum.
    """
    delta, weight, k, radius = 1000, 1e-3, 1.0, 300

    def losses(x):
        return 151 + torch.tensor([[1], [-1]]) * x + x.abs() / 2

    P = np.array([[1 - weight, weight], [weight, 1 - weight]])
    assert_mixing([P, *[np.eye(2)] * (delta - 1), P], delta)
    g = gradients(losses, torch.tensor([[-1.0], [1.0]]), L=1.5, radius=radius).numpy()[:, 0]
    windows = np.arange(300_001)
    ends = delta / (4 * weight) * (1 - (1 - 2 * weight) ** windows)
    y = np.zeros(2)
    for t in range(5 * delta):
        y = (y if t % delta else P @ y) + g
    assert y == pytest.approx([ends[5], -ends[5]])

    # |x| = k y_1 / sqrt(t), and within a window y_1 and t both grow.
    starts, last = (1 - 2 * weight) * ends[:-1], delta * windows[1:]
    most = k * ends[2:] / np.sqrt(last[:-1])
    assert max(most.max(), k * delta**0.5 / 2) < radius  # So X never clips an iterate.
    # f(x) - f(x*) = |x| / 2.
    at_least, T = (delta * k * starts / np.sqrt(last)).sum() / 2, int(last[-1])
    constants = {"n": 2, "R": 1, "L": 1.5, "nu": 1, "delta": delta}
    printed, corrected = (
        Bounds(**constants, gamma=analysis.ergodic_coefficient(P), corrected=c)
        for c in (False, True)
    )
    assert printed.regret(T, k) < at_least < corrected.regret(T, k)
    assert (at_least, printed.regret(T, k)) == pytest.approx((4.2e9, 7.0e8), rel=0.01)
    assert printed.network_error < ends[-1] < corrected.network_error


def test_corollary_7_fails_for_losses_that_change():
    """Two agents have the loss 2 + x for a third of the time and then 2 - x, so x* = 1."""
    T, bounds = 1500, Bounds(n=2, R=R, L=1, gamma=0, nu=1)
    k = bounds.best_k
    x, optimizer = paper_optimizer(graphs.complete(2), 2, Uniform(), k)
    of_iterate = of_average = 0.0
    for slope, rounds in ((1, T // 3), (-1, 2 * T // 3)):
        x.grad = gradients(lambda x, slope=slope: 2 + slope * x, x, L=1)
        for _ in range(rounds):
            of_iterate += slope * (x[0].item() - 1)
            with optimizer.averaged():
                of_average += slope * (x[0].item() - 1)
            optimizer.step()
    assert analysis.ergodic_coefficient(optimizer.mixing_matrix()) == 0
    assert of_iterate < bounds.regret(T, k) < bounds.average_regret(T, k) < of_average
    assert (of_average, bounds.average_regret(T, k)) == pytest.approx((850, 548), abs=1)


def test_the_doa_regret_bound_fails_for_a_beta_that_is_not_tuned():
    """Two agents take turns to have a loss of 1. Each pair of rounds adds 1 / 1.9 - 1 / 2."""
    T, graph, turns = 10_000, graphs.complete(2), torch.eye(2, dtype=torch.float64)
    _, optimizer = paper_optimizer(graph, 2, DOA(0.9))
    regret = analysis.NeighbourRegret(graph)
    for t in range(T):
        optimizer.step(losses=turns[t % 2])
        regret.update(optimizer.mixing_matrix(), turns[t % 2])
    value, printed = float(regret.value.max()), analysis.doa_regret_bound(T, 1)
    assert value == pytest.approx(T / 2 * (1 / 1.9 - 1 / 2))
    assert (value, printed) == pytest.approx((131.6, 118.4), abs=0.05)
    assert value <= analysis.doa_regret_bound(T, 1, beta=0.9)


def test_the_papers_L_is_no_lipschitz_constant():
    """a, theta, b, H and x all lie just inside the paper's open intervals."""

    def loss(x):
        return 0.5 * (0.999 * 0.499 + 0.249 - 0.249 * x) ** 2

    slope = (loss(-0.499) - loss(-0.49)) / 0.009
    assert analysis.sensor_constants()[1] < slope < analysis.sensor_constants(corrected=True)[1]
