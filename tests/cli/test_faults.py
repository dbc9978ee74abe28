"""What the command tells an operator about faults whose truth is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests.cli.logs import LONG, OUTPUTS

pytestmark = pytest.mark.usefixtures("no_pictures")
T = np.arange(1000)[:, None]


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(size=(1000, 12))


@pytest.fixture
def run(dwda):
    """Runs readings through the command; returns the faults, the differences, and the summary."""

    def run(z, flags=""):
        pd.DataFrame(z).add_prefix("s").rename_axis("t").to_csv("in.csv")
        status, output, _ = dwda(f"estimate in.csv {OUTPUTS} {flags}")
        assert status == 0
        events = pd.read_csv("events.csv")
        assert list(events) == ["sensor", "start", "end", "kind", "size", "grade"]
        benign = events["kind"] == "differs"
        fails = events.pop("grade") == "fail"
        assert not (fails & benign).any()
        return events[fails].to_numpy().tolist(), events[benign].to_numpy().tolist(), output

    return run


def read(path):
    return pd.read_csv(path, index_col=0).to_numpy()


def test_a_frozen_sensor_within_the_range_of_the_others(run, noise):
    z = 10 + 3 * np.sin(T / 4) + noise
    z[500:, 0] = 10
    assert [fault[:4] for fault in run(z)[0]] == [["s0", 500, 999, "frozen"]]


def test_spikes_on_a_quantity_that_moves(run, noise):
    z = np.random.default_rng(1).normal(size=(1000, 1)).cumsum(0) + 0.1 * noise
    z[500::25, 0] += 3
    faults, _, summary = run(z)
    assert faults == [["s0", t, t, "spike", approx(3, abs=0.4)] for t in range(500, 1000, 25)]
    assert "the worst of 20, 500 to 975" in summary


def test_a_jump_among_sites_that_differ_is_found_and_cleaned(run, noise):
    sites = np.linspace(-2, 2, 12)
    z = sites + 0.1 * noise
    z[500:, 5] += 5
    z[700:720, 0] = np.nan
    assert run(z)[0] == [["s5", 500, 999, "shift", approx(5, abs=0.1)]]
    cleaned, replaced = read("cleaned.csv"), np.isnan(z) | (read("trust.csv") < 0.5)
    np.testing.assert_allclose(cleaned[~replaced], z[~replaced], rtol=1e-12)
    assert replaced.sum() == 520
    assert np.abs(cleaned - sites)[replaced].max() < 0.3


def test_a_site_that_differs_is_said_apart_from_the_faults(run, noise):
    z = 0.1 * noise
    z[:, 0] -= 1
    faults, others, summary = run(z)
    assert faults == []
    assert others == [["s0", approx(0, abs=50), 999, "differs", approx(-1, abs=0.1)]]
    assert summary.index("No sensor was distrusted") < summary.index("differs")


def test_distrust_ends_with_the_fault_and_the_worst_comes_first(run, noise):
    noise[500:520, 0] += 30
    noise[700:750, 7] -= 40
    faults, _, summary = run(noise)
    assert faults == [
        ["s0", 500, 519, "shift", approx(30, abs=1)],
        ["s7", 700, 749, "shift", approx(-40, abs=1)],
    ]
    assert (read("trust.csv")[:, 0] < 0.5).sum() <= 25
    assert summary.index("\ns7 ") < summary.index("\ns0 ")


def test_the_estimates_are_right_two_rows_after_a_glitch_of_all(run, noise):
    z = 0.1 * noise
    z[500:502] = np.random.default_rng(1).uniform(-40, 40, (2, 12))
    assert all(fault[1] >= 500 and fault[2] <= 503 for fault in run(z)[0])
    assert np.abs(read("out.csv")[503:]).max() < 0.3


def test_sensitivity_is_a_dial_between_misses_and_alarms(run, noise):
    z = noise[:300].clip(-2, 2)
    z[200, 0] = 9
    found = [["s0", 200, 200] in [f[:3] for f in run(z, f"--sensitivity {s}")[0]] for s in (0.3, 2)]
    assert found == [False, True]


def test_a_ramp_that_all_sensors_share_raises_no_alarm(run):
    faults, _, summary = run(np.round(20.1 + 0.1 * (T[:30] + np.arange(3)), 1))
    assert (faults, "No sensor was distrusted" in summary) == ([], True)


@pytest.mark.parametrize("broken", [False, True])
def test_sensors_that_report_at_their_own_times_and_start_equal(dwda, broken):
    lines = ["time,sensor,value"]
    for k in range(12):
        for i, name in enumerate(["hall", "desk", "door", "shelf", "bed"]):
            value = 85 if broken and name == "door" and k >= 6 else 20 + 0.1 * k * (1 + 0.2 * i)
            lines.append(f"2024-03-20 {9 + k // 6:02}:{k % 6}0:{7 * i:02},{name},{value:.1f}")
    Path("in.csv").write_text("\n".join(lines))
    assert dwda(f"estimate in.csv {OUTPUTS} {LONG}")[0] == 0
    events = pd.read_csv("events.csv").query("kind != 'differs'")
    expected = [["door", "2024-03-20 10:00:14"]] * broken
    assert events[["sensor", "start"]].to_numpy().tolist() == expected
    assert 21.1 < read("out.csv")[-1].min() <= read("out.csv")[-1].max() < 22  # the last readings


def test_a_node_with_several_readings_is_cleaned_column_by_column(run, noise):
    x = np.hstack([np.sin(T / 30), 5 + np.cos(T / 30)])[:300]
    z = np.hstack([x[:, [0] * 5], x[:, [1] * 5]]) + 0.05 * noise[:300, :10]
    z[200:, 7] += 9
    rows = (f"s{i},n{i % 5},{int(i < 5)},{int(i >= 5)}\n" for i in range(10))
    Path("H.csv").write_text("sensor,node,u,v\n" + "".join(rows))
    assert run(z, "--observation H.csv")[0] == [["n2", 200, 299, "shift", approx(9, abs=0.3)]]
    np.testing.assert_allclose(read("cleaned.csv")[200:, [2, 7]], x[200:], atol=0.4)
