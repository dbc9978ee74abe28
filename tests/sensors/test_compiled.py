"""The judges' arithmetic as plain Python, beside NumPy's; and how their code is compiled."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from dwda_torch.constraints import least_squares
from dwda_torch.sensors.compiled import algebra
from dwda_torch.sensors.compiled.scalars import quartiles

ROOT = Path(__file__).parents[2]
SHAPES = [(1, 1), (1, 4), (2, 3), (3, 3), (7, 2)]


def solver(p, d):
    return algebra.Solver(np.zeros((d, d)), np.zeros(d), np.zeros((p, p)))


def python(code, folder=ROOT, **settings):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA")}
    environment |= {"PYTHONPATH": str(ROOT), **settings}
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr.splitlines()


@pytest.mark.parametrize("count", [1, 2, 5, 16, 17, 300])
def test_quartiles_equal_those_of_the_values_repeated_by_their_weights(count):
    draw = np.random.default_rng(count)
    for _ in range(20):
        values, weights = draw.normal(size=count).round(1), draw.integers(0, 4, count)
        weights[0] = 1
        wanted = np.quantile(values.repeat(weights), [0.25, 0.5, 0.75], method="inverted_cdf")
        assert list(quartiles(values, weights * 1.0, np.zeros(count, int))) == wanted.tolist()


@pytest.mark.parametrize(("p", "d"), SHAPES)
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_invert_equals_the_pseudoinverse(p, d, rank):
    draw, fit = np.random.default_rng(0), np.zeros((d, d + 1))
    H = draw.integers(1, 9, (p, rank)) @ draw.integers(-9, 9, (rank, d)) * 1e-7
    rows = np.c_[H, H @ draw.normal(size=d) + 1e-7 * draw.normal(size=p)]
    wanted = np.linalg.pinv(H, 1e-12) @ rows
    algebra.invert(fit, rows)
    np.testing.assert_allclose(fit, wanted, atol=1e-11)


@pytest.mark.parametrize(("p", "d"), SHAPES)
def test_whitened_rows_have_the_precision_of_the_readings_present(p, d):
    draw, sums = np.random.default_rng(1), np.zeros((d, d + 1))
    present, correlation = np.arange(p) % 3 != 1, np.atleast_2d(np.corrcoef(draw.random((p, 20))))
    rows = draw.normal(size=(p, d + 1)) * present[:, None]
    wanted = rows[present, :d].T @ np.linalg.solve(correlation[present][:, present], rows[present])
    algebra.whiten(rows, correlation, solver(p, d))
    algebra.add_up(sums, 2.0, rows)
    np.testing.assert_allclose(sums, 2 * wanted)


@pytest.mark.parametrize(("p", "d"), SHAPES)
def test_minimise_equals_least_squares_in_torch(p, d):
    draw = np.random.default_rng(2)
    rows, x = draw.normal(size=(p, d + 1)), draw.normal(size=d)
    rows[:, 1:d:2] = 0
    sums = rows[:, :d].T @ rows
    both, guess = torch.tensor(sums)[None], torch.tensor(x)[None]
    algebra.minimise(x, sums, solver(p, d))
    wanted = least_squares(both[:, :, :d], both[:, :, d], None, guess)[0]
    np.testing.assert_allclose(x, wanted, atol=1e-4 if p == 1 < d else 1e-12)


def test_as_plain_python_the_rounds_stay_in_bounds_and_give_the_same(tmp_path):
    """NumPy checks every index, which compiled code does not."""
    code = """
import numpy as np, torch
from tests.sensors.judged import CASES, problem, run
with np.errstate(all="ignore"):
    traces = [tuple(run(*problem(*case), 70, 82)) for case in CASES if case[0] != "memory"]
"""
    python(f"{code}torch.save(traces, {str(tmp_path / 'plain.pt')!r})", NUMBA_DISABLE_JIT="1")
    exec(code, scope := {})
    plain = torch.load(tmp_path / "plain.pt", weights_only=True)
    torch.testing.assert_close(scope["traces"], plain, rtol=0, atol=1e-5, equal_nan=True)


def test_only_a_judge_needs_numba():
    code = """
import sys, torch
sys.modules["numba"] = None  # PyG imports it wherever it can.
from dwda_torch import DWDA, Estimator, Metropolis, graphs
x = torch.zeros(3, 1, requires_grad=True)
x.sum().backward()
DWDA([x], graphs.cycle(3)).step()
rule = Metropolis()
print(Estimator(graphs.cycle(3), torch.ones(3, 1, 1), weights=rule).update(x).max().item() < 0)
"""
    assert python(code)[0] == "True"


def test_the_cache_serves_later_runs_until_a_callee_changes(tmp_path):
    package, cache = tmp_path / "judge", tmp_path / "home"
    package.mkdir()
    (package / "__pycache__").touch()  # As in a read-only install, no folder can be made here.
    (package / "rounds.py").write_text("from .step import step\ndef run(x):\n    return step(x)\n")
    callee = "from dwda_torch.sensors.compiled.jit import compiled\nstep = compiled(lambda x: {})\n"
    code = """
from dwda_torch.sensors.compiled.jit import entry
from judge.rounds import run
print(entry(run, (0,))(5))
"""

    def started(home=cache):
        return python(code, tmp_path, XDG_CACHE_HOME=str(home), HOME=str(home))

    once = ["Compiling the estimator. This takes some seconds, once"]
    (package / "step.py").write_text(callee.format("x + 1"))
    assert [started(), started()] == [("6", once), ("6", [])]
    for torn in cache.rglob("*.nb[ic]"):
        torn.write_bytes(b"")
    assert started() == ("6", once)
    (package / "step.py").write_text(callee.format("x + 2"))
    assert started() == ("7", once)
    result, (notice,) = started(package / "__pycache__")
    assert result == "7" and "NUMBA_CACHE_DIR" in notice


@pytest.mark.parametrize("loaded", ["import concurrent.futures.thread", ""])
def test_a_thread_that_outlives_the_main_one_finishes_its_round(loaded):
    code = f"""
import runpy, threading
{loaded}
def work():
    threading.main_thread().join()
    share = runpy.run_path("dwda_torch/sensors/compiled/threads.py")["share"]
    share(lambda part, _: print(part), 3, [None, None])
threading.Thread(target=work).start()
"""
    assert python(code) == ("0\n1\n2", [])
