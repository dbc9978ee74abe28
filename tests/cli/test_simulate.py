import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dwda_torch import __version__
from dwda_torch.cli.sample_log import sample_log
from dwda_torch.files import read_readings

RUNS = ("trust", "doa", "uniform", "paper", "oracle")


def errors(output):
    rows = [line.split() for line in output.splitlines()]
    return {row[0]: float(row[2]) for row in rows if row and row[0] in RUNS}


def test_trust_finds_the_truth_where_doa_does_not(dwda):
    status, output, _ = dwda("simulate --rounds 600")
    assert status == 0
    assert errors(output)["trust"] < 0.02 < 0.1 < errors(output)["doa"]
    (folder,) = Path("runs").iterdir()
    assert f"--logdir {folder}" in output
    events = EventAccumulator(str(folder / "trust")).Reload()
    last = events.Scalars("error")[-1]
    assert (last.step, last.value) == (600, pytest.approx(errors(output)["trust"], abs=1e-4))
    tags = events.Tags()
    assert {"regret/iterate", "regret/average", "disagreement"} <= set(tags["scalars"])
    assert (tags["histograms"], tags["images"]) == (["weights", "trust"], ["network"])
    assert tags["tensors"] == ["settings/text_summary"]

    assert "'paper' is the paper's own method" in output
    first = min(tags["scalars"])
    for run in RUNS:
        last = EventAccumulator(str(folder / run)).Reload().Scalars(first)[-1]
        assert 10**last.value == pytest.approx(errors(output)[run], abs=1e-4)
    truth = EventAccumulator(str(folder / "truth")).Reload().Scalars("Against the truth/estimate")
    assert [point.value for point in truth] == pytest.approx([0.1] * 61)


@pytest.mark.usefixtures("no_network_picture")
def test_paper_is_doa_with_the_papers_schedule(dwda):
    line = "simulate --rounds 20 --size 8"
    output = dwda(f"{line} --schedule sqrt")[1]
    assert "'doa' is the paper's own method" in output
    assert errors(dwda(f"{line} --rule paper")[1])["paper"] == errors(output)["doa"]


@pytest.mark.usefixtures("no_network_picture")
def test_a_stored_run_of_the_default_rules_continues_and_gains_the_papers_method(dwda):
    """The fixture, of format 1, was stopped after round 30. Never write it again."""
    line = "simulate --graph cycle --size 4 --rounds 40"
    whole = errors(dwda(line)[1])
    shutil.copy(Path(__file__).parents[1] / "fixtures/simulate-defaults-format-1.pt", "run.pt")
    resumed = errors(dwda(f"{line} --checkpoint run.pt")[1])
    assert resumed.keys() == set(RUNS)
    assert {**resumed, "trust": 0} == {**whole, "trust": 0}


def test_the_sample_log_holds_the_faults_that_it_lists_and_no_others(dwda):
    status, output, _ = dwda("simulate --readings-out log.csv --seed 3")
    assert status == 0
    assert [path.name for path in Path().iterdir()] == ["log.csv"]
    dwda("simulate --readings-out sound.csv --seed 3 --fault none")
    log, sound = read_readings("log.csv"), read_readings("sound.csv")
    assert log.values.shape == (2000, 12)
    assert log.clock[1] - log.clock[0] == np.timedelta64(10, "m")
    changed, faults = abs(log.values - sound.values) > 0, sample_log(12, 2000, 3).faults
    assert len({fault.kind for fault in faults}) == 5
    for sensor, start, end, kind, _ in faults:
        assert [log.sensors[sensor], *log.times[start].split(), *log.times[end].split(), kind] in [
            line.split()[:6] for line in output.splitlines()
        ]
        assert changed[start : end + 1, sensor].mean() > 0.9
        changed[start : end + 1, sensor] = False
    assert not changed.any()


@pytest.mark.parametrize(("n", "rows"), [(1, 1), (3, 2), (30, 10)])
def test_a_sample_log_of_any_size_has_a_sound_majority(n, rows):
    log = sample_log(n, rows, 0)
    assert log.readings.shape == (len(set(log.times)), len(set(log.names))) == (rows, n)
    assert 2 * len(log.faults) < n


@pytest.mark.parametrize(
    "flag",
    [
        "--seed 1",
        "--graph grid",
        "--size 30",
        "--fault stuck",
        "--link-loss 0.5",
        "--schedule sqrt",
    ],
)
@pytest.mark.usefixtures("no_network_picture")
def test_each_flag_changes_the_run(dwda, flag):
    line = "simulate --rounds 5 --size 20 --rule doa"
    first, again, other = (errors(dwda(f"{line} {more}")[1]) for more in ("", "", flag))
    assert first == again != other
    assert len(list(Path("runs").iterdir())) == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rounds 0", "at least 1"),
        ("--link-loss 2", "from 0 to 1"),
        ("--graph rign", "cycle"),
        ("--size 3 --directed", "regular graph"),
        ("--directed --rule metropolis", "directed"),
        ("--checkpoint absent/run.pt", "absent"),
        ("--readings-out log.png", "unknown table format"),
        ("--readings-out log.csv --rule doa", "drop --rule"),
        ("--readings-out log.csv --fault jam", "drop --fault"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(dwda, flags, message):
    status, output, complaint = dwda(f"simulate {flags}")
    assert status != 0
    assert (output, complaint.count("\n")) == ("", 1)
    assert message in complaint
    assert not list(Path().iterdir())


def test_version(dwda):
    assert dwda("--version")[:2] == (0, f"dwda-torch {__version__}\n")


@pytest.mark.parametrize(
    ("code", "heavy"),
    [
        (
            "from dwda_torch.cli import main\ntry: main(['--help'])\nexcept SystemExit: pass",
            "torch",
        ),
        ("from dwda_torch import *", "matplotlib tensorboard dwda_torch.files"),
    ],
)
def test_imports_stay_light(code, heavy):
    check = f"{code}\nimport sys\nassert not set({heavy.split()}) & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True, capture_output=True)
