import numpy as np
import torch
from torch.testing import assert_close

from experiments.training import forgers, forgery


def test_the_defences_on_numbers_worked_by_hand():
    own, others = torch.zeros(1, 1), torch.tensor([[[100.0], [-1], [2], [2]]])
    one, none = torch.tensor([1]), torch.tensor([0])
    assert_close(forgers.trimmed_mean(own, others, one).item(), 4 / 3)
    assert_close(forgers.ios(own, others, one).item(), 3 / 4)
    radius = (9 / 5) ** 0.5
    assert_close(
        forgers.clipped_gossip(own, others, one).item(), (3 * radius - 1) / 5, atol=1e-6, rtol=0
    )
    for defence in (forgers.trimmed_mean, forgers.ios, forgers.clipped_gossip):
        assert_close(defence(own, others, none).item(), 103 / 5, atol=1e-5, rtol=0)


def test_the_quick_form(tmp_path):
    rows = forgery.main(["--quick", "--out", str(tmp_path)]).rows
    flipped = next(row for row in rows if "sign flip" in map(str, row.values()))
    assert flipped["Screen"] < flipped["Metropolis"] / 4
    assert all(np.isfinite(row["Screen"]).all() for row in rows if "Screen" in row)
