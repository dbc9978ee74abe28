"""The judge for a moving quantity. Logs run side by side, as the parts of one graph."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from dwda_torch import Estimator, Metropolis, graphs
from dwda_torch.sensors import KINDS
from dwda_torch.sensors.moving.constants import MEMORY

pytestmark = pytest.mark.filterwarnings("ignore:The graph is not strongly connected")

FOLLOW = {"memory": 10, "follow_changes": True}
ROWS, ONSET, END = 500, 250, 350
T, DURING = np.arange(ROWS)[:, None], np.s_[ONSET:END, 0]
rng = np.random.default_rng(0)


def noise(n=8, rows=ROWS):
    return rng.normal(size=(rows, n))


def day(n=8, rows=ROWS):
    cycle = np.sin(np.arange(rows)[:, None] / 23) * np.linspace(4.8, 5.2, n)
    return 20 + cycle + rng.permutation(np.linspace(-1, 1, n)) + 0.1 * noise(n, rows)


def plus(z, where, change):
    z[where] += change
    return z


def stuck(z, where, value):
    z[where] = value
    return z


def in_turn(z):
    """One reading a row, as in a long table."""
    own = np.tile(np.eye(z.shape[1], dtype=bool), (len(z), 1))
    return np.where(own, z.repeat(z.shape[1], axis=0), np.nan)


def on_change(z):
    return np.where(np.diff(z, axis=0, prepend=np.inf) == 0, np.nan, z)


def star(n):
    spokes = torch.stack([torch.full((n - 1,), n - 1), torch.arange(n - 1)])
    return torch.cat([spokes, spokes.flip(0)], dim=1)


def with_relay(z):
    return np.pad(z, ((0, 0), (0, 1)), constant_values=np.nan), star(z.shape[1] + 1)


def showers():
    wet = np.convolve(rng.random(ROWS) < 0.03, np.ones(8), "same")[:, None] > 0
    return np.round(wet * rng.gamma(0.8, 2, (ROWS, 1)) * rng.gamma(2, 0.5, (ROWS, 12)), 1)


def run(logs, **options):
    """Replay {name: readings, or readings and a graph}. A column without readings relays."""
    logs = {
        k: v if isinstance(v, tuple) else (v, graphs.complete(v.shape[1])) for k, v in logs.items()
    }
    rows = max(len(z) for z, _ in logs.values())
    starts = np.cumsum([0, *(z.shape[1] for z, _ in logs.values())]).tolist()
    padded = [
        np.pad(z, ((0, rows - len(z)), (0, 0)), constant_values=np.nan) for z, _ in logs.values()
    ]
    joined = np.hstack(padded)[:, :, None]
    edges = torch.cat([g + at for (_, g), at in zip(logs.values(), starts, strict=False)], dim=1)
    H = np.isfinite(joined).any(0)[:, :, None].astype(float)
    trace = Estimator(edges, H, **FOLLOW | options).replay(joined)
    results = {}
    for (name, (z, _)), at in zip(logs.items(), starts, strict=False):
        x, _, trust, expected, kind = (p[: len(z), at : at + z.shape[1]].numpy() for p in trace)
        flags, kind = (trust < 0.5) & np.isfinite(z), np.array(KINDS)[kind]
        either = (trace.grade[: len(z), at : at + z.shape[1]].numpy() > 1) & np.isfinite(z)
        results[name] = SimpleNamespace(
            z=z, x=x[..., 0], flags=flags, either=either, expected=expected[..., 0], kind=kind
        )
    return results


SITES = np.linspace(-2, 2, 8)
# Sensor 0 is faulty from ONSET to END: the log, the kind, and the rows it may take to see each.
FAULTY = {
    "frozen": (stuck(10 + 3 * np.sin(T / 4) + noise(), DURING, 10), "frozen", 15, 0),
    "frozen in a still field": (stuck(noise(), DURING, 0), "frozen", 90, 0),
    "jump among sites": (plus(SITES + 0.1 * noise(), DURING, 5), "shift", 0, 0),
    "jump": (plus(noise(), DURING, 30), "shift", 0, 0),
    "drift": (plus(day(), DURING, np.linspace(0, 5, 100)), "drift", 30, 0),
    "noise": (plus(day(), DURING, noise(1, 100)[:, 0]), "noise", 20, 20),
    "twin": (plus(day()[:, [0, 0, 1, 2, 3]], DURING, 3), "shift", 0, 0),
    "one of two": (plus(day(2), DURING, 30), "shift", 0, 0),
    "one of three": (plus(day(3), DURING, 3), "shift", 0, 0),
    "ring": ((plus(day(), DURING, 3), graphs.cycle(8)), "shift", 0, 0),
    "leaf": ((plus(day(), DURING, 5), star(8)), "shift", 0, 0),
    "hub": ((plus(day(), DURING, 5), 7 - star(8)), "shift", 0, 0),
    "behind a relay": (with_relay(plus(day(), DURING, 5)), "shift", 0, 10),
    "gaps": (stuck(plus(day(), DURING, 5), noise() > 0.7, np.nan), "shift", 0, 0),
    "in turn": (in_turn(plus(day(5, 100), np.s_[50:70, 0], 9)), "shift", 0, 0),
    "after an error code in all": (plus(stuck(day(), np.s_[:2], -999), DURING, 3), "shift", 0, 0),
}
SOUND = {
    "noise": noise(),
    "twins": day(4)[:, [0, 0, 1, 1, 2, 3]],
    "two that part": plus(day(2), np.s_[ONSET:, 0], np.linspace(0, 3, ROWS - ONSET)),
    "whole numbers": day().round(),
    "on change": on_change((day() / 5).round(1)),
    "saturated": (50 + 2.2 * day()).round().clip(max=100),
    "dark at night": np.maximum(0, np.sin(T / 23)) * (500 + 30 * SITES) * (1 + 0.03 * noise()),
    "outage": stuck(day(), np.s_[200:340], np.nan),
    "all jump": plus(0.1 * noise(), np.s_[ONSET:], 50),
    "constant": np.tile([20, 20.1, 20.1, 20.4], (ROWS, 1)),
}
WILD = {
    "complete": stuck(day(), np.s_[:END, 0], 85),
    "thirty deviations": plus(noise(), np.s_[:END, 0], 30),
    "three sensors": stuck(day(3), np.s_[:END, 0], 85),
    "ring": (stuck(day(), np.s_[:END, 0], 9.97e36), graphs.cycle(8)),
    "leaf": (stuck(day(), np.s_[:END, 0], 9.97e36), star(8)),
    "behind a relay": with_relay(stuck(day(), np.s_[:END, 0], 85)),
}
OTHER = {
    "spikes": plus(noise(1).cumsum(0) + 0.1 * noise(), np.s_[ONSET::25, 0], 3),
    "gain": (lambda z: plus(z, np.s_[ONSET:, 0], 0.25 * (z[ONSET:, 0] - 20)))(day()),
    "differs": plus(0.1 * noise(), np.s_[:, 0], -1),
    "put right": plus(0.1 * noise(), np.s_[:ONSET, 0], -1),
    "dead from the start": stuck(day(), np.s_[:ONSET, 0], 19),
    "four of ten": plus(day(10), np.s_[ONSET:, :4], 5),
    "all get noisier": noise(5) * np.where(T < 200, 0.1, 1),
    "rain": showers(),
    "hidden": stuck(day(), DURING, np.nan),
}


@pytest.fixture(scope="module")
def results():
    groups = {"faulty": {k: v[0] for k, v in FAULTY.items()}, "sound": SOUND, "wild": WILD}
    return run({(group, k): v for group, logs in groups.items() for k, v in logs.items()} | OTHER)


@pytest.mark.parametrize("name", FAULTY)
def test_a_fault_is_named_and_distrust_ends_with_it(results, name):
    (_, kind, delay, overrun), got = FAULTY[name], results["faulty", name]
    read = np.isfinite(got.z[:, 0])
    plain = ONSET + delay + {"drift": 10, "noise": 10}.get(name, 0)
    assert got.either[ONSET + delay : END, 0][read[ONSET + delay : END]].all()
    assert got.flags[plain:END, 0][read[plain:END]].all()
    assert not got.either[:ONSET].any() and not got.flags[END + overrun :].any()
    assert not got.either[:, 1:].any()
    assert (got.kind[got.flags[:, 0], 0] == kind).mean() > 0.5


@pytest.mark.parametrize("name", SOUND)
def test_sound_sensors_raise_no_alarm(results, name):
    assert not results["sound", name].either.any()


@pytest.mark.parametrize("name", WILD)
def test_a_sensor_that_is_wild_from_the_start_is_out_until_it_is_repaired(results, name):
    got = results["wild", name]
    assert got.flags[5:END, 0].all()
    assert not got.flags[END:].any() and not got.flags[5:, 1:].any()
    assert np.abs(got.x[8:] - np.nanmedian(got.z[8:, 1:], axis=1, keepdims=True)).max() < 2.5


def test_spikes_show_on_a_quantity_that_moves_as_much(results):
    got = results["spikes"]
    assert np.argwhere(got.flags).tolist() == [[t, 0] for t in range(ONSET, ROWS, 25)]
    assert set(got.kind[got.flags]) == {"spike"}


def test_a_wrong_gain_is_reported_also_where_it_changes_little(results):
    assert results["gain"].either[DURING].mean() > 0.8


def test_a_site_that_differs_is_trusted_and_hardly_pulls_the_estimate(results):
    got = results["differs"]
    assert not got.flags.any()
    assert (got.kind[50:] == ["differs"] + [""] * 7).all()
    assert abs(got.x[50:].mean()) < 0.04


def test_a_sensor_that_was_put_right_is_soon_trusted(results):
    assert results["dead from the start"].flags[60:ONSET, 0].all()
    for name in ("put right", "dead from the start"):
        assert (results[name].kind[ONSET + 30 :] == "").all()


def test_nearly_half_may_fail_together(results):
    assert (results["four of ten"].flags[ONSET + 2 :] == [True] * 4 + [False] * 6).all()


def test_what_happens_to_all_locks_nobody_out(results):
    assert results["all get noisier"].flags[END:].mean() < 0.02
    assert results["rain"].flags.mean() < 0.02


def test_a_gap_is_filled_with_the_sensors_own_offset_and_gain(results):
    got = results["hidden"]
    cycle = np.sin(T[:, 0] / 23)
    truth = np.polyval(np.polyfit(cycle[:ONSET], got.z[:ONSET, 0], 1), cycle[ONSET:END])
    assert np.sqrt(np.mean((got.expected[DURING] - truth) ** 2)) < 0.06
    assert np.isnan(results["sound", "outage"].expected[220:340]).all()


def test_estimates_are_right_two_rows_after_a_glitch_of_the_whole_network():
    draw = np.random.default_rng(1)
    logs = {}
    for k in range(20):
        z = stuck(draw.normal(0, 0.1, (90, 12)), np.s_[70:72], draw.uniform(-40, 40, (2, 12)))
        logs[k] = z, graphs.complete(12) if k % 2 else graphs.random_regular(12, seed=k)
    for got in run(logs).values():
        assert np.abs(got.x[73:]).max() < 0.4
        assert not got.flags[74:].any()


def test_short_rounded_logs_raise_no_alarm():
    draw, logs = np.random.default_rng(2), {}
    for k in range(200):
        n, rows = draw.integers(3, 7), draw.integers(4, 40)
        sites, jitter = draw.normal(0, draw.choice([0, 0.1, 0.5]), n), draw.choice([0, 0.02, 0.1])
        z = (
            20
            + sites
            + draw.choice([0.003, 0.02, 0.1]) * T[:rows]
            + draw.normal(0, jitter, (rows, n))
        )
        logs[k] = z.round(1) if k % 3 else in_turn(z[:10].round(1))
    assert not any(got.flags.any() for got in run(logs).values())


def test_four_rows_are_enough_for_a_wild_sensor():
    z = np.array([[20.1, 20.4, 19.8], [20.2, np.nan, 19.9], [20.4, 20.6, 20], [20.5, 20.8, 20.2]])
    got = run({"late": np.c_[z, [20, 20.3, 20.3, 85]], "always": np.c_[z, [85] * 4]})
    assert np.argwhere(got["late"].flags).tolist() == [[3, 3]]
    assert (got["always"].flags == [False, False, False, True]).all()
    assert np.abs(got["always"].x - 20.3).max() < 0.4


def test_only_a_sensor_that_is_steady_in_its_new_place_comes_back():
    later, back = np.s_[150:, 0], 150 + MEMORY
    rows = back + 150
    out = {
        "frozen": stuck(day(8, rows), later, 19),
        "dead but for noise": stuck(day(8, rows), later, 19 + 0.1 * noise(1, rows - 150)[:, 0]),
        "wild": plus(day(8, rows), later, 60),
    }
    got = run(out | {"moved": plus(plus(day(8, rows), later, 3), np.s_[-30:, 0], 3)})
    assert all(got[name].flags[170:, 0].mean() > 0.95 for name in out)
    assert all(got[name].flags[back:, 0].mean() > 0.9 for name in out)
    moved = got["moved"].flags[:, 0]
    assert moved[150:back].all() and not moved[back + 5 : -30].any() and moved[-30:].all()


def test_a_new_place_is_learned_on_links_that_were_down_when_it_was_accepted():
    back, graph = 100 + MEMORY, graphs.complete(8)
    z = 0.1 * np.random.default_rng(10).normal(size=(back + 100, 8)) + SITES
    z[100:, 0] += 3
    estimator = Estimator(graph, np.ones((8, 1, 1)), **FOLLOW)
    trace = estimator.replay(z[:, :, None], graphs.LinkLoss(graph, 0.5))
    assert (trace.trust[100:back, 0] == 0).all() and (trace.trust[-50:] == 1).all()
    assert np.nanmax(np.abs(trace.expected[-50:, :, 0].numpy() - z[-50:])) < 0.6


def test_sensitivity_trades_misses_for_false_alarms():
    z = plus(np.random.default_rng(3).normal(size=(200, 8)), np.s_[100::10, 0], 6)
    flags = [run({0: z}, sensitivity=s)[0].flags for s in (0.5, 1, 3)]
    low, usual, high = (f[100::10, 0].sum() for f in flags)
    assert 0 == low < usual < high == 10
    assert flags[1][:, 1:].sum() == 0 < flags[2][:, 1:].sum()


@pytest.mark.parametrize("options", [{"memory": 5}, FOLLOW])
def test_sound_readings_give_the_estimates_of_metropolis(options):
    z = np.random.default_rng(4).uniform(-1, 1, (60, 10, 1))
    ours, plain = (
        Estimator(graphs.complete(10), np.ones((10, 1, 1)), weights=rule, **options).replay(z)
        for rule in (None, Metropolis())
    )
    torch.testing.assert_close(ours.estimates, plain.estimates, rtol=0, atol=1e-9)


@pytest.mark.parametrize("case", ["complete", "lossy", "directed", "vector", "sparse vector"])
def test_any_observation_and_any_graph(case):
    draw, n = np.random.default_rng(5), 16
    p, d = {"vector": (1, 3), "sparse vector": (2, 2)}.get(case, (2, 1))
    H = draw.normal(size=(n, p, d)) if d > 1 else draw.uniform(0.5, 2, (n, p, 1))
    graph = graphs.complete(n) if case in ("complete", "vector") else graphs.random_regular(n, 6)
    if case == "directed":
        senders = torch.arange(n).repeat(3)
        graph = torch.stack([senders, (senders + torch.tensor([1, 3, 7]).repeat_interleave(n)) % n])
    x = 20 + draw.normal(0, 0.3, (110, d)).cumsum(0)
    exact = np.einsum("npd,td->tnp", H, x)
    z = exact + draw.normal(0, 0.1, exact.shape)
    z[:, 0] += 100
    z[80:90, 5, 0] += 4
    z[70:, 9] = np.nan
    links = graphs.LinkLoss(graph, 0.2) if case == "lossy" else None
    trace = Estimator(graph, H, **FOLLOW).replay(z, links)
    faulty = np.zeros((110, n), bool)
    faulty[:, 0] = faulty[80:90, 5] = True
    assert ((trace.trust < 0.5).numpy() == faulty)[20:].all()
    assert np.abs(trace.estimates.numpy() - x[:, None])[30:].max() < 0.6
    assert np.sqrt(np.nanmean((trace.expected.numpy() - exact)[70:, [5, 9]] ** 2)) < 0.25


def test_sensors_of_known_and_very_different_precision():
    draw, deviation = np.random.default_rng(9), np.array([0.01, 1, 1, 1, 1, 1, 30, 1000])
    H = np.array([1, 1, 1, 1, 1, 1, 1, 1000.0])
    z = H * draw.normal(0, 0.02, (250, 1)).cumsum(0) + deviation * draw.normal(size=(250, 8))
    z[200:, 1] += 15
    estimator = Estimator(graphs.complete(8), H[:, None, None], covariance=deviation**2, **FOLLOW)
    flags = (estimator.replay(z[:, :, None]).trust < 0.5).numpy()
    assert np.argwhere(flags).tolist() == [[t, 1] for t in range(200, 250)]


def test_an_agent_knows_nothing_that_no_message_has_brought():
    z = np.random.default_rng(6).normal(size=(40, 40, 1))
    other = plus(z.copy(), np.s_[36:, 0], 1e6)
    one, two = (
        Estimator(graphs.cycle(40), np.ones((40, 1, 1)), **FOLLOW).replay(v) for v in (z, other)
    )
    assert not torch.equal(one.trust, two.trust)
    # Four rounds of two messages.
    for ours, theirs in zip(one, two, strict=True):
        assert torch.equal(ours[:, 9:32], theirs[:, 9:32])


def test_nonsense_from_all_sensors_leaves_no_trace():
    draw = np.random.default_rng(7)
    nonsense = draw.choice([0, 1, -1, 1e-300, 1e-30, 1e30, -1e99, np.nan], (60, 12))
    z = np.concatenate([nonsense, draw.normal(20, 0.1, (120, 12))])
    got = run({0: (plus(z, np.s_[170:, 0], 5), graphs.random_regular(12))})[0]
    assert np.isfinite(got.x).all() and np.abs(got.x[90:] - 20).max() < 0.4
    assert (got.flags[170:] == [True] + [False] * 11).all()


def test_the_last_bits_of_equal_readings_change_nothing():
    z, graph = (280 + day(20)).round(1)[:100, :, None], graphs.random_regular(20, 8)
    z[:3] = z[:3].round()
    one, three = (
        Estimator(graph, np.full((20, 1, 1), h), **FOLLOW).replay(h * z).expected / h
        for h in (1.0, 3.0)
    )
    torch.testing.assert_close(one, three, rtol=0, atol=1e-8, equal_nan=True)
