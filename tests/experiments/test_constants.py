"""The experiment on the judges' constants, their table in the manual, and the speed benchmark."""

import re
import sys
from functools import partial
from pathlib import Path

import torch

from experiments.benchmarks import estimator
from experiments.sensors import constants


def test_the_manual_lists_every_constant_with_its_value():
    page = (Path(__file__).parents[2] / "docs" / "faults.md").read_text("utf-8")
    rows = re.findall(r"^\| (\w+) \| `(\w+)` \| (-?[\d.]+) \|", page, re.MULTILINE)
    assert {(judge.lower(), name): float(value) for judge, name, value in rows} == {
        (judge, name): value
        for judge, (module, _) in constants.JUDGES.items()
        for name, value in constants.tunable(module).items()
    }
    assert len(rows) <= 29


def test_a_constant_is_halved_doubled_and_put_back(tmp_path, monkeypatch):
    module, score = constants.JUDGES["records"]
    monkeypatch.setitem(constants.JUDGES, "records", (module, partial(score, 60, 1)))
    before = constants.tunable(module)
    (row,) = constants.main(["--quick", "--out", str(tmp_path)]).rows
    assert len(set(row["missed, %: half / as is / double"].split(" / "))) > 1
    assert constants.tunable(module) == before


def test_the_benchmark_runs(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["estimator", "--quick", "--only", "floor"])
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    estimator.main()
    assert capsys.readouterr().out.count("| update / floor") == 4
