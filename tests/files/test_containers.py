import bz2
import datetime
import gzip
import io
import lzma
import sys
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dwda_torch.files import read_graph, read_readings
from dwda_torch.files.tables import source

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WIDE = b"t,a,b\n1,2.5,3\n2,2.75,4\n"
VALUES = [[2.5, 3], [2.75, 4]]


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


PACKERS = {
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda data: zipped({"x.csv": data, "__MACOSX/._x.csv": b"\0", "README.txt": b"Hi"}),
    "tar": lambda data: tarred({"./logs/x.csv.gz": gzip.compress(data)}),
}


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_packed_files(save, monkeypatch, pack):
    assert_array_equal(read_readings(save(pack(WIDE))).values, VALUES)
    assert read_graph(save(pack(b"1 2\n2 1\n"))).names == ["1", "2"]
    with pytest.raises(ValueError, match="damaged"):
        read_readings(save(pack(WIDE)[:-30]))
    monkeypatch.setattr(source, "MAX_BYTES", 20_000)
    with pytest.raises(ValueError, match="limit"):
        read_readings(save(pack(WIDE * 1000)))


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_an_archive_of_one_file_a_sensor(save, monkeypatch, pack):
    files = {"d/s10.csv": b"t,v\n1,3\n2,4\n", "d/s9.csv": b"t,v\n1,2.5\n2,2.75\n"}
    readings = read_readings(save(pack(files)), value="v")
    assert (readings.sensors, readings.values.tolist()) == (["s9", "s10"], VALUES)
    with pytest.raises(ValueError, match=r"table.csv/d/bad.csv, line 2"):
        read_readings(save(pack(files | {"d/bad.csv": b"t,v\n1,x\n"})), value="v")
    monkeypatch.setattr(source, "MAX_BYTES", 20_000)
    with pytest.raises(ValueError, match="limit"):
        read_readings(save(pack({f"{i}.csv": b"t,v\n" + b"1,3\n" * 3000 for i in range(2)})))


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(WIDE))))
    assert_array_equal(read_readings("-").values, VALUES)


def through(form, frame, folder):
    if form == "frame":
        return frame
    path = folder / {"to_parquet": "x.parquet", "to_csv": "x.csv", "to_excel": "x.xlsx"}[form]
    getattr(frame, form)(path)
    return path


HOURS = np.array(["2024-03-20T09", "2024-03-20T10"], "datetime64[us]")
INDEXES = {
    "default": (pd.RangeIndex(2), [0, 1]),
    "range": (pd.RangeIndex(10, 30, 10, name="round"), [10, 20]),
    "dates": (pd.DatetimeIndex(HOURS), HOURS),
    "periods": (pd.period_range("2024-03-20 09:00", periods=2, freq="h"), HOURS),
    "months": (pd.period_range("1970-03", periods=2, freq="M"), np.array([2, 3], "M8[M]")),
    "durations": (pd.to_timedelta([18, 36], "h"), np.array([18, 36], "M8[h]")),
}


@pytest.mark.parametrize("form", ["frame", "to_parquet", "to_csv", "to_excel"])
@pytest.mark.parametrize(("index", "clock"), INDEXES.values(), ids=INDEXES)
def test_the_index_of_pandas_is_the_time(tmp_path, form, index, clock):
    readings = read_readings(through(form, pd.DataFrame(VALUES, index, ["a", "b"]), tmp_path))
    assert (readings.sensors, readings.values.tolist()) == (["a", "b"], VALUES)
    assert_array_equal(readings.clock, clock)


@pytest.mark.parametrize("form", ["frame", "to_parquet"])
def test_a_column_of_times_goes_before_a_range_index(tmp_path, form):
    wide = through(form, pd.DataFrame({"t": [5, 6], "a": [1.5, 2]}), tmp_path)
    assert read_readings(wide).times == ["5", "6"]
    assert read_readings(wide, time="index").sensors == ["t", "a"]
    long = through(form, pd.DataFrame({"x": [5, 5], "y": ["a", "b"], "z": [1.5, 2]}), tmp_path)
    assert read_readings(long, time=1, sensor=2, value=3).values.tolist() == [[1.5, 2]]


def test_frames_keep_every_digit_and_may_mix_types():
    values = np.random.default_rng(0).normal(size=(50, 3))
    assert_array_equal(read_readings(pd.DataFrame(values)).values, values)
    frame = pd.DataFrame({"time": HOURS[[0, 0, 1]], "sensor": list("aba"), "value": [1, "2", None]})
    frame["time"] = frame["time"].dt.tz_localize("Asia/Tokyo")
    readings = read_readings(frame.set_index(["time", "sensor"]))
    assert_array_equal(readings.values, [[1, 2], [np.nan, np.nan]])
    assert_array_equal(readings.clock, HOURS - np.timedelta64(9, "h"))


@pytest.mark.parametrize("form", ["[h]:mm:ss", "h:mm"])
def test_durations_in_a_workbook(tmp_path, form):
    book = openpyxl.Workbook()
    book.active.append(["elapsed", "a"])
    for row, hours in enumerate((0, 12, 24, 54), 2):
        book.active.append([datetime.timedelta(hours=hours), hours])
        book.active.cell(row, 1).number_format = form
    book.save(tmp_path / "x.xlsx")
    readings = read_readings(tmp_path / "x.xlsx", every="1d")
    assert readings.times == [f"{day} days 00:00:00" for day in range(3)]
    assert readings.values.tolist() == [[6], [24], [54]]
