"""The examples of one process. Those of several run in distributed/ and integrations/."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = Path(__file__).parents[1] / "examples"
    return lambda name: SimpleNamespace(**runpy.run_path(str(examples / name)))


def test_the_papers_method(run):
    done = run("paper_method.py")
    assert (done.x - 0.1).abs().max() < 0.05
    assert list(done.logger.folder.glob("events.*"))


def test_the_sensor_log(run):
    done = run("sensor_log.py")
    failed = done.result.events.query("grade == 'fail'")
    assert failed[["sensor", "kind"]].values.tolist() == [["hall", "shift"]]
    assert (done.result.cleaned - done.sound).abs().max().max() < 0.5


def test_the_estimator(run):
    done = run("estimator.py")
    assert (done.estimates - done.truth).abs().max() < 0.02
    assert (done.estimator.trust < 0.5).nonzero().tolist() == [[7]]


def test_the_training_loop(run):
    done = run("training_loop.py")
    assert (done.model(done.points).argmax(1) == done.labels).float().mean() > 0.95
    whole_rows = 100 * sum(4 * param.numel() for param in done.agents.parameters())
    assert 0 < done.opt.bytes_sent < whole_rows / 8


def test_the_bounds(run):
    done = run("bounds.py")
    assert 0 < done.regret.of_iterate.max() < done.bounds.regret(done.T, done.k)
    assert 0 < done.error < done.bounds.network_error
