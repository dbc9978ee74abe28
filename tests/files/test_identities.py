"""Ids and files that tell sensors apart are never merged without a word."""

import re
import shlex
import warnings

import numpy as np
import pytest

from dwda_torch.files import read_readings

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ORDERS = {"grouped": [0] * 20 + [1] * 20, "mixed": np.random.default_rng(0).integers(0, 2, 40)}


def advised(message):
    flags = shlex.split(re.search(r"pass (--.*?)( if|, or| or|$)", str(message))[1])
    return {flag[2:]: value for flag, value in zip(flags[::2], flags[1::2], strict=True)}


@pytest.mark.parametrize("heading", ["sensor_index", "DeviceKey", "box ref", "Gerät", "who"])
@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
@pytest.mark.parametrize("every", [None, "1h"])
def test_ids_are_not_read_as_readings(save, heading, order, every):
    rows = (f"{1710925200 + 61 * k},{(4711, 815)[i]},{5 + k / 8}\n" for k, i in enumerate(order))
    path = save(f"time,{heading},dust\n" + "".join(rows))
    with pytest.raises((ValueError, UserWarning), match="--sensor") as doubt:
        read_readings(path, every=every)
    assert read_readings(path, **advised(doubt.value)).sensors == ["815", "4711"]


@pytest.mark.parametrize("title", ["", "Flows\n\n"])
@pytest.mark.parametrize("separator", ",;\t ")
def test_ids_for_headings_and_no_time(save, title, separator):
    rows = ["9001,9002,77\n", *(f"20.{k},21.{k},22.{k}\n" for k in (5, 3, 4, 1))]
    path = save(title + "".join(rows).replace(",", separator))
    with pytest.raises(ValueError, match="pass --time index"):
        read_readings(path)
    readings = read_readings(path, time="index")
    assert (readings.sensors, readings.times) == (["9001", "9002", "77"], list("0123"))
    assert readings.values[:, 0].tolist() == [20.5, 20.3, 20.4, 20.1]


def test_rows_are_counted_in_any_table(save):
    assert read_readings(save('[{"a": 3.5}, {"a": 1.5}]'), time="index").times == ["0", "1"]
    assert read_readings(save("index,a\n5,1.5\n6,2.5\n"), time="index").times == ["5", "6"]
    long = read_readings(save("a 1.5\nb 2.5\n"), time="index", sensor=1, value=2)
    assert long.sensors == ["a", "b"]


def units(save, lag=0, minutes=range(10)):
    def rows(unit):
        return (f"2024-05-01 10:{m:02}:{lag * unit:02},{m + unit / 4},{60 + m}\n" for m in minutes)

    return [save("Time,NO2 (ppb),O3 (ppb)\n" + "".join(rows(u)), f"unit {u}.csv") for u in range(3)]


@pytest.mark.parametrize(("lag", "every"), [(0, None), (0, "5min"), (7, None), (7, "5min")])
def test_files_of_one_period_are_not_one_log(save, lag, every):
    paths = units(save, lag)
    with pytest.raises((ValueError, UserWarning), match="each file is a sensor") as doubt:
        read_readings(paths, every=every)
    assert "--duplicates" not in str(doubt.value)
    for options in (advised(doubt.value), {"value": "no2*"}):
        assert read_readings(paths, **options).sensors == ["unit 0", "unit 1", "unit 2"]


def test_downloads_that_overlap_are_one_log(save):
    def download(name, times, edit=0):
        return save("t,a,b\n" + "".join(f"{t},{t + edit * (t == 5)}.5,1.5\n" for t in times), name)

    first = download("1.csv", range(10))
    assert len(read_readings([first, download("2.csv", range(2, 12))]).times) == 12
    with pytest.raises(ValueError, match="--duplicates"):
        read_readings([first, download("2.csv", range(2, 12), edit=1)])


def test_a_pattern_must_fit_one_column(save):
    with pytest.raises(ValueError, match="exactly one column"):
        read_readings(units(save), value="*ppb*")


@pytest.mark.parametrize(
    ("ids", "readings"),
    [
        ([1, 2, 3] * 10, np.linspace(1.05, 2.95, 30)),
        ([11] * 15 + [12] * 15, np.random.default_rng(0).integers(400, 500, 30)),
    ],
    ids=["at the level of the readings", "beside whole readings"],
)
def test_ids_that_look_much_like_readings(save, ids, readings):
    rows = (f"{t},{i},{x}\n" for t, (i, x) in enumerate(zip(ids, readings, strict=True)))
    path = save("time,kit,dust\n" + "".join(rows))
    with pytest.raises(UserWarning, match="--sensor") as doubt:
        read_readings(path)
    assert read_readings(path, **advised(doubt.value)).sensors == list(map(str, sorted({*ids})))


@pytest.mark.parametrize(
    "content",
    ["701,702\n20.3,20.4\n20.1,20.5\n20.2,20.6\n", "701,702,9\n60,61,59\n61,61,60\n60,62,61\n"],
)
def test_ids_for_headings_are_no_first_row_of_a_long_table(save, content):
    with pytest.raises(ValueError, match="pass --time index"):
        read_readings(save(content))
    assert read_readings(save(content), time="index").sensors == content.split()[0].split(",")


@pytest.mark.parametrize(("header", "lag"), [("t,a,b", 0), ("time,2,1", 0), ("t,a,b", 20)])
def test_files_of_one_period_may_agree_in_their_first_column(save, header, lag):
    rows = ["".join(f"{t + lag * u},0,{t + u / 4}\n" for t in range(30)) for u in range(2)]
    paths = [save(f"{header}\n{own}", f"u{u}.csv") for u, own in enumerate(rows)]
    with warnings.catch_warnings(), pytest.raises(ValueError, match="each file is a") as doubt:
        warnings.simplefilter("ignore")
        read_readings(paths)
    readings = read_readings(paths, **advised(doubt.value))
    assert (readings.sensors, np.nanmax(readings.values, 0).tolist()) == (["u0", "u1"], [29, 29.25])
