import csv
import math
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest

from dwda_torch.cli.experiment import Script
from experiments import __main__ as everything


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return everything.main(["--quick", "--out", str(tmp_path_factory.mktemp("runs"))])


@pytest.mark.parametrize("name", everything.NAMES)
def test_the_quick_form_writes_finite_curves_a_table_and_a_figure(folder, name):
    run = folder / name
    assert (run / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert list(run.glob("events.*"))
    with open(run / "curves.csv", encoding="utf-8") as file:
        ends = {(row["panel"], row["curve"]): float(row["mean"]) for row in csv.DictReader(file)}
    assert len(ends) > 2 and all(map(math.isfinite, ends.values()))
    assert len((run / "results.csv").read_text(encoding="utf-8").splitlines()) > 2


def test_the_intel_replay_gets_the_folder_and_the_shared_options(tmp_path, monkeypatch, capsys):
    calls = []
    monkeypatch.setitem(
        sys.modules, "experiments.sensors.intel", SimpleNamespace(main=calls.append)
    )
    monkeypatch.setattr(everything, "NAMES", ())
    argv = ["--intel", str(tmp_path), "--out", str(tmp_path), "--seeds", "3", "--jobs", "1"]
    folder = everything.main(argv)
    assert calls == [
        ["--data", str(tmp_path), f"--folder={folder / 'intel'}", "--seed=0", "--seeds=3"]
    ]
    with pytest.raises(SystemExit):
        everything.main(["--intel", str(tmp_path / "absent"), "--out", str(tmp_path)])
    assert "there is no folder" in capsys.readouterr().err


def test_scripts_are_found_and_run_by_name(tmp_path, capsys):
    scripts = everything.found()
    assert set(everything.NAMES) < scripts.keys() and "harness" not in scripts
    assert all(script.about for script in scripts.values())
    folder = everything.main(["noise", "--quick", "--out", str(tmp_path)])
    assert [run.name for run in folder.iterdir()] == ["noise"]
    with pytest.raises(SystemExit):
        everything.main(["nosie", "--out", str(tmp_path)])
    assert "choose from" in capsys.readouterr().err


@pytest.mark.parametrize("name", everything.found())
def test_every_script_takes_the_shared_options(name, capsys):
    with pytest.raises(SystemExit):
        import_module(f"experiments.{name}").main(["--help"])
    assert {"--quick", "--out", "--seed", "--seeds"} <= set(capsys.readouterr().out.split())


def test_a_failure_in_another_process_stops_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(everything, "NAMES", ("absent",))
    monkeypatch.setattr(everything, "found", lambda: {"absent": Script("absent", "")})
    with pytest.raises(SystemExit, match="absent failed"):
        everything.main(["--jobs", "2", "--out", str(tmp_path)])


@pytest.mark.parametrize("name", ["noise", "training"])
def test_a_released_command_still_runs(name):
    command = [sys.executable, "-m", f"experiments.{name}", "--help"]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    assert everything.found()[name].about[:40] in printed


def test_a_released_path_gives_the_module_itself():
    harness = import_module("experiments.common.harness")
    assert import_module("experiments.harness") is harness
    for name in ("jammed", "benchmarks.field"):
        assert callable(import_module(f"experiments.{name}").main)
