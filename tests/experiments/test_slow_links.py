import numpy as np
import pytest

from dwda_torch import graphs
from experiments.training import hosts, slow_links, training


@pytest.mark.skipif(not hosts.available(), reason="it needs root and iproute2")
def test_every_method_learns_over_limited_links(tmp_path):
    experiment = slow_links.main(["--quick", "--mbit", "100", "--out", str(tmp_path)])
    rows = {row["method"]: row for row in experiment.rows if "method" in row}
    assert rows.keys() == slow_links.METHODS.keys()
    assert all(row["validation loss"] < 4 for row in rows.values())  # It starts above log(256).
    sent = {name: row["kB a rank and step"] for name, row in rows.items()}
    assert sent["DWDA, bits=2"] < sent["DDP"] / 8
    assert (experiment.folder / "slow_links.png").exists()


@pytest.mark.parametrize("best", [0.0025, 0.01, 0.08])
def test_tuning_finds_the_best_lr_on_either_side_of_the_first(monkeypatch, best):
    def final_loss(name, lr, steps, seed):
        assert 1 / 1.2 < steps / 100 < 1.2
        return abs(np.log(lr / best))

    monkeypatch.setattr(slow_links, "final_loss", final_loss)
    assert slow_links.tuned("DDP", 100, seed=0) == best


@pytest.mark.parametrize("name", ["one partner", "ring"])
def test_the_disagreement_is_that_of_the_graphs_own_matrices(name):
    n, schedule = 8, graphs.OnePartner(8) if name == "one partner" else lambda t: graphs.cycle(8)
    left, total = np.eye(n) - 1 / n, 0
    for t in range(200):
        total += (left**2).sum() / n
        P = np.eye(n)
        P[tuple(schedule(t).numpy())] = 1
        left = P / P.sum(1) @ left
    assert slow_links.disagreements(n)[name] == pytest.approx(total)


def test_the_transformer_learns_in_two_bits_through_losses_and_deaths():
    run = training._partners(4, 2, loss=0.2, deaths=0.25)
    scores = training.train(run, lr=0.02, seed=0, batch=8, rounds=10)
    assert scores[-1] < 4 < scores[0]
