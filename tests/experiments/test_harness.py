import csv

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from experiments.common.harness import Experiment, checkpoints, exponent, options


def experiment_in(folder, *argv):
    return Experiment("trial", options("", rounds=500).parse_args(["--out", str(folder), *argv]))


def read(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_curves_and_rows_reach_every_output(tmp_path, capsys):
    with experiment_in(tmp_path) as experiment:
        experiment.panel("error", log="xy").curve("a", [1, 10], [[1, 2], [3, 8]])
        experiment.row({"method": "a", "error": [2, 8], "lr": 0.25})
    last = read(experiment.folder / "curves.csv")[-1]
    assert [float(last[name]) for name in ("x", "mean", "least", "greatest")] == [10, 5, 2, 8]
    (row,) = read(experiment.folder / "results.csv")
    assert float(row["error (sd)"]) == pytest.approx(18**0.5)
    points = EventAccumulator(str(experiment.folder / "a")).Reload().Scalars("trial/error")
    assert [(point.step, point.value) for point in points] == [(1, 2), (10, 5)]
    assert "| a      | 5 ± 4.2 | 0.25 |" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("argv", "seeds", "rounds"),
    [
        ([], range(10), 500),
        (["--quick"], range(2), 60),
        (["--quick", "--seed", "5", "--seeds", "3", "--rounds", "70"], range(5, 8), 70),
    ],
)
def test_options(tmp_path, argv, seeds, rounds):
    experiment = experiment_in(tmp_path, *argv)
    assert (experiment.seeds, experiment.rounds) == (seeds, rounds)


def test_a_failed_run_reports_nothing(tmp_path):
    with pytest.raises(ValueError, match="shape"), experiment_in(tmp_path) as experiment:
        experiment.panel("error").curve("a", [1, 2], [[1, 2, 3]])
    assert not list(experiment.folder.glob("*.csv"))


def test_curves_that_coincide_can_all_be_seen(tmp_path):
    with experiment_in(tmp_path) as experiment:
        panel = experiment.panel("same", log="xy")
        for label in "abc":
            panel.curve(label, checkpoints(1000), checkpoints(1000))
    pixels = np.array(Image.open(experiment.folder / "trial.png").convert("RGB"))
    away_from_legend = pixels[:, pixels.shape[1] // 2 :]
    for colour in ("C0", "C1", "C2"):
        assert (abs(away_from_legend - 255 * np.array(to_rgb(colour))).sum(2) < 3).sum() > 10


def test_the_exponent_of_a_power_law():
    x = checkpoints(1000)
    values = np.stack([3 * np.maximum(x, 30) ** 0.5, 1 / x, x - 100])
    np.testing.assert_allclose(exponent(x, values, 30), [0.5, -1, np.nan])
