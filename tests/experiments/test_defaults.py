"""The quick forms of the experiments on the library's defaults, and of the benchmarks."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments.sensors import breakdown, faults, intel
from experiments.sensors.fault_suite import Suite
from experiments.training import digits


@pytest.mark.parametrize("script", [faults, breakdown, digits], ids=lambda script: script.__name__)
def test_the_quick_form_gives_finite_figures(script, tmp_path):
    experiment = script.main(["--quick", "--out", str(tmp_path)])
    cells = [cell for row in experiment.rows for cell in row.values() if not isinstance(cell, str)]
    assert len(cells) > 10
    assert all(np.isfinite(cell).all() for cell in cells)
    assert (experiment.folder / f"{experiment.name}.png").exists()


def test_the_baselines_find_the_truth_when_nothing_is_broken():
    suite = Suite("none", range(2), 300)
    methods = {
        name: getattr(suite, name)() for name in ("oracle", "central_median", "trimmed_mean")
    }
    assert all(error.max().sqrt() < 0.05 for error in suite.run(**methods).values())


def test_the_intel_replay_scores_a_table_of_its_layout(tmp_path):
    wave = [f"{t}," + ",".join([f"{20 + math.sin(t / 30):.3f}"] * 12) for t in range(160)]
    (tmp_path / "temperature.csv").write_text("\n".join([f"t,{','.join('abcdefghijkl')}", *wave]))
    links = [f"{a} {b} 0.8" for a, b in zip("abcdefghijkl", "bcdefghijkla", strict=True)]
    (tmp_path / "connectivity.txt").write_text("\n".join(links))
    (row,) = intel.main(["--quick", "--data", str(tmp_path), "--out", str(tmp_path)]).rows
    assert 0 < row["RMSE"].max() < 0.05


def test_the_benchmarks_run():
    code = "from experiments.benchmarks import overhead, step, growth\n"
    code += "overhead.main(), step.main(), growth.main()"
    command = [sys.executable, "-c", code, "--quick"]
    options = {"cwd": Path(__file__).parents[2], "text": True}
    assert subprocess.check_output(command, **options).count("| at ") >= 15
