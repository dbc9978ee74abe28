"""The experiments from a wheel, their baselines and splits, and the sparse one."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from dwda_torch.experiments.common import baselines, splits
from dwda_torch.experiments.paper import sparse

from dwda_torch import graphs
from dwda_torch.cli import main

ROOT = Path(__file__).parents[2]


def test_a_wheel_runs_an_experiment_and_has_one_top_level_package(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("dwda_torch", "experiments"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = f"from setuptools import build_meta; build_meta.build_wheel({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert [path.name for path in site.iterdir() if path.suffix != ".dist-info"] == ["dwda_torch"]
    assert (site / "dwda_torch/experiments/paper/noise.py").exists()
    command = [sys.executable, "-m", "dwda_torch", "experiment", "noise", "--quick"]
    subprocess.run(command, cwd=site, env={**os.environ, "PYTHONPATH": ""}, check=True)
    assert list(site.glob("runs/noise-*/noise.png"))


def test_the_command_lists_the_names(capsys):
    assert main(["experiment"]) == 0
    assert "\n  sparse  " in capsys.readouterr().out
    assert main(["experiment", "sprase"]) == 1
    assert "choose from" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main(["experiment", "sparse", "--help"])
    assert "usage: dwda experiment sparse" in capsys.readouterr().out


def test_each_split_deals_every_example_once():
    labels = torch.arange(400) % 10 * 3
    even, skewed = splits.evenly(labels, 5), splits.dirichlet(labels, 5, 0.05, least=20)
    for parts in (even, skewed, splits.by_label(labels, 5)):
        assert sorted(torch.cat(parts).tolist()) == list(range(400))
    assert [len(labels[part].unique()) for part in splits.by_label(labels, 5)] == [2] * 5
    assert sum(len(labels[part].unique()) for part in even) == 50
    assert sum(len(labels[part].unique()) for part in skewed) < 25 and min(map(len, skewed)) >= 20
    with pytest.raises(ValueError, match="raise alpha"):
        splits.dirichlet(labels[:3], 5, 1.0)


def test_the_proximal_baseline_finds_the_shrunk_mean_on_a_switching_graph():
    x, target = torch.zeros(6, 2, dtype=torch.float64), torch.tensor([2.0, 0.25]).double()
    method = baselines.ProximalGradient(x, graphs.LinkLoss(graphs.cycle(6), 0.3), lr=0.2, l1=0.5)
    for _ in range(150):
        x.grad = x - target
        method.step()
    torch.testing.assert_close(x, torch.tensor([1.5, 0]).double().expand(6, 2))


def test_an_l1_term_zeroes_weights_that_a_subgradient_keeps(tmp_path):
    rows = sparse.main(["--quick", "--rounds", "150", "--out", str(tmp_path)]).rows
    kept = {row["method"]: row["non-zero"].mean() for row in rows}
    assert kept[sparse.SUBGRADIENT] == 30 and kept["liblinear"] <= kept["DWDA, l1, exact"] < 20
    assert all(row["excess"].min() > -1e-9 for row in rows)
