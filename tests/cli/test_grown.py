"""The same command, with a checkpoint, on a log that has grown."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from dwda_torch import Estimator
from tests.cli.logs import LONG, OUTPUTS, long_lines, outputs, whole_run, wide_lines

LINE = f"estimate log.csv {OUTPUTS} --checkpoint run.pt"
pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture
def rows_run(monkeypatch):
    counts, replay = [], Estimator.replay

    def counted(self, z, *args, **kwargs):
        counts.append(len(z))
        return replay(self, z, *args, **kwargs)

    monkeypatch.setattr(Estimator, "replay", counted)
    return counts


def test_only_new_rows_are_run_and_a_half_written_line_waits(dwda, rows_run):
    lines = wide_lines()
    expected = whole_run(dwda, lines)
    Path("log.csv").write_text("".join(lines[:56]) + lines[56][:-5])
    status, output, complaint = dwda(LINE)
    assert (status, len(pd.read_csv("out.csv"))) == (0, 55)
    assert "next time" in output + complaint
    Path("log.csv").write_text("".join(lines))
    Path("out.csv").unlink()
    rows_run.clear()
    assert dwda(LINE)[0] == 0
    assert sum(rows_run) == len(lines) - 56
    assert outputs() == expected
    assert len(list(Path("runs").iterdir())) == 1


def test_an_unfinished_bin_waits(dwda):
    lines = wide_lines()
    expected = whole_run(dwda, lines, "--every 30min")["out.csv"].splitlines()
    for end, bins in ((2, 0), (51, 16), (len(lines), len(expected) - 2)):
        Path("log.csv").write_text("".join(lines[:end]))
        status, output, _ = dwda(f"{LINE} --every 30min")
        assert (status, "waits for next time" in output) == (0, True)
        assert outputs().get("out.csv", expected[0]).splitlines() == expected[: bins + 1]


def test_a_long_table_may_stop_between_the_sensors_of_a_row(dwda):
    lines = long_lines()
    expected = whole_run(dwda, lines, LONG)
    for end in (263, len(lines)):
        Path("log.csv").write_text("".join(lines[:end]))
        assert dwda(f"{LINE} {LONG}")[0] == 0
    assert outputs() == expected


@pytest.mark.parametrize(("flags", "waiting"), [("", 0), ("--every 30min", 1)])
def test_files_of_one_sensor_each_may_grow_at_their_own_pace(dwda, flags, waiting):
    table = [line.rstrip().split(",") for line in wide_lines()]
    files = "a.csv b.csv c.csv"
    for ends in ((40, 35, 43), (70, 70, 70)):
        for i, (name, end) in enumerate(zip(files.split(), ends, strict=True), 1):
            Path(name).write_text("".join(f"{row[0]},{row[i]}\n" for row in table[:end]))
        assert dwda(f"{LINE} {flags}".replace("log.csv", files))[0] == 0
    grown = outputs()["out.csv"].splitlines()
    dwda(f"estimate {files} {OUTPUTS} {flags}")
    whole = outputs()["out.csv"].splitlines()
    assert grown == whole[: len(whole) - waiting]


def test_a_new_sensor_has_all_rows_run_again(dwda):
    lines = [*long_lines(30), "2024-03-21 00:00,attic,20.0\n"]
    expected = whole_run(dwda, lines, LONG)
    Path("log.csv").write_text("".join(lines[:-1]))
    dwda(f"{LINE} {LONG}")
    Path("log.csv").write_text("".join(lines))
    assert "new sensors 'attic'" in dwda(f"{LINE} {LONG}")[2]
    assert outputs() == expected


def test_a_changed_past_is_refused_with_the_reason(dwda):
    lines = wide_lines(20)
    Path("log.csv").write_text("".join(lines))
    dwda(LINE)
    saved, written = Path("run.pt").read_bytes(), outputs()
    time, first, rest = lines[4].split(",", 2)
    edits = {
        f"'a' at {time} was {float(first)} and is now 7.0": {4: f"{time},7,{rest}"},
        f"'a' at {time} was {float(first)} and is now a gap": {4: f"{time},,{rest}"},
        f"row 4 was at {time} and is now at 2024-03-20 00:40": {4: ""},
        "now ends at 2024-03-20 03:00": {20: ""},
        "lost the sensors 'b'": {0: lines[0].replace("b", "z")},
    }
    for reason, edit in edits.items():
        Path("log.csv").write_text("".join(edit.get(i, line) for i, line in enumerate(lines)))
        status, _, complaint = dwda(LINE)
        assert (status, "past has changed" in complaint) == (1, True)
        assert reason in complaint
    assert (Path("run.pt").read_bytes(), outputs()) == (saved, written)


@pytest.mark.parametrize(("rows", "status"), [(55, 0), (35, 1)])
def test_a_stored_checkpoint_continues_on_a_log_that_has_grown(dwda, rows, status):
    """It was made after 30 of 40 rows."""
    lines = ["t,a,b,c\n", *(f"{t},{t},{t + 1},{t % 3}\n" for t in range(rows))]
    Path("log.csv").write_text("".join(lines))
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "estimate-format-1.pt", "run.pt")
    for _ in range(2):
        assert dwda(LINE)[0] == status
    if status == 0:
        assert pd.read_csv("out.csv")["t"].tolist() == list(range(rows))
