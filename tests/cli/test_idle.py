"""A cron job's run that finds no new row writes nothing."""

import shutil
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dwda_torch.files.live import LiveLog
from tests.cli.logs import LONG, OUTPUTS, long_lines, outputs, wide_lines

LINE = f"estimate log.csv {OUTPUTS} --checkpoint run.pt"


def files():
    return {path: (path.stat().st_mtime_ns, path.stat().st_size) for path in Path().rglob("*")}


def follow_to_the_end(dwda, monkeypatch, line):
    with monkeypatch.context() as patch:
        read = LiveLog.read
        patch.setattr(LiveLog, "read", lambda log, wait: read(log, 0) or log.tail.stop())
        return dwda(f"{line} --follow")


@pytest.mark.parametrize(
    ("lines", "flags", "followed"),
    [
        (wide_lines(), "", False),
        (wide_lines(), "--every 30min", False),
        (long_lines()[:-2], LONG, False),
        (long_lines()[:-2], LONG, True),
    ],
    ids=["wide", "bins", "an unfinished row", "followed"],
)
def test_no_file_is_touched(dwda, monkeypatch, lines, flags, followed):
    Path("log.csv").write_text("".join(lines))
    line = f"{LINE} {flags}"
    _, first, _ = follow_to_the_end(dwda, monkeypatch, line) if followed else dwda(line)
    before = files()
    status, second, _ = dwda(line)
    assert (status, files()) == (0, before)
    assert "Wrote" in first and "Wrote" not in second and "No new row" in second
    assert "1 of 5 sensors were distrusted" in second


def test_tensorboard_gets_new_pictures_only_for_news(dwda):
    lines, pictures = wide_lines(120), set()
    for rows in (108, 109, 111):  # A fault begins with the last of them.
        Path("log.csv").write_text("".join(lines[: 1 + rows]))
        dwda(LINE)
        (folder,) = Path("runs").iterdir()
        pictures.add((folder / "estimates.png").read_bytes())
    events = EventAccumulator(str(folder / "log")).Reload()
    assert (len(pictures), events.Scalars("estimate/0")[-2].step) == (3, 110)
    for tag in ("Faults", "Faults/A", "network"):
        assert [image.step for image in events.Images(tag)] == [108, 111]


@pytest.mark.usefixtures("no_pictures")
def test_what_is_missing_edited_or_new_is_still_written(dwda):
    lines, line = long_lines(), f"{LINE} {LONG}"
    Path("log.csv").write_text("".join(lines[:-2]))
    dwda(line)
    expected = outputs()
    harms = Path("out.csv").unlink, lambda: Path("flags.csv").write_text("t\n")
    for harm in (*harms, lambda: shutil.rmtree("runs")):
        harm()
        assert "Wrote" in dwda(line)[1]
        assert outputs() == expected
        assert "No new row" in dwda(line)[1]
    dwda(line.replace("out.csv", "other.csv"))
    assert Path("other.csv").read_text() == expected["out.csv"]
    Path("log.csv").write_text("".join(lines[:-1]))  # One more reading in the last row.
    dwda(line)
    assert outputs()["flags.csv"].endswith(",1,9\n") and expected["flags.csv"].endswith(",9,9\n")
