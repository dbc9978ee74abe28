"""The tracker, on traces written by hand, so that no judge's habits matter."""

import io
from itertools import pairwise

import numpy as np
import pytest
import torch

from dwda_torch.sensors import KINDS, Trace
from dwda_torch.sensors.events import Tracker

ROWS = 400
TRUTH = 20 + 3 * np.sin(np.arange(ROWS) / 15)
H = np.ones((3, 1, 1))


def healthy(seed=0):
    """Readings, and a verdict on each."""
    z = TRUTH[:, None] + np.random.default_rng(seed).normal(0, 0.1, (ROWS, 3))
    return z, np.full((ROWS, 3), "", object)


def traced(verdicts):
    kind = torch.tensor(np.vectorize(KINDS.index)(verdicts), dtype=torch.int8)
    truth = torch.tensor(TRUTH)[:, None, None].expand(-1, 3, 1)
    trust = torch.tensor(np.isin(verdicts, ["", "differs", "changed"]) * 1.0)
    return Trace(truth, torch.ones_like(truth, dtype=torch.bool), trust, truth, kind)


def events(z, verdicts):
    tracker = Tracker(H)
    return tracker.update(z[:, :, None], traced(verdicts)) + tracker.ongoing()


def test_a_step_that_trips_the_spike_test_is_a_shift():
    z, verdicts = healthy()
    z[100:160, 1] -= 5
    verdicts[100:160, 1] = "spike"
    assert events(z, verdicts) == [(1, 100, 159, "shift", pytest.approx(-5, abs=0.05))]


def test_flickering_verdicts_are_one_event_and_distant_ones_two():
    z, verdicts = healthy()
    z[100:200, 0] += 0.5
    z[300, 0] += 4
    verdicts[100:200:5, 0], verdicts[300, 0] = "shift", "spike"
    assert events(z, verdicts) == [
        (0, 100, 195, "shift", pytest.approx(0.5, abs=0.06)),
        (0, 300, 300, "spike", pytest.approx(4, abs=0.3)),
    ]


def test_a_drift_that_hovers_at_the_threshold_is_one_event():
    z, verdicts = healthy()
    z[100:, 0] += np.linspace(0, 3, 300)
    verdicts[150, 0], verdicts[190:, 0] = "spike", "shift"
    assert [event[:4] for event in events(z, verdicts)] == [(0, 150, 399, "drift")]


def test_distrust_that_outlasts_a_fault_is_no_part_of_it():
    z, verdicts = healthy()
    z[100:120, 2] += 30
    verdicts[100:200, 2] = "shift"
    assert events(z, verdicts) == [(2, 100, 119, "shift", pytest.approx(30, abs=0.1))]


@pytest.mark.parametrize("verdict", ["spike", "shift", "frozen"])
def test_a_stuck_value_is_frozen_since_it_stuck(verdict):
    z, verdicts = healthy()
    z[100:, 0] = 21
    verdicts[110:, 0] = verdict
    assert events(z, verdicts) == [(0, 100, 399, "frozen", pytest.approx(4, abs=0.01))]


def test_a_frozen_sensor_stays_so_until_its_value_changes():
    z, verdicts = healthy()
    z[100:300, 0] = 21
    verdicts[[110, 250], 0] = "frozen"
    assert [event[:4] for event in events(z, verdicts)] == [(0, 100, 299, "frozen")]


def test_a_coarse_sensor_that_often_repeats_itself_is_not_frozen():
    z, verdicts = healthy()
    z = np.round(TRUTH[:, None].repeat(3, 1) / 2) * 2
    z[210:230, 0] += 10
    verdicts[210:230, 0] = "spike"
    assert [event.kind for event in events(z, verdicts)] == ["shift"]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("verdict", ["spike", "shift"])
def test_drift_and_noise_are_told_by_their_shape(seed, verdict):
    z, verdicts = healthy(seed)
    z[100:, 0] += np.linspace(0, 3, 300)
    z[100:, 1] += np.random.default_rng(seed + 9).normal(0, 2, 300)
    verdicts[170:, 0] = verdicts[100:, 1] = verdict
    drift, noise = events(z, verdicts)
    assert drift == (0, 170, 399, "drift", pytest.approx(3, rel=0.1))
    assert (noise.kind, noise.size) == ("noise", pytest.approx(2, rel=0.25))


def test_a_difference_is_measured_from_the_others_and_a_fault_is_apart_from_it():
    z, verdicts = healthy()
    z[:, 0] -= 1
    z[200, 0] += 8
    verdicts[20:, 0], verdicts[200, 0] = "differs", "spike"
    trace, tracker = traced(verdicts), Tracker(H)
    trace = trace._replace(expected=trace.expected - torch.tensor([[1], [0], [0]]))
    assert tracker.update(z[:, :, None], trace) == [(0, 200, 200, "spike", pytest.approx(8, 0.05))]
    assert tracker.ongoing() == [(0, 20, 399, "differs", pytest.approx(-1, abs=0.03))]


def test_a_gap_neither_ends_an_event_nor_is_one():
    z, verdicts = healthy()
    z[100:, 0] += 5
    z[120:300, 0] = z[:, 1] = np.nan
    verdicts[100:, :2] = "shift"
    assert [event[:4] for event in events(z, verdicts)] == [(0, 100, 399, "shift")]


@pytest.mark.parametrize("seed", range(5))
def test_chunks_and_checkpoints_change_nothing(seed):
    rng = np.random.default_rng(seed)
    z, verdicts = healthy(seed)
    for start, sensor in zip(rng.integers(0, ROWS, 25), rng.integers(0, 3, 25), strict=True):
        span = slice(start, start + rng.integers(1, 25))
        z[span, sensor] = 7 if rng.random() < 0.3 else z[span, sensor] + rng.normal(0, 5)
        verdicts[span, sensor] = rng.choice(KINDS)
    z[rng.random(z.shape) < 0.1] = np.nan
    trace, tracker, found = traced(verdicts), Tracker(H), []
    for start, stop in pairwise([0, *np.sort(rng.integers(0, ROWS, 60)), ROWS]):
        usable = tracker.rows_in_use()
        ended = tracker.update(z[start:stop, :, None], Trace(*(p[start:stop] for p in trace)))
        assert all(row >= start or row in usable for event in ended for row in event[1:3])
        found += ended
        torch.save(tracker.state_dict(), file := io.BytesIO())
        tracker = Tracker(H)
        tracker.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert len(found) > 3
    assert found + tracker.ongoing() == events(z, verdicts)


def test_a_grade_follows_from_trust_and_kind():
    trust = torch.tensor([1, 1, 1, 1, 0, 0.4])
    kind = torch.tensor([*map(KINDS.index, ["", "differs", "drift", "changed", "drift", ""])])
    assert Trace(None, None, trust, None, kind).grade.tolist() == [1, 1, 3, 3, 4, 4]
