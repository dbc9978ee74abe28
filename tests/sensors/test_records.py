"""The judge of a constant quantity."""

from collections import Counter

import numpy as np
import pytest
import torch

from dwda_torch import Estimator, Simplex, graphs
from dwda_torch.sensors import KINDS
from experiments.sensors.fault_suite import Suite
from tests.sensors import plain_records

pytestmark = pytest.mark.filterwarnings("ignore:The graph is not strongly connected")
ROW = np.arange(600)[:, None]


def noise(rows=600, n=12, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, n))


def replay(z, graph=None, H=None, **options):
    """The last estimates, which readings were distrusted, and their kinds."""
    n = z.shape[1]
    graph, H = (
        graphs.complete(n) if graph is None else graph,
        np.ones((n, 1, 1)) if H is None else H,
    )
    trace = Estimator(graph, H, **options).replay(z.reshape(len(z), n, -1))
    return trace.estimates[-1].numpy(), trace.trust.numpy() < 0.5, np.array(KINDS)[trace.kind]


@pytest.mark.parametrize("step", [0, 0.5], ids=["continuous", "rounded"])
def test_equals_a_plain_transcription_on_a_switching_directed_graph(step):
    rng, n = np.random.default_rng(1), 10
    graph = graphs.erdos_renyi(n, 0.5, directed=True)
    links, h = graphs.LinkLoss(graph, 0.2, symmetric=False), rng.uniform(0.5, 2, n)
    z = 3 * h + noise(220, n)
    z[:, 0] += 2
    z[110:, 1] += 40
    z[60::9, 2] -= 30
    z[120:, 3] = z[119, 3]
    z[130:160, 4] *= 5
    z = np.round(z / step) * step if step else z
    z[rng.random(z.shape) < 0.1] = np.nan

    def heard(t):
        matrix = np.eye(n)
        matrix[tuple(links(t).flip(0).numpy())] = 1
        return matrix

    trace = Estimator(graph, h[:, None, None]).replay(z[:, :, None], links)
    x, trust = zip(*plain_records.run(h, z, heard), strict=True)
    ours = trace.estimates.where(trace.informed, torch.nan)[:, :, 0]
    np.testing.assert_allclose(ours, x, atol=1e-8)
    np.testing.assert_allclose(trace.trust, trust, atol=1e-8)
    assert (trace.trust[110:, :5].amin(0) < 0.5).all()


@pytest.mark.parametrize(
    ("fault", "share", "rounds"),
    [("small", 0.25, 2000), ("flipped", 0.25, 2000), ("dead", 0.4, 300), ("huge", 0.4, 300)],
)
def test_the_estimate_comes_near_the_oracle(fault, share, rounds):
    suite = Suite(fault, range(2), rounds, shares=[share], thetas=[0.3])
    z = torch.stack([suite.read(t) for t in range(rounds)])
    x = Estimator(suite.edges, suite.model.H).replay(z).estimates[-1]
    h = (suite.model.H[:, 0] * ~suite.faulty[:, None]).view(2, 100)
    oracle = (h * z.mean(0).view(2, 100)).sum(1) / h.square().sum(1)
    error = (48 * rounds * h.square().sum(1)).rsqrt()
    assert ((x.view(2, 100).T - oracle).square().mean(0).sqrt() < error).all()


@pytest.mark.parametrize("reads", [0.0, 1e36, None], ids=["dead", "fill value", "offset"])
def test_a_solid_block_in_the_corner_of_a_grid_is_found(reads):
    z, block = 5 + noise(500, 100), np.zeros((10, 10), bool)
    block[:5, :5] = True
    block = block.flatten()
    z[:, block] = z[:, block] + 2 if reads is None else reads
    x, distrusted, _ = replay(z, graphs.grid(100))
    assert (distrusted[-1] == block).all()
    assert np.abs(x[~block] - 5).max() < 0.05


@pytest.mark.parametrize(
    ("kind", "fault", "least", "most"),
    [
        ("spike", lambda z, t: z + 10 * (t % 25 == 0), 12, 12),
        ("shift", lambda z, t: z + 30 * (t < 320), 20, 20),
        ("shift", lambda z, t: z + 1e9 * (t < 400), 100, 130),
        ("shift", lambda z, t: z + 2, 260, 300),
        ("drift", lambda z, t: z + (t - 300) / 20, 230, 300),
        ("noise", lambda z, t: z * np.where(t < 400, 1e6, 1), 100, 150),
        ("frozen", lambda z, t: 0 * z, 265, 270),
    ],
)
def test_a_fault_is_named_and_distrust_ends_soon_after_it(kind, fault, least, most):
    z = noise()
    z[300:, :1] = fault(z[300:, :1], ROW[300:])
    x, distrusted, kinds = replay(z)
    assert least <= distrusted[300:, 0].sum() == distrusted.sum() <= most
    assert Counter(kinds[distrusted]).most_common(1)[0][0] == kind
    assert np.abs(x).max() < 0.04


def rarely(z):
    return np.where(np.random.default_rng(1).random(z.shape) < np.linspace(0, 0.98, 12), np.nan, z)


SOUND = {
    "plain": lambda z: z,
    "unequal noise": lambda z: z * np.geomspace(0.4, 2.5, 12),
    "unequal rates": rarely,
    "most stop": lambda z: np.where((ROW > 50) & (np.arange(12) > 3), np.nan, z),
    "staggered start": lambda z: np.where(40 * np.arange(12) > ROW, np.nan, z),
    "rounded finely": np.round,
    "rounded coarsely": lambda z: np.round(0.3 + z / 4),
    "rounded, sites apart": lambda z: np.round(z / 4 + np.linspace(-0.6, 0.6, 12)),
    "single precision": lambda z: (1e4 + z / 1e4).astype(np.float32),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_sensors_raise_no_alarm(name):
    assert not replay(SOUND[name](noise()))[1].any()


def test_readings_that_are_held_for_some_rows_raise_few_alarms():
    assert replay(noise(120).repeat(5, 0))[1][30:].mean() < 1e-3


def test_short_logs_of_few_sensors_raise_no_alarm():
    assert not replay(noise(40, 600), graphs.disjoint_union([graphs.complete(3)] * 200, 3))[1].any()


def test_sites_that_all_differ_are_said_to_and_stay_trusted():
    x, distrusted, kinds = replay(noise(300) / 10 + np.linspace(-2, 2, 12))
    assert not distrusted.any()
    assert kinds[-1].tolist() == ["differs"] * 5 + [""] * 2 + ["differs"] * 5
    assert np.abs(x).max() < 0.1


def test_a_glitch_of_the_whole_network_leaves_no_trace():
    z = noise(203)
    z[200:202] = 400 * noise(2, seed=1)
    x, distrusted, _ = replay(z)
    assert np.abs(x).max() < 0.06
    assert not distrusted[-1].any()


def test_a_jump_that_all_see_is_accepted_in_the_end():
    x, distrusted, _ = replay(noise(400) + 100 * (ROW[:400] >= 200))
    assert not distrusted[320:].any()
    assert np.abs(x - 100).max() < 0.1


def test_sensors_that_stop_keep_their_say_and_have_an_expected_value():
    z, H = (-1.0) ** ROW[:400] + 0.1 * (np.arange(12) > 0), np.ones((12, 2, 1)) * [[2], [0]]
    z[100:, 1:] = np.nan
    estimator = Estimator(graphs.cycle(12), H)
    assert estimator.expected.isnan().all()
    estimator.replay(np.stack([z, z], 2))
    np.testing.assert_allclose(estimator.expected[:, 0], np.nanmean(z), atol=0.01)
    assert estimator.expected[:, 1].isnan().all()


def test_a_precise_sensor_that_joins_late_is_believed():
    deviation = np.geomspace(1e-4, 1, 12) ** (np.arange(12) == 0)
    z = noise() * deviation
    z[:300, 0] = np.nan
    x, distrusted, _ = replay(z, covariance=deviation**2)
    assert not distrusted.any()
    assert np.abs(x).max() < 3e-5


def test_late_sensors_may_settle_a_direction_that_the_others_cannot_see():
    H = np.array([[1.0, -1]] * 6 + [[1, 1]] * 2)[:, None]
    z = H[:, 0] @ [70, 30] + noise(200, 8) / 10
    z[:100, 6:] = np.nan
    x, distrusted, _ = replay(z, H=H)
    assert not distrusted.any()
    assert np.abs(x - [70, 30]).max() < 0.02


def test_vectors_with_correlated_noise_gaps_relays_and_a_constraint():
    rng, theta = np.random.default_rng(0), np.array([0.2, 0.3, 0.5])
    H, root = rng.normal(size=(16, 2, 3)), np.array([[0.1, 0], [0.9, 0.5]])
    H[12:] = 0
    z = H @ theta + rng.normal(size=(200, 16, 2)) @ root.T
    z[:, :2, 1] += 2
    z[rng.random(z.shape) < 0.2] = np.nan
    options = {"covariance": np.tile(root @ root.T, (16, 1, 1)), "constraint": Simplex()}
    x, distrusted, _ = replay(z, graphs.random_regular(16), H, **options)
    assert np.flatnonzero(distrusted[-1]).tolist() == [0, 1]
    assert np.abs(x - theta).max() < 0.01


def test_sensitivity_moves_the_threshold():
    z = noise()
    z[:, 0] += 0.2
    z[300, 1] += 8
    found = [replay(z, sensitivity=s)[1][[-1, 300], [0, 1]].tolist() for s in (0.4, 1, 1.5)]
    assert found[0] == [False, False]
    assert found[1][1]
    assert found[2] == [True, True]


def test_an_agent_knows_only_what_has_reached_it():
    z, other = noise(20, 30), noise(20, 30)
    other[:, 21:] = 1e3 * noise(20, 9, seed=1)
    ours, theirs = (replay(values, graphs.path(30))[0] for values in (z, other))
    assert ours[0] == theirs[0]
    assert ours[20] != theirs[20]
