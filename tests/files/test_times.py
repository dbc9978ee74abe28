import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dwda_torch.files import read_readings

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def log(times):
    return "time,a\n" + "".join(f"{time},{i}\n" for i, time in enumerate(times))


@pytest.mark.parametrize(
    ("times", "first", "step"),
    [
        ([2024032022, 2024032023, 2024032100], "2024-03-20T22", "1h"),
        ([2024032012, 2024032112, 2024032212], "2024-03-20T12", "1D"),
        ([2024032023, 2024032024, 2024032101], "2024-03-20T23", "1h"),
        (["2024032023.0", "2024032100.0"], "2024-03-20T23", "1h"),
        ([2403200950, 2403201000, 2403201010], "2024-03-20T09:50", "10min"),
        ([2024030100, 2024030700, 2024031300], "2034-02-20T06:35", "10min"),
        ([2024032022, 2024032082, 2024032142], "2034-02-20T07:07:02", "1min"),
        ([1710101000, 1710101010, 1710101020], "2024-03-10T20:03:20", "10s"),
        (["2024-11-03 01:30 AM PDT", "2024-11-03 01:00 AM PST"], "2024-11-03T08:30", "30min"),
        (["Wed Mar 20 09:00:00 CET 2024", "2024-03-20 10:00 Europe/Rome"], "2024-03-20T08", "1h"),
        (["2024Q1", "2024Q2"], "2024-01-01", "91D"),
        (["0 days 23:00:00", "1 day 0:00:00", "25:00:00"], "1970-01-01T23", "1h"),
    ],
)
def test_spellings(save, times, first, step):
    expected = pd.date_range(first, periods=len(times), freq=step).to_numpy()
    assert_array_equal(read_readings(save(log(times))).clock, expected)


@pytest.mark.parametrize("time", ["1,2,3,4,5", [1, 2, 3, 4, 5]])
def test_parts_without_headings_go_by_their_order(save, time):
    readings = read_readings(save("2024 3 20 9 5 1.5\n2024 3 20 10 0 2.5\n"), time=time, value=6)
    assert readings.times == ["2024-03-20 09:05", "2024-03-20 10:00"]


def test_a_daily_table_has_no_hour(save):
    assert read_readings(save("date,H,T\n2024-03-20,9,10\n2024-03-21,10,11\n")).sensors == [
        "H",
        "T",
    ]


@pytest.mark.parametrize(("zone", "hour"), [("UTC+08:00", "01"), ("America/Chicago", "15")])
def test_a_zone_name_with_several_meanings(save, zone, hour):
    path = save(log(["2024-01-20 09:00 CST"]))
    with pytest.raises(ValueError, match=r"several meanings.*--timezone UTC\+08:00"):
        read_readings(path)
    assert read_readings(path, timezone=zone).clock[0] == np.datetime64(f"2024-01-20T{hour}")


@pytest.mark.parametrize("step", ["10min", "25min", "30min", "40min", "1h"])
@pytest.mark.parametrize("shape", ["wide", "newest first", "long", "grouped"])
def test_the_end_of_summer_time(save, step, shape):
    utc = pd.date_range("2024-10-26 22:00", "2024-10-27 04:00", freq=step, tz="UTC")
    local = utc.tz_convert("Europe/Berlin").strftime("%Y-%m-%d %H:%M")
    frame = pd.DataFrame({"time": local, "a": np.arange(len(utc)) / 8, "b": 1.5})
    saved = frame[::-1] if shape == "newest first" else frame
    if shape in ("long", "grouped"):
        saved = frame.melt("time", var_name="sensor", ignore_index=False)
        saved = saved.sort_index(kind="stable") if shape == "long" else saved
    path = save(saved.to_csv(index=False))
    with pytest.warns(UserWarning, match="'2024-10-27 02:.*goes back.*--timezone Europe/Berlin"):
        read_readings(path, every="1h")
    readings = read_readings(path, timezone="Europe/Berlin")
    assert_array_equal(readings.clock, utc.tz_localize(None).to_numpy())
    assert_array_equal(readings.values, frame[["a", "b"]].to_numpy())


@pytest.mark.parametrize(
    ("zone", "message"), [("Europe/Berlin", "line 2.*skips it"), ("Berlin", "such as Europe")]
)
def test_bad_zones(save, zone, message):
    with pytest.raises(ValueError, match=message):
        read_readings(save(log(["2024-03-31 02:30"])), timezone=zone)


@pytest.mark.parametrize(
    "times",
    [
        [1000, 2000, 3000, 1003, 2003],
        [5000, 6000, 7000, 1200, 2200, 3200, 4200, 5200],
        [1000, 2000, 3000, 1500, 2500, 3500],
        [*(f"2024-03-20 09:{m}0" for m in range(3)), "2000-01-01 00:00", "2000-01-01 00:10"],
    ],
)
def test_a_reset_is_named(save, times):
    with pytest.warns(UserWarning, match=f"line 5, column 1: '{times[3]}' goes back.*split"):
        read_readings(save(log(times)))


def test_rows_that_are_merely_out_of_order_get_no_warning(save):
    rng = np.random.default_rng(0)
    orders = [rng.permutation(n) for n in (5, 6, 8, 12, 50) for _ in range(8)]
    orders += [[4, 5, 6, 1, 2, 3], [1, 2, 4, 3, 5, 6], [1, 3, 4, 5, 2, 6, 7], [6, 5, 4, 3, 2, 1]]
    for order in orders:
        read_readings(save(log(order)))
    read_readings(save("t,a\n1,5\n2,6\n3,7\n4,8\n3,7\n4,8\n5,9\n"))


def half_hours(count, start="2024-05-01 20:00"):
    return list(pd.date_range(start, periods=count, freq="30min"))


@pytest.mark.parametrize(
    ("count", "wrong", "shift"),
    [
        (12, [8], "-1D"),
        (9, [8], "-1D"),
        (12, [7], "1D"),
        (60, [20, 21], "4000D"),
        (60, [30], "-9h"),
        (30, range(12, 28), "40D"),
        (30, [0], "400D"),
    ],
)
def test_a_time_out_of_step_is_named(save, count, wrong, shift):
    times = [t + pd.Timedelta(shift) * int(i in wrong) for i, t in enumerate(half_hours(count))]
    with pytest.warns(UserWarning, match=f"line {wrong[0] + 2}, column 1.*out of step"):
        read_readings(save(log(times)), duplicates="first")


def test_every_midnight_on_the_old_day_is_named(save):
    times = half_hours(150, "2024-05-01 00:30")
    times = [t - pd.Timedelta("1D") * int(t == t.normalize()) for t in times]
    with pytest.warns(UserWarning, match="line 49, .*out of step"):
        read_readings(save(log(times)))


@pytest.mark.parametrize("step", ["30min", "5h"])
@pytest.mark.parametrize("shape", ["wide", "newest first", "long", "grouped"])
def test_times_of_day_pass_midnight(save, step, shape):
    clock = pd.date_range("1970-01-01 22:00", periods=100, freq=step)
    frame = pd.DataFrame({"time": clock.strftime("%H:%M"), "a": np.arange(100) / 8, "b": 1.5})
    saved = frame[::-1] if shape == "newest first" else frame
    if shape in ("long", "grouped"):
        saved = frame.melt("time", var_name="sensor", ignore_index=False)
        saved = saved.sort_index(kind="stable") if shape == "long" else saved
    readings = read_readings(save(saved.to_csv(index=False)))
    assert readings.times == list(frame["time"])
    assert_array_equal(readings.clock, clock.to_numpy())
    assert_array_equal(readings.values, frame[["a", "b"]].to_numpy())


def test_times_of_day_whose_days_are_in_doubt(save):
    hours = [f"{hour}:00" for hour in np.random.default_rng(0).permutation(24)]
    files = [save(log(["23:00", "23:30"]), "1.csv"), save(log(["00:00", "00:30"]), "2.csv")]
    for paths in (save(log(hours)), files):
        with pytest.raises(ValueError, match="give the times a date"):
            read_readings(paths, value="a")
    assert read_readings(save(log(["08:00", "21:00"]))).times == ["08:00", "21:00"]


@pytest.mark.parametrize(
    ("heading", "start", "kind"),
    [
        ("millis", 7 * 10**8, "number"),
        ("time (ms)", 17 * 10**8, "number"),
        ("TimeUS", 17 * 10**11, "number"),
        ("uptime", 2024032000, "number"),
        ("millis", 17 * 10**11, "date"),
        ("time", 17 * 10**8, "date"),
    ],
)
def test_the_heading_tells_a_count_from_a_unix_time(save, heading, start, kind):
    text = log(range(start, start + 5)).replace("time", heading)
    assert read_readings(save(text)).kind == kind


@pytest.mark.parametrize(
    ("heading", "step", "digits"), [("time", "1h", 5), ("time", "10min", 10), ("Date", "1D", 0)]
)
def test_the_days_of_a_spreadsheet(save, heading, step, digits):
    clock = pd.date_range("2024-03-20", periods=30, freq=step)
    days = (clock - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    path = save(log(f"{day:.{digits}f}" for day in days).replace("time", heading))
    with pytest.warns(UserWarning, match="line 2.*spreadsheet's date.*--every"):
        read_readings(path)
    readings = read_readings(path, every=step)
    assert_array_equal(readings.clock, clock.to_numpy())
    assert readings.values[:, 0].tolist() == list(range(30))
    assert read_readings(path, every=1).kind == "number"


def test_other_numbers_are_not_taken_for_days(save):
    for times in (range(45000, 45009), np.arange(45000, 45001, 0.125), [45000.123456, 45000.6789]):
        assert read_readings(save(log(times))).kind == "number"
    hours = save("Date,Time,a\n45371,0.25,1.5\n45371,0.5,2.5\n")
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="plain numbers"):
        read_readings(hours, every="1h")


@pytest.mark.parametrize(
    "times",
    [
        ["2200", "2230", "2300", "2330", "0000", "0030", "0100"],
        [f"2024-05-{t}:00" for t in ("21 00", "21 06", "21 12", "21 18", "21 00", "22 06")],
    ],
)
def test_a_midnight_that_sorting_would_move_is_named(save, times):
    with pytest.warns(UserWarning, match="line 6, column 1"):
        read_readings(save(log(times)), duplicates="first")
