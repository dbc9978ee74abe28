import numpy as np
import pytest

from dwda_torch.files import read_readings
from experiments.sensors import deployments, fields, injection


@pytest.fixture(scope="module")
def tried():
    return injection.cases(fields.simulate("daily cycle", 400, 8), [0, 1])


def test_faults_change_the_labelled_readings_and_no_others(tried):
    log = tried[0].readings
    spread = np.median(log.std(1, ddof=1))
    assert [case.fault for case in tried[:8]] == ["none", *injection.FAULTS]
    for fault, readings, labels in tried[1:]:
        assert not (readings != log)[~labels].any() and not labels[:200].any()
        assert (readings != log)[labels].mean() > 0.99 and labels.any(0).sum() == 2
        if size := {"offset 3": 3, "offset 6": 6, "spikes": 8}.get(fault):
            np.testing.assert_allclose(np.abs(readings - log)[labels], size * spread)


@pytest.mark.parametrize("check", [injection.median_and_mad, injection.buddy_check])
def test_a_rival_gets_the_false_alarms_that_it_is_given(tried, check):
    if check is injection.buddy_check:
        pytest.importorskip("titanlib")
    flags = check(tried, 2.0)
    assert 1.8 < injection.false_alarms(tried, flags) <= 2
    assert injection.recall(tried, flags)["spikes"].mean() > 90


def test_the_quick_forms_run(tmp_path):
    log = fields.simulate("wind", 300, 4)
    for name, values in {"a": log, "a_labels": log > 9}.items():
        table = np.c_[np.arange(300), values]
        np.savetxt(tmp_path / f"{name}.csv", table, "%g", ",", header="time,a,b,c,d", comments="")
    quick = ["--quick", "--seeds", "1", "--out", str(tmp_path)]
    rows = deployments.main(["--data", str(tmp_path), "--sets", "a", *quick]).rows
    assert rows[0]["labelled, fail"] <= rows[0]["labelled, either"] and rows[1]["check"] == "fail"
    assert fields.main(quick).rows[0]["log"] == fields.FIELDS[0]


@pytest.mark.parametrize("name", ["mast_dead", "santander_bias", "santander_drift"])
def test_published_faults_are_found(real_data, name):
    log, labels = (
        np.genfromtxt(real_data / "deployments" / f"{name}{end}.csv", delimiter=",")[1:1300, 1:]
        for end in ("", "_labels")
    )
    ((flags, *_),) = injection.replayed([log])
    assert flags[labels > 0].mean() > 0.95
    assert flags[:, ~labels.any(0)].mean() < 0.02


@pytest.mark.parametrize(("name", "most"), [("rain", 0.06), ("danube", 0.15)])
def test_downpours_and_floods_are_kept(real_data, name, most):
    table = read_readings(real_data / "deployments" / f"{name}.csv")
    (run,) = injection.replayed([table.values])
    assert run.fail[deployments.extremes(name, table)].mean() <= most
    assert run.either[~deployments.known_faults(name, table)].mean() < 0.025
