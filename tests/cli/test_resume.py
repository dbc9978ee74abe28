import io
import multiprocessing
import os
import shutil
import signal
import sys
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dwda_torch import cli
from dwda_torch.monitor import checkpointer
from dwda_torch.network import Network
from tests.cli.logs import OUTPUTS, outputs, whole_run, wide_lines

LINES = {
    "simulate": "simulate --size 12 --rounds 50 --link-loss 0.3 --rule trust doa",
    "gradients": "simulate --size 12 --rounds 50 --schedule sqrt --rule doa",
    "estimate": "estimate in.csv --graph links.txt --delivery --out out.csv",
}
FIXTURES = Path(__file__).parents[1] / "fixtures"


def stop_in_mid_round(line, signal_number):
    """Run the command, with a clock that makes it save often, and signal it in round 30."""
    ticks = count()

    def signalling(method):
        def call(network, *arguments):
            method(network, *arguments)
            if network.rounds == 30:
                os.kill(os.getpid(), signal_number)

        return call

    Network.exchange, Network.skip = signalling(Network.exchange), signalling(Network.skip)
    checkpointer.time = SimpleNamespace(monotonic=lambda: next(ticks) / 4)
    sys.exit(cli.main(line.split()))


def result(output):
    table = Path("out.csv").read_bytes() if Path("out.csv").exists() else None
    return [line for line in output.splitlines() if "runs" not in line], table


def read(text):
    return pd.read_csv(io.StringIO(text), index_col=0)


def curve(root):
    folder = min(path.parent for path in Path(root).rglob("events*"))  # Of simulate's runs, "doa".
    points = EventAccumulator(str(folder)).Reload().Scalars("disagreement")
    return [(point.step, point.value) for point in points]


@pytest.fixture
def inputs(dwda):
    z = np.random.default_rng(0).normal(size=(50, 3))
    pd.DataFrame(z, columns=list("abc")).rename_axis("t").to_csv("in.csv")
    Path("links.txt").write_text("a b 0.5\nb c 0.7\nc a 0.9\n")


# The child touches only small tensors on one thread, so forking is safe and saves the imports.
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize("name", LINES)
@pytest.mark.usefixtures("no_network_picture")
def test_a_stopped_run_ends_as_an_unbroken_one(dwda, inputs, name, signal_number):
    expected = result(dwda(f"{LINES[name]} --runs whole-runs")[1])
    Path("out.csv").unlink(missing_ok=True)
    line = f"{LINES[name]} --checkpoint run.pt"
    child = multiprocessing.get_context("fork").Process(
        target=stop_in_mid_round, args=(line, signal_number)
    )
    child.start()
    child.join()
    assert child.exitcode == (130 if signal_number == signal.SIGINT else -signal.SIGKILL)
    assert not Path("out.csv").exists()
    assert 0 < torch.load("run.pt", weights_only=True)["done"] <= 30
    for path in list(Path("runs").rglob("events*")):  # Files of one second sort by process id.
        path.rename(path.with_name("events.out.tfevents.0"))
    for _ in range(2):
        assert result(dwda(line)[1]) == expected
    assert len(list(Path("runs").iterdir())) == 1
    if signal_number == signal.SIGINT:
        assert curve("runs") == curve("whole-runs")


def stored(name):
    """The fixtures were stopped in mid-run, and stand for users' files: never write them again."""
    shutil.copy(FIXTURES / f"{name}.pt", "run.pt")
    return torch.load("run.pt", weights_only=True)


@pytest.mark.usefixtures("no_network_picture")
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_simulation_ends_as_an_unbroken_one(dwda, version):
    line = "simulate --graph cycle --size 4 --rounds 40 --rule trust --checkpoint"
    before = stored(f"simulate-format-{version}")
    unbroken, resumed = (dwda(f"{line} {name}")[1] for name in ("whole.pt", "run.pt"))
    states = before, *(torch.load(name, weights_only=True) for name in ("run.pt", "whole.pt"))
    assert [state["done"] for state in states] == [30, 40, 40]
    start, end, expected = (state["state"]["trust"]["x"][1:] for state in states)  # 0 is jammed.
    # Format 1's first 30 rounds had another judge. 0.11 is the standard error of the oracle.
    slack = 0.11 if version == 1 else 1e-9
    assert (end - expected).abs().max() < slack < (start - expected).abs().max()
    if version == 2:
        assert result(resumed) == result(unbroken)


def test_a_stored_estimate_of_format_1_continues(dwda):
    Path("in.csv").write_text(
        "t,a,b,c\n" + "".join(f"{t},{t},{t + 1},{t % 3}\n" for t in range(40))
    )
    before = stored("estimate-format-1")
    assert dwda("estimate in.csv --out out.csv --checkpoint run.pt")[0] == 0
    assert (before["done"], torch.load("run.pt", weights_only=True)["done"]) == (30, 40)
    x = pd.read_csv("out.csv", index_col=0).to_numpy()
    np.testing.assert_allclose(x[:30], before["state"]["estimates"][:, :, 0], rtol=1e-13)
    np.testing.assert_allclose(x[30:, 0], np.arange(30.5, 40), atol=1)


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize(("name", "resumes"), [("estimate", "reread"), ("follow", "tail")])
def test_a_stored_estimate_of_format_2_ends_as_an_unbroken_one(dwda, name, resumes):
    """It was made after 120 rows, with one fault ended and another under way."""
    lines = wide_lines(200)
    expected = {file: read(text) for file, text in whole_run(dwda, lines).items()}
    Path("log.csv").write_text("".join(lines))
    state = stored(f"{name}-format-2")["state"]
    if name == "follow":  # Of the other tables that it had written, it knows only the ends.
        mark = state["tables"]["ends"]["events_out"][1]
        Path("events.csv").write_bytes(bytes.fromhex(mark) + b"e,still,open,shift,-20\n")
    status, output, _ = dwda(f"estimate log.csv {OUTPUTS} --checkpoint run.pt")
    assert (status, "2 of 5 sensors were distrusted" in output) == (0, True)
    assert torch.load("run.pt", weights_only=True)["state"]["resumes"] == resumes
    for file, text in outputs().items():
        first = 120 if name == "follow" and file != "events.csv" else 0
        # The judge goes on from the stored records, which an unbroken run need not share.
        pd.testing.assert_frame_equal(read(text), expected[file][first:], atol=0.1)


def test_a_checkpoint_of_another_run_is_refused(dwda, inputs):
    line = f"{LINES['estimate']} --checkpoint run.pt"
    dwda(line)
    saved = Path("run.pt").read_bytes()
    assert "another seed: 0 there, 1 here" in dwda(f"{line} --seed 1")[2]
    assert "not a checkpoint of dwda simulate" in dwda("simulate --checkpoint run.pt")[2]
    Path("in.csv").write_text("t,a,b,c\n1,1,1,1\n")
    assert "past has changed" in dwda(line)[2]
    assert Path("run.pt").read_bytes() == saved
