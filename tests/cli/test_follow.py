"""`--follow`, with the command in a process of its own."""

import json
import multiprocessing
import os
import signal
import sys
import time
from datetime import datetime
from pathlib import Path

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dwda_torch import cli
from dwda_torch.files.live import LiveLog
from tests.cli.logs import LONG, OUTPUTS, TABLES, long_lines, outputs, whole_run, wide_lines

# The child touches only small tensors on one thread, so forking is safe and saves the imports.
pytestmark = [
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
    pytest.mark.usefixtures("compiled"),
]


class Follower:
    def __init__(self, source, flags):
        reading, self.pipe = os.pipe()
        line = f"estimate {source} --follow {OUTPUTS} {flags}"
        self.process = multiprocessing.get_context("fork").Process(
            target=self.run, args=(line, reading)
        )
        self.process.start()
        os.close(reading)

    def run(self, line, reading):
        os.close(self.pipe)
        with open(reading) as sys.stdin, open("said", "a") as sys.stdout:
            sys.stderr = open("warned", "a", buffering=1)  # noqa: SIM115
            status = cli.main(line.split())
        os._exit(status)

    def send(self, lines):
        os.write(self.pipe, "".join(lines).encode())

    def wait_for(self, rows):
        deadline = time.monotonic() + 120
        while len(outputs()) < len(TABLES) or outputs()["cleaned.csv"].count("\n") <= rows:
            assert self.process.is_alive(), Path("warned").read_text()
            assert time.monotonic() < deadline
            time.sleep(0.02)

    def end(self, signal_number=None):
        if signal_number is not None:
            os.kill(self.process.pid, signal_number)
        else:
            os.close(self.pipe)
        self.process.join(120)
        return self.process.exitcode


@pytest.fixture
def follower(dwda):
    started = []
    yield lambda *args: started.append(Follower(*args)) or started[-1]
    for one in started:
        one.process.kill()


def append(lines):
    with open("log.csv", "a") as file:
        file.writelines(lines)


def test_events_are_printed_as_they_start_and_end(dwda, follower):
    lines = wide_lines()
    expected = whole_run(dwda, lines)
    append(lines[:51])
    run = follower("log.csv", "--json")
    run.wait_for(50)
    assert Path("said").read_text() == ""
    append([lines[51], lines[52][:20]])
    run.wait_for(51)
    start = json.loads(Path("said").read_text())
    assert start.items() >= {"event": "start", "sensor": "c", "start": "2024-03-20 08:20"}.items()
    append([lines[52][20:], *lines[53:]])
    run.wait_for(100)
    assert run.end(signal.SIGINT) == 0
    assert json.loads(Path("said").read_text().splitlines()[-1]) == {
        **start,
        "event": "end",
        "end": "2024-03-20 09:50",
        "kind": "shift",
        "size": pytest.approx(30, abs=0.3),
    }
    assert outputs() == expected
    assert next(Path("runs").glob("*/estimates.png")).stat().st_size
    (folder,) = Path("runs").glob("*/log")
    point = EventAccumulator(str(folder)).Reload().Scalars("estimate/0")[-1]
    assert (point.step, datetime.fromtimestamp(point.wall_time)) == (
        100,
        datetime(2024, 3, 20, 16, 30),
    )


@pytest.mark.usefixtures("no_pictures")
def test_after_sigkill_and_a_rotation_no_row_is_lost_or_doubled(dwda, follower):
    lines = long_lines()
    expected = whole_run(dwda, lines, LONG)
    append(lines[:278])
    run = follower("log.csv", f"{LONG} --checkpoint run.pt")
    run.wait_for(55)
    run.end(signal.SIGKILL)
    with open("out.csv", "a") as file:
        file.write("2024-03-20 09:10,20.1,2")
    append(lines[278:400])
    os.rename("log.csv", "log.csv.1")
    append([lines[0], *lines[400:]])
    assert dwda(f"estimate log.csv {OUTPUTS} {LONG} --checkpoint run.pt")[0] == 0
    assert outputs() == expected


@pytest.mark.parametrize("again_from", [0, 57])
@pytest.mark.usefixtures("no_pictures")
def test_standard_input_may_start_over_or_go_on(dwda, follower, again_from):
    lines = wide_lines()
    expected = whole_run(dwda, lines[:100], "--every 30min")
    run = follower("-", "--every 30min --checkpoint run.pt")
    run.send(lines[:57])
    run.wait_for(18)
    run.end(signal.SIGKILL)
    run = follower("-", "--every 30min --checkpoint run.pt")
    run.send(lines[again_from:])
    assert run.end() == 0
    assert outputs() == expected


@pytest.mark.usefixtures("no_pictures")
def test_the_end_of_standard_input_completes_the_last_row(dwda, follower):
    lines = wide_lines(20)
    expected = whole_run(dwda, lines, "--every 30min")
    run = follower("-", "--every 30min")
    run.send([*lines[:9], "\x07 rebooting\n", lines[2], *lines[9:-1], lines[-1].rstrip()])
    assert run.end() == 0
    assert outputs() == expected
    assert "Lines skipped: 1 bad, 1 late." in Path("said").read_text()


@pytest.mark.usefixtures("no_pictures")
def test_following_takes_over_from_a_plain_run_and_refuses_a_changed_past(dwda, follower):
    lines = wide_lines()
    expected = whole_run(dwda, lines)
    append(lines[:56])
    dwda(f"estimate log.csv {OUTPUTS} --checkpoint run.pt")
    append(lines[56:])
    run = follower("log.csv", "--checkpoint run.pt")
    run.wait_for(100)
    assert run.end(signal.SIGTERM) == 0
    assert outputs() == expected
    Path("log.csv").write_text("".join(lines[:9] + lines[10:]))
    status, _, complaint = dwda(f"estimate log.csv {OUTPUTS} --checkpoint run.pt --follow")
    assert (status, "past has changed" in complaint) == (1, True)
    assert outputs() == expected


@pytest.mark.usefixtures("no_pictures")
def test_a_table_that_is_moved_away_is_begun_anew(follower):
    lines = wide_lines(30)
    append(lines[:21])
    run = follower("log.csv", "")
    run.wait_for(20)
    os.rename("out.csv", "old.csv")
    append(lines[21:])
    run.wait_for(30)
    assert run.end(signal.SIGTERM) == 0
    assert (len(pd.read_csv("old.csv")), len(pd.read_csv("out.csv"))) == (20, 10)
    assert "out.csv is begun anew" in Path("warned").read_text()


@pytest.mark.parametrize(
    ("flags", "built"),
    [("", (10, 1, 1)), ("--memory inf --observation H.csv", (None, 2, 3))],
)
def test_the_rounds_are_compiled_before_a_line_is_read(dwda, monkeypatch, flags, built):
    """Building an estimator compiles its rounds, for its memory and the shape of its H."""
    steps = []

    def read(log, wait):
        steps.append("read")
        log.tail.ended = True

    Path("log.csv").touch()
    Path("H.csv").write_text("sensor,node,u,v,w\na,n,1,0,0\nb,n,0,1,0\n")
    monkeypatch.setattr(LiveLog, "read", read)
    monkeypatch.setattr(
        "dwda_torch.monitor.replay.Estimator",
        lambda graph, H, memory, **_: steps.append((memory, *H.shape[1:])),
    )
    assert dwda(f"estimate log.csv --follow --out out.csv {flags}")[::2] == (0, "")
    assert steps == [built, "read"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("log.csv --out out.parquet --follow", ".csv or .tsv"),
        ("log.csv log.csv --out out.csv --follow", "one file"),
        ("absent.csv --out out.csv --follow", "absent.csv"),
        ("log.csv --out out.csv --json", "--follow"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(dwda, flags, message):
    append(wide_lines(3))
    status, _, complaint = dwda(f"estimate {flags}")
    assert (status, complaint.count("\n"), message in complaint) == (1, 1, True)
    assert os.listdir() == ["log.csv"]
