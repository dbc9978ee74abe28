import gc
from pathlib import Path

import numpy as np
import pytest

from dwda_torch.monitor.replay import Replay

LINE = "estimate in.csv --out out.csv --checkpoint run.pt"


@pytest.mark.parametrize(
    "bug",
    [
        lambda self, *_: np.zeros(2) + np.zeros(3),
        lambda self, *_: np.stack([]),
        lambda self, *_: self.record(None, None, None),
        lambda self, *_: {}["key"],
    ],
)
def test_a_bug_is_not_shown_as_a_mistake(dwda, monkeypatch, bug):
    Path("in.csv").write_text("t,a,b\n1,1,1\n")
    monkeypatch.setattr(Replay, "advance", bug)
    status, _, complaint = dwda(LINE)
    assert (status, complaint.startswith("Traceback")) == (70, True)
    assert complaint.splitlines()[-1].startswith("dwda: internal error")


def test_numpys_complaint_about_a_line_of_ours_is_a_bug_too(dwda, monkeypatch):
    Path("in.csv").write_text("t,a,b\n1,1,1\n")
    monkeypatch.setattr("dwda_torch.monitor.angles._TURNS", np.ones((2, 5)))
    status, _, complaint = dwda(LINE)
    assert (status, "internal error: ValueError" in complaint) == (70, True)


def test_a_mistake_has_a_traceback_on_request(dwda):
    Path("in.csv").write_text("t,a,b\n1,1,1\n")
    thresholds = gc.get_threshold()
    plain, full = (dwda(f"{LINE} --columns z {flag}") for flag in ("", "--traceback"))
    assert (plain[0], full[0], plain[2].count("\n")) == (1, 1, 1)
    assert full[2].startswith("Traceback") and full[2].endswith(plain[2])
    assert gc.get_threshold() == thresholds
