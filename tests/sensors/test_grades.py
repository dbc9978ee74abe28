"""What fails, what is only suspect, and when the field has changed."""

import numpy as np
import pytest
from scipy.signal import lfilter

from dwda_torch import Estimator, Trust, graphs
from dwda_torch.sensors import KINDS
from dwda_torch.sensors.events import Tracker
from tests.helpers import through_a_file
from tests.sensors.test_field import FOLLOW, run, with_relay

pytestmark = pytest.mark.filterwarnings("ignore:The graph is not strongly connected")
T = np.arange(2000)[:, None]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def wander(rng, rows, n=1, rho=0.98):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(rows, n)), axis=0)


def room(rng, n=8, rows=2000):
    return 10 + 3 * wander(rng, rows) + rng.normal(0, 0.1, (rows, n))


def sun(rng, sizes):
    light = np.maximum(0, np.sin(T * 2 * np.pi / 144)) * rng.uniform(0.5, 1, T.shape)
    return light * sizes * rng.normal(1, 0.01, (len(T), len(sizes)))


def parting(rng):
    """One site moves away by five times the noise, slowly, and stays there."""
    z = room(rng)
    z[:, 0] += 0.5 * np.clip((T[:, 0] - 1000) / 100, 0, 1)
    return z


def test_hard_but_sound_logs_hardly_fail(rng):
    flow = wander(rng, 2000, 1, 0.95) + wander(rng, 2000, 3, 0.95).repeat(4, 1)
    wind = np.where(T < 200, 16, 9 + 2 * wander(rng, 2000)) + 0.7 * wander(rng, 2000, 9, 0.7)
    clear = 3000 * np.maximum(0, np.sin(T * 2 * np.pi / 144)) * rng.normal(1, 0.01, (2000, 5))
    logs = {
        "strings of many sizes": sun(rng, np.arange(1, 9)),
        "floods": np.exp(flow * np.where(T < 100, 0.05, 0.5)) * np.geomspace(1, 100, 12),
        "rush hour": 65 - 40 * (T % 288 > 240) * (np.arange(8) < 3) + rng.normal(0, 2, (2000, 8)),
        "rated power": 1900 * np.clip(wind / 12, 0, 1) ** 3 + rng.normal(0, 2, (2000, 9)),
        "a ceiling": np.minimum(clear.round(), [2400, 1e4, 1e4, 1e4, 1e4]),
    }
    shares = {name: got.flags.mean() for name, got in run(logs).items()}
    assert max(shares.values()) < 0.003, shares


def test_a_relation_that_changes_is_suspect_kept_and_learned(rng):
    got = run({0: parting(rng)})[0]
    assert got.either[1100:1300, 0].mean() > 0.9 and not got.flags.any()
    assert (got.z - got.expected)[1800:, 0].mean() < 0.42 and not got.either[:, 1:].any()


def test_under_strict_a_suspect_fails_and_a_checkpoint_opens_under_either(rng):
    z, H = parting(rng)[:1300, :, None], np.ones((8, 1, 1))
    mild, strict = (
        Estimator(graphs.complete(8), H, weights=Trust(strict=s), **FOLLOW) for s in (False, True)
    )
    mild.replay(z[:1200])
    strict.load_state_dict(through_a_file(mild.state_dict()))
    strict.replay(z[1200:1250])
    assert (mild.grade.tolist(), strict.grade.tolist()) == ([3] + [1] * 7, [4] + [1] * 7)
    mild.load_state_dict(through_a_file(strict.state_dict()))
    assert (mild.replay(z[1250:]).grade[:, 0] == 3).all()


@pytest.mark.parametrize("case", ["complete", "relay", "lossy", "vector"])
def test_a_drift_is_suspect_and_fails_as_it_grows(rng, case):
    n, d = 12, 3 if case == "vector" else 1
    H = rng.normal(size=(n, 1, d)) if d > 1 else np.ones((n, 1, 1))
    z = (10 + wander(rng, 1200, d)) @ H[:, 0].T + rng.normal(0, 0.1, (1200, n))
    z[600:, 0] += np.linspace(0, 12, 600)
    graph = graphs.complete(n)
    if case == "relay":
        (z, graph), H = with_relay(z), np.pad(H, ((0, 1), (0, 0), (0, 0)))
    links = graphs.LinkLoss(graph, 0.3) if case == "lossy" else None
    grade = Estimator(graph, H, **FOLLOW).replay(z[:, :, None], links).grade.numpy()
    assert (grade[600:900, 0] == 3).any() and (grade[900:, 0] == 4).all()
    assert (grade[100:, 1:] == 4).mean() < 0.002


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_last_dry_probes_do_not_outvote_the_rest(seed, strict):
    rng = np.random.default_rng(seed)
    wet = 1000 + 60 * np.arange(10) < T
    z = 0.1 + wet * (0.15 + 0.03 * wander(rng, 2000)) + rng.normal(0, 0.001, (2000, 10))
    got = run({0: z}, weights=Trust(strict=strict))[0]
    assert got.flags[1290, :5].all() and (got.kind[1300:1310, :6] == "changed").any(0).all()
    assert not got.flags[1302, :6].any() and got.flags[1600:].mean() < 0.01


@pytest.mark.parametrize("loss", [0, 0.2])
def test_when_most_jump_apart_the_field_has_changed(rng, loss):
    z, graph = 0.1 * rng.normal(size=(900, 8)), graphs.complete(8)
    z[500:] += [-9, -6, -3, -1, 2, 4, 7, 10]
    estimator = Estimator(graph, np.ones((8, 1, 1)), **FOLLOW)
    trace = estimator.replay(z[:, :, None], graphs.LinkLoss(graph, loss))
    assert (trace.kind[500:520] == KINDS.index("changed")).any(0).sum() > 4
    assert (trace.grade[502:] == 4).double().mean() < 0.01


def test_most_sensors_may_freeze(rng):
    z = room(rng, 5, 600)
    z[300:, :3] = [3, 25, 40]
    assert run({0: z})[0].flags[450:, :3].all()


def test_sensors_of_unequal_gains_check_each_other(rng):
    z = (3000 * sun(rng, [1, 1, 1, 1, 1, 2, 2, 2])).round()
    z[1000:, 7] *= 0.7
    got, lit = run({0: z})[0], (z[:, 7] > 0) & (T[:, 0] >= 1000)
    assert got.flags[lit, 7].mean() > 0.7 and got.either[lit, 7].mean() > 0.9
    assert got.flags[:, :7].mean() < 0.002


@pytest.mark.parametrize("start", [500, 1200])
def test_a_gross_fault_beside_a_mild_one_has_its_own_event(rng, start):
    z, H = room(rng, 5), np.ones((5, 1, 1))
    z[500:, 4] += 2
    z[start : start + 120, 4] = 7999
    trace, tracker = Estimator(graphs.complete(5), H, **FOLLOW).replay(z[:, :, None]), Tracker(H)
    events = tracker.update(z[:, :, None], trace) + tracker.ongoing()
    gross, mild = (event for event in events if event.grade == "fail")
    assert gross == (4, start, start + 119, "frozen", pytest.approx(7990, abs=15))
    assert mild[2:] == (1999, "shift", pytest.approx(2, abs=0.1))


def test_nothing_is_learned_from_a_reading_at_its_ceiling(rng):
    z = 0.05 * T[:200] + rng.normal(0, 0.08, (200, 8))
    z[60:90, 0] = z[:61, 0].max()
    got = run({0: z})[0]
    assert got.either[80:90, 0].all() and not got.either[92:].any() and not got.flags.any()


@pytest.mark.parametrize("seed", range(3))
def test_a_site_that_responds_late_to_the_same_rain_does_not_fail(seed):
    rng = np.random.default_rng(seed)
    rain = (T[:, 0] % 450 == 200) * rng.uniform(0.5, 2, len(T))
    delays = [0, 0, 0, 1, 1, 1, 4, 6]
    wetted = np.stack([np.roll(rain, delay) for delay in delays], axis=1)
    z = lfilter([1], [1, -0.99], wetted * rng.lognormal(0, 0.3, wetted.shape), axis=0)
    assert run({0: z + rng.normal(0, 0.01, z.shape)})[0].flags.mean() < 0.001


@pytest.mark.parametrize("seed", range(3))
def test_a_drift_in_a_short_log_is_reported_though_the_scales_grow_with_it(seed):
    rng = np.random.default_rng(seed)
    z = 10 + 3 * wander(rng, 750) + wander(rng, 750, 12, 0.85)
    z[375:, 0] += np.linspace(0, 11, 375)
    got = run({0: z})[0]
    assert got.either[600:, 0].mean() > 0.8 and got.either[:, 1:].mean() < 0.002


def test_a_ceiling_does_not_fail_however_fast_it_is_reached(rng):
    light = np.maximum(0, np.sin(T * 2 * np.pi / 144)) * (0.8 + 0.2 * wander(rng, 2000, 1, 0.99))
    power = 3000 * light * rng.normal(1, 0.01, (2000, 6))
    got = run({k: np.minimum(power, [k, *[9e3] * 5]).round() for k in (1200, 1600, 2000)})
    assert all(one.flags[one.z == k].mean() < 0.02 for k, one in got.items())


@pytest.mark.parametrize("gain", [0.1, 2, 100])
def test_one_far_larger_or_smaller_than_the_rest_differs_and_is_checked(rng, gain):
    z = (20 + 5 * np.sin(T / 100)) * [1, 1, 1, 1, gain] * rng.normal(1, 0.002, (2000, 5))
    z[1500:, 4] *= 0.5
    got = run({0: z})[0]
    assert not got.flags[150:1500].any() and got.kind[1499, 4] == "differs"
    assert got.flags[1500:1520, 4].all() and not got.flags[:, :4].any()
    assert np.abs(got.x[5:1500] - z[5:1500, :1]).max() < 0.5
    assert run({0: z}, weights=Trust(strict=True))[0].flags[5:1500, 4].all()


def test_another_unit_or_nonsense_is_not_taken_for_a_gain(rng):
    z = 20 + 3 * wander(rng, 1000, 1, 0.995) + rng.normal(0, 0.05, (1000, 6))
    faults = [1.8 * z[:, 0] + 32, z[:, 0] + 273, -z[:, 0], rng.uniform(50, 500, 1000)]
    for got in run({k: np.c_[fault, z[:, 1:]] for k, fault in enumerate(faults)}).values():
        assert got.flags[5:, 0].all()
