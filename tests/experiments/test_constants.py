"""The experiment on the judges' constants, their place in the manual, and the speed benchmark."""

import re
import sys
from functools import partial
from pathlib import Path

import torch

from experiments.benchmarks import estimator
from experiments.sensors import constants


def test_the_manual_leads_to_every_constant_and_its_reason():
    root, count = Path(__file__).parents[2], 0
    page = (root / "docs/methods/faults.md").read_text("utf-8")
    for module, _ in constants.JUDGES.values():
        path = module.__name__.replace(".", "/") + ".py"
        explained = re.findall(r"^#: .+\n(\w+) = ", (root / path).read_text("utf-8"), re.MULTILINE)
        assert f"(../../{path})" in page and explained == list(constants.tunable(module))
        count += len(explained)
    assert count <= 30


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
