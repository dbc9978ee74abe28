"""A log that is read while it is written."""

import io
import os
import shutil
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import torch

from dwda_torch.files import read_readings
from dwda_torch.files.live import LiveLog, PastChanged

HEADER = "time,a,b\n"
LONG = {"time": "time", "sensor": "who", "value": "value"}


def wide(*minutes):
    return "".join(f"2024-03-20 09:{m:02},{m}.5,{m}.25\n" for m in minutes)


class Log:
    """Writes the file and follows it."""

    def __init__(self, path, text="", **options):
        self.path, self.options, self.batches = path, {"duplicates": None, **options}, []
        path.write_text(text)
        self.live = LiveLog(str(path), self.options)

    def write(self, text):
        with open(self.path, "a", newline="") as file:
            file.write(text)
        return self

    def read(self):
        """The minutes of the new rows."""
        start = len(self.batches)
        while (rows := self.live.read(0)) or not self.live.tail.at_end():
            self.batches += [rows] if rows else []
        return [int(time[-2:]) for rows in self.batches[start:] for time in rows.times]

    def restart(self):
        torch.save(self.live.state_dict(), file := io.BytesIO())
        self.live.close()
        self.live = LiveLog(str(self.path), self.options)
        self.live.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))

    @property
    def values(self):
        return np.concatenate([rows.values for rows in self.batches])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.csv"


@pytest.mark.parametrize("every", [None, "3min"])
@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_however_it_is_cut_it_reads_as_it_does_whole(path, every, long, end):
    rng = np.random.default_rng(0)
    lines = ["time,who,value" if long else "time,s10,s9"]
    for minute in [*range(25), *range(40, 60)]:
        time, (x, y) = f"2024-03-20 09:{minute:02}", rng.normal(size=2)
        y = "" if minute % 7 == 6 else y
        lines += [f"{time},s10,{x}", f"{time},s9,{y}"] if long else [f"{time},{x},{y}"]
    text, options = end.join([*lines, ""]), {"every": every, **(LONG if long else {})}
    log = Log(path, **options)
    for start, stop in pairwise([0, 5, 20, *np.sort(rng.integers(20, len(text), 25)), len(text)]):
        if log.write(text[start:stop]).read():
            log.restart()
    log.batches += iter(log.live.rest, None)
    whole = read_readings(path, **options)
    assert [time for rows in log.batches for time in rows.times] == whole.times
    assert log.batches[0].sensors == whole.sensors
    np.testing.assert_array_equal(np.concatenate([r.clock for r in log.batches]), whole.clock)
    np.testing.assert_array_equal(log.values, whole.values)


def rename(path):
    path.with_name("log.csv.1").exists() and os.rename(f"{path}.1", f"{path}.2")
    os.rename(path, f"{path}.1")


def copy_and_truncate(path):
    path.with_name("log.csv.1").exists() and os.rename(f"{path}.1", f"{path}.2")
    shutil.copy(path, f"{path}.1")
    path.write_text("")


@pytest.mark.parametrize("rotate", [rename, copy_and_truncate])
@pytest.mark.parametrize("header", [HEADER, ""])
@pytest.mark.parametrize("restart", [False, True])
def test_rotation_loses_no_row(path, rotate, header, restart):
    log = Log(path, HEADER + wide(0, 1))
    assert log.read() == [0, 1]
    log.write(wide(2))
    rotate(path)
    log.write(header + wide(3, 4, 5, 6))
    if restart:
        os.utime(f"{path}.1", (1, 1))
        rotate(path)
        log.write(header).restart()
    with pytest.warns(UserWarning, match="rotated"):
        assert log.write(wide(7)).read() == [2, 3, 4, 5, 6, 7]


def test_a_rotation_whose_old_file_is_gone_says_so(path):
    log = Log(path, HEADER + wide(0, 1))
    log.read()
    path.write_text(HEADER + wide(5, 6, 7))
    log.restart()
    with pytest.warns(UserWarning, match="may be missed"):
        assert log.read() == [5, 6, 7]


def test_a_log_written_out_afresh_is_the_same_log(path):
    log = Log(path, HEADER + wide(0, 1))
    log.read()
    path.with_name("new").write_text(HEADER + wide(0, 1, 2))
    os.replace(path.with_name("new"), path)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert log.read() == [2]


def test_an_edit_is_not_taken_for_a_rotation(path):
    log = Log(path, HEADER + wide(*range(30)))
    log.read()
    path.write_text(path.read_text().replace("1.5", "1.6", 1) + wide(30))
    log.restart()
    with pytest.raises(PastChanged, match="goes back to 2024-03-20 09:00"):
        log.read()


def test_a_new_header_is_followed_by_name(path):
    log = Log(path, HEADER + wide(0))
    log.read()
    log.write("time,b,c,a\n").read()
    with pytest.warns(UserWarning, match="new sensor 'c' is left out"):
        assert log.write("2024-03-20 09:01,1.5,2.5,3.5\n").read() == [1]
    assert log.values[1].tolist() == [3.5, 1.5]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("2024-03-20 09:03,1,x\n", "line 5.*not a number"),
        ("2024-03-20 09:03,1,2,3\n", "line 5"),
        ("read error at this time\n", "line 5"),
        ("\0\0\0\n", "line 5"),
        ('2024-03-20 09:03,"1,2\n', "line 5"),
        ("2099-03-20 09:03,1,2\n", "line 5.*far ahead"),
        (wide(1), "line 5: a late row"),
        (wide(2), "line 5: a late row.*has come before"),
    ],
)
@pytest.mark.parametrize("at_once", [False, True])
def test_a_bad_or_late_line_is_reported_and_skipped(path, line, message, at_once):
    log = Log(path, HEADER + wide(0, 1, 2))
    first = [] if at_once else log.read()
    with pytest.warns(UserWarning, match=message):
        assert first + log.write(line + wide(3, 4)).read() == [0, 1, 2, 3, 4]
    assert log.values[:, 0].tolist() == [0.5, 1.5, 2.5, 3.5, 4.5]


def test_a_long_outage_is_believed_with_the_next_line(path):
    log = Log(path, HEADER + wide(0, 1, 50))
    assert log.read() == [0, 1]
    assert log.write(wide(51)).read() == [50, 51]


def test_a_row_of_a_long_table_comes_out_once_it_is_complete(path):
    def lines(minute, names):
        return "".join(f"2024-03-20 09:{minute:02},{name},1.5\n" for name in names)

    log = Log(path, "time,who,value\n" + lines(0, "ab") + lines(1, "abc"), **LONG)
    assert log.read() == []
    assert log.write(lines(2, "ab")).read() == [0, 1]
    assert log.write(lines(2, "c")).read() == [2]
    with pytest.warns(UserWarning, match="new sensor 'd' is left out"):
        assert log.write(lines(3, "adb")).read() == []
    assert log.write(lines(4, "a")).read() == [3]


def test_sensors_that_never_share_a_time_are_not_waited_for(path):
    text = "".join(f"2024-03-20 09:{m:02},{'ab'[m % 2]},1.5\n" for m in range(6))
    assert Log(path, f"time,who,value\n{text}", **LONG).read() == [0, 1, 2, 3, 4, 5]


def test_a_sensor_that_joins_late_in_a_large_file_is_found(path, monkeypatch):
    monkeypatch.setattr("dwda_torch.files.live.tail.BATCH", 300)
    text = "".join(f"2024-03-20 09:{m:02},{'ab'[m // 50]},1.5\n" for m in range(60))
    log = Log(path, f"time,who,value\n{text}", **LONG)
    assert log.read() == list(range(60))
    assert log.batches[0].sensors == ["a", "b"]


@pytest.mark.parametrize("rows", [wide(0, 1, 2), ""])
def test_a_stream_may_start_with_chatter(monkeypatch, rows):
    reading, writing = os.pipe()
    with open(reading) as stdin:
        monkeypatch.setattr("sys.stdin", stdin)
        os.write(writing, f"{HEADER}booting\n".encode())
        live = LiveLog("-", {"duplicates": None})
        with pytest.warns(UserWarning, match="waiting for more lines"):
            assert live.read(60) is None
        os.write(writing, rows.encode())
        os.close(writing)
        if rows:
            assert live.read(60).values[:, 0].tolist() == [0.5, 1.5, 2.5]
        else:
            with pytest.raises(ValueError, match="no column of readings"):
                live.read(60)


def test_lines_that_end_in_carriage_returns_are_not_waited_for(path):
    with pytest.raises(ValueError, match="line ends"):
        Log(path).write((HEADER + wide(0, 1)).replace("\n", "\r")).read()


def follow_to_the_end(path, times, every, cut, names=("",)):
    """Each line's reading is its number. Return those that come out, and the warnings."""
    header, options = ("time,who,value\n", LONG) if names[0] else ("time,value\n", {})
    lines = [f"{t},{f'{n},' if n else ''}{i}.5\n" for i, t in enumerate(times) for n in names]
    log = Log(path, header, every=every, **options)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for start in range(0, len(lines), cut):
            log.write("".join(lines[start : start + cut])).read()
            log.restart()
        log.batches += iter(log.live.rest, None)
    values = log.values[:, 0]
    return (values[~np.isnan(values)] - 0.5).tolist(), " ".join(str(w.message) for w in said)


@pytest.mark.parametrize("shift", ["4400D", "-19000D", "2D"])
@pytest.mark.parametrize("wrong", [range(20, 22), range(20, 45), range(2), range(1, 3)], ids=str)
@pytest.mark.parametrize(("every", "names", "cut"), [(None, [""], 7), ("10min", "ab", 999)])
def test_a_wrong_clock_costs_no_other_row(path, shift, wrong, every, names, cut):
    times = pd.date_range("2024-03-20", periods=60, freq="10min")
    times = [t + pd.Timedelta(shift) * int(i in wrong) for i, t in enumerate(times)]
    rows, said = follow_to_the_end(path, times, every, cut, names)
    assert [i for i in rows if i not in wrong] == [i for i in range(60) if i not in wrong]
    assert rows == sorted(set(rows))
    assert said or (wrong[0] == 0 and shift[0] == "-")  # That is in order, as after an outage.


def test_two_lines_from_another_decade_are_not_run(path):
    times = list(pd.date_range("2024-03-20", periods=30, freq="10min"))
    times[10:12] = [t + pd.Timedelta("4400D") for t in times[10:12]]
    rows, said = follow_to_the_end(path, times, None, 1)
    assert rows == [*range(10), *range(12, 30)]
    assert "line 12: a bad row" in said and "line 13: a bad row" in said


def test_lines_that_are_sent_again_are_not_a_wrong_clock(path):
    minutes = [*range(20), *range(500, 520)]
    lines = "".join(f"{m},{m}.5,1\n" for m in [*minutes, *minutes, 520])
    log = Log(path, HEADER + lines)
    with pytest.warns(UserWarning, match="late"):
        log.batches += iter(lambda: log.live.read(0), None)
    assert log.values[:, 0].tolist() == [m + 0.5 for m in [*minutes, 520]]


@pytest.mark.parametrize("names", ["xab", "abx"])
def test_one_sensor_with_a_wrong_clock_does_not_silence_the_others(path, names):
    lines = (
        f"20{36 if n == 'x' else 24}-03-20 09:{m:02},{n},1.5\n" for m in range(40) for n in names
    )
    log = Log(path, "time,who,value\n" + "".join(lines), **LONG)
    with pytest.warns(UserWarning):
        log.read()
    assert (np.isfinite(log.values).sum(0)[:2] >= 39).all()


@pytest.mark.parametrize("cut", [1, 999])
def test_times_of_day_are_followed_past_midnight(path, cut):
    times = pd.date_range("2024-03-20 22:00", periods=60, freq="h").strftime("%H:%M")
    assert follow_to_the_end(path, times, None, cut) == (list(range(60)), "")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("form", ["%F %R", "%R"])
@pytest.mark.parametrize("shift", ["4400D", "-19000D"])
@pytest.mark.parametrize("stop", [30, 42, 70])
def test_a_stream_that_starts_over_repeats_no_row(monkeypatch, shift, form, stop):
    times = pd.date_range("2024-03-20", periods=80, freq="h")
    times = [t + pd.Timedelta(shift) * int(20 <= i < 40) for i, t in enumerate(times)]
    lines, state, values = ["time,a\n", *(f"{t:{form}},{i}\n" for i, t in enumerate(times))], {}, []
    for sent in (lines[:stop], lines):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO("".join(sent).encode())))
        live = LiveLog("-", {})
        if state:
            live.load_state_dict(state)
        while (rows := live.read(1)) or not live.tail.ended:
            values += rows.values[:, 0].tolist() if rows else []
        state = live.state_dict()
    assert values == list(range(80))


@pytest.mark.parametrize(("every", "names"), [(None, [""]), (None, "ab"), (1000, [""])])
def test_a_board_that_reboots_counts_from_its_start_again(path, every, names):
    millis = [50 + k % 2 + 1000 * second for k in range(3) for second in range(40)]
    rows, said = follow_to_the_end(path, millis, every, 17, names)
    assert rows == list(range(120))
    assert said.count("goes back") == 2


def test_a_clock_that_goes_back_and_returns_within_a_bin(path):
    seconds = [*range(0, 490, 10), -3110, -3100, -3090, *range(620, 900, 10)]
    lines = "".join(f"{second},{second},1\n" for second in seconds)
    log = Log(path, HEADER + lines, every=400)
    with pytest.warns(UserWarning, match="late"):
        log.batches += iter(lambda: log.live.read(0), None)
    assert log.values[:, 0].tolist() == [195, np.mean([*range(400, 490, 10), *range(620, 800, 10)])]
