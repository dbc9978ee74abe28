import gzip
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dwda_torch.files import read_readings
from dwda_torch.files.tables import delimited, source

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAN = np.nan
WIDE = "time,Küche,007\n2024-03-01 10:00,1.5,\n2024-03-13 22:10,-2.25,1200.5\n"
VALUES = [[1.5, NAN], [-2.25, 1200.5]]
CLOCK = np.array(["2024-03-01T10:00", "2024-03-13T22:10"], "datetime64[us]")
HEADER, FIRST, SECOND = WIDE.splitlines()
LONG = {"time": 1, "sensor": 2, "value": 3}
LAB = {"time": "1,2", "sensor": 4, "every": "10min"}

SAVED_AS = {
    "clean": WIDE,
    "mark": WIDE.encode("utf-8-sig"),
    "utf-16": WIDE.encode("utf-16"),
    "utf-16 without a mark": WIDE.encode("utf-16-be"),
    "gzip": gzip.compress(WIDE.encode()),
    "crlf": WIDE.replace("\n", "\r\n"),
    "cr": WIDE.replace("\n", "\r"),
    "tabs": WIDE.replace(",", "\t"),
    "decimal commas": WIDE.replace(",", ";").replace(".", ","),
    "thousands": WIDE.replace("1200.5", '"1,200.5"'),
    "separator hint": "sep=|\n" + WIDE.replace(",", "|"),
    "title": "Lab export\nSite,north\n\n" + WIDE,
    "title as wide as the header": "Lab,north,export\n\n" + WIDE,
    "padded title": "Lab export,,\n,,\n" + WIDE,
    "comments": f"# made by hand\n{HEADER}\n{FIRST}\n# a break\n{SECOND}",
    "header as a comment": "# " + WIDE,
    "empty rows": WIDE.replace("\n", "\n\n,,\n"),
    "trailing separators": WIDE.replace("\n", ",,\n"),
    "spaces": WIDE.replace(",", " , "),
    "quotes": '"' + WIDE.replace(",", '" , "').replace("\n", '"\n"')[:-1],
    "NA": WIDE.replace(",\n", ",NA\n"),
    "out of order": f"{HEADER}\n{SECOND}\n{FIRST}\n",
    "joined files": f"{HEADER}\n{FIRST}\n{HEADER}\n{SECOND}\n",
    "repeated row": WIDE + SECOND,
    "empty first column": "," + WIDE.replace("time", "Zeit").replace("\n", "\n,"),
    "row index": f",{HEADER}\n0,{FIRST}\n1,{SECOND}\n",
    "time last": "Küche,007,Time\n1.5,,2024-03-01 10:00\n-2.25,1200.5,2024-03-13 22:10\n",
    "date and time": WIDE.replace("time", "date,time").replace(" ", ","),
    "space-separated": WIDE.replace(",\n", ",NA\n").replace(",", " "),
    "aligned": WIDE.replace(",\n", ",NA\n").replace(",", "    "),
}


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_a_file_as_people_save_it_reads_like_the_clean_one(save, content):
    readings = read_readings(save(content))
    assert readings.sensors == ["Küche", "007"]
    assert readings.times == ["2024-03-01 10:00", "2024-03-13 22:10"]
    assert_array_equal(readings.clock, CLOCK)
    assert_array_equal(readings.values, VALUES)


@pytest.mark.parametrize(
    "labels",
    [
        ("01/03/2024 10:00", "13/03/2024 22:10"),
        ("3/1/2024 10:00 AM", "3/13/2024 10:10 PM"),
        ("1.3.2024 10:00:00", "13.3.2024 22:10:00"),
        ("2024/03/01 10:00", "2024/3/13 22:10"),
        ("1 Mar 2024 10:00", "13-MAR-2024 22:10"),
        ("March 1st, 2024 10:00", "Wed Mar 13 22:10:00 2024"),
        ("2024-03-01T11:00:00+01:00", "2024-03-13T22:10:00Z"),
        ("2024-03-01 06:30 -0330", "2024-03-13 22:10:00.000000000 UTC"),
        ("20240301T100000", "202403132210"),
        ("1709287200", "1710367800.0"),
        ("1709287200000", "1710367800000"),
    ],
)
def test_spellings_of_a_time_keep_their_labels(save, labels):
    readings = read_readings(save('when,a\n"{1}",2\n"{0}",1\n'.format(*labels)))
    assert readings.times == list(labels)
    assert_array_equal(readings.clock, CLOCK)


def test_round_counters_sort_and_bin_as_numbers(save):
    path = save("round,a\n10,3\n9,2\n-1,1\n")
    assert read_readings(path).times == ["-1", "9", "10"]
    binned = read_readings(path, every=5)
    assert binned.times == ["-5", "0", "5", "10"]
    assert_array_equal(binned.values[:, 0], [1, NAN, 2, 3])
    assert read_readings(save("t,a\n0.2,1\n0.3,2\n"), every=0.1).times == ["0.2", "0.3"]


@pytest.mark.parametrize(
    ("content", "flag", "options", "expected"),
    [
        ("t,a\n03/04/2024,1\n04/03/2024,2\n", "--date-order", {"date_order": "dmy"}, [2, 1]),
        ("t,a\n03/04/2024,1\n04/03/2024,2\n", "--date-order", {"date_order": "mdy"}, [1, 2]),
        ("t,a\n1,1\n1,4\n", "--duplicates", {"duplicates": "mean"}, [2.5]),
        ("t,a\n1,1\n1,4\n", "--duplicates", {"duplicates": "first"}, [1]),
        ("t,a\n1,1\n1,4\n1,\n", "--duplicates", {"duplicates": "last"}, [4]),
        ("t\ta\n1\t1,234\n", "--decimal", {"decimal": ","}, [1.234]),
        ("t\ta\n1\t1,234\n", "--decimal", {"decimal": "."}, [1234]),
        ("t,a\n1,ERR\n2,-999.0\n3,1\n", "--missing", {"missing": ["err", -999]}, [NAN, NAN, 1]),
        ("t,a\n1,inf\n2,1\n", "infinite.*--missing", {"missing": "inf"}, [NAN, 1]),
        ("t,Ź\n1,1\n".encode("cp1250"), "--encoding", {"encoding": "cp1250"}, [1]),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(save, content, flag, options, expected):
    path = save(content)
    with pytest.raises(ValueError, match=flag):
        read_readings(path)
    assert_array_equal(read_readings(path, **options).values[:, 0], expected)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("Title\n\nt,a,b\n1,2,3\n\n2,4,x\n", {}, r"table.csv, line 6, column 3: 'x'"),
        ('t,"a\nb"\n1,2\n2,x\n', {}, "line 4, column 2"),
        ("t,a\noops,1\n2,2\n3,3\n", {}, "line 2, column 1: 'oops'"),
        ("t,a\n\noops,1\n2,2\n", {}, "line 3, column 1: 'oops'"),
        ("t,1,2\nunit,K,°C\n1,2,3\n", {}, "line 2, column 2: 'K'"),
        ("oops,a,1\n2,a,2\n3,a,3\n", LONG, "line 1, column 1: 'oops'"),
        ("t,a\n2024-02-30,1\n", {}, "line 2, column 1.*not a time"),
        ("t,a\n13/01/2024,1\n01/13/2024,1\n", {}, "line 3.*order"),
        ("t,a\n2024-01-01 10:00Z,1\n2024-01-01 11:00,1\n", {}, "line 3.*time zone"),
        ("t,a\n1,1\n,2\n", {}, "line 3, column 1: the time is missing"),
        ("1,a,1\n2,,2\n", LONG, "line 2, column 2: the name is missing"),
        ("t,a\n1,1e999\n", {}, "infinite"),
        ("t,a,b\n1,1,5,2\n", {}, "line 2: more cells"),
        ('t,a\n1,"2\n2,3\n', {}, "line 2: a quotation mark"),
        ("t   a    b\n1   1.5  2\n2        3\n", {}, "line 3: a cell is missing"),
        ("t,a,a\n1,2,3\n", {}, "also heads column 2"),
        ("t,,b\n1,2.5,3\n", {}, "without a heading"),
        ("1,2,3\n2,3,4\n", {}, "no header"),
        ("time,sensor,value\n1,7,2.5\n2,8,3.5\n", {}, "--sensor"),
        ("t,s,v\n1,a,2\n", {**LONG, "value": "temp"}, "'temp'.*'t', 's', 'v'"),
        ("t,s,v\n1,a,2\n", {**LONG, "value": 1}, "different columns"),
        ("t,a\n1,2\n", {"every": "10min"}, "without a unit"),
        ("t,a\n2024-01-01,2\n", {"every": "10"}, "such as 30s"),
        ("t,a\n2024-01-01,2\n", {"every": "0s"}, "positive"),
        ("t,a\n2024-01-01,1\n9999-01-01,2\n2024-01-02,1\n", {"every": "1s"}, "line 3.*limits"),
        ("t,a\n1,\n", {}, "only gaps"),
        ("t,a\n", {}, "no rows"),
        ("", {}, "no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", {}, "save it as UTF-8"),
        ("t,Кухня\n1,2\n".encode("cp1251"), {}, "--encoding"),
        (WIDE.encode() + b"\xff", {}, "line 4: not UTF-8"),
        ("t,a,b\n1,2,ERR\n", {}, "line 2, column 3: 'ERR'"),
        (gzip.compress(b"t,a\n1,2\n", mtime=0)[:-6], {}, "damaged gzip"),
        (b"PK\x03\x04 cut short", {}, "damaged xlsx"),
        (b"PAR1\x15 cut short", {}, "unreadable Parquet"),
    ],
)
def test_bad_input_gets_one_line(save, content, options, message):
    with pytest.raises(ValueError, match=message) as error:
        read_readings(save(content), **options)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("content", "message", "sensors"),
    [
        (WIDE.encode("cp1252"), "--encoding", ["Küche", "007"]),
        ("t,a,b\n1,2\n2,3,4\n", "line 2: the row ends early", ["a", "b"]),
        ("t,a,Notes\n1,2,checked\n2,3,\n", "'Notes' is left out", ["a"]),
        ("round,time,a\n1,0.5,2\n", "'round' is left out", ["a"]),
        ("t;a\n1;1.234\n", "--decimal", ["a"]),
        ("t,a\n1,2\n#2,3\n", "line 3.*skipped as comments", ["a"]),
    ],
)
def test_a_guess_is_announced(save, content, message, sensors):
    with pytest.warns(UserWarning, match=message):
        assert read_readings(save(content)).sensors == sensors


def test_long_table_has_sensors_in_natural_order(save):
    path = save("Value,Sensor,Time\n1,s10,1\n2,s2,1\n3,007,2\n4,7,2\n5,NA,2\n6,S2,2\n")
    with pytest.warns(UserWarning, match="took 'S2' for 's2'"):
        readings = read_readings(path, time="time", sensor="sensor", value="value")
    assert readings.sensors == ["007", "7", "NA", "s2", "s10"]
    assert_array_equal(readings.values, [[NAN, NAN, NAN, 2, 1], [3, 4, 5, 6, NAN]])


def test_an_empty_field_of_a_log_shifts_no_column(save):
    mixed = save(
        "2020-01-01 00:00:01.5 1 1 20 40 100 2.5\n"
        "2020-01-01 00:01:01 2 1  41 101 2.5\n"
        "2020-01-01 00:02:01 3 1 22 42  2.5\n"
        "2020-01-01 00:03:01 4 1 24 43 102 2.5\n"
        "2020-01-01 00:04:01 5     \n",
        "1.txt",
    )
    dark = save("2020-01-01 00:00:02 1 2 30 50  2.75\n2020-01-01 00:00:32 2 2 32 50  2.75\n")
    for column, expected in [(5, [22, 31]), (7, [101, NAN]), (8, [2.5, 2.75])]:
        assert_array_equal(read_readings([mixed, dark], value=column, **LAB).values, [expected])


def test_several_files(save):
    early, late = save("t,a,b\n1,1,2\n", "early.csv"), save("t,c,a\n2,3,4\n", "late.csv")
    readings = read_readings([late, early, late])
    assert readings.sensors == ["c", "a", "b"]
    assert_array_equal(readings.values, [[NAN, 1, 2], [3, 4, NAN]])


@pytest.mark.parametrize("names", [("s10.csv", "s9.csv"), ("s10/log.csv", "s9/log.csv")])
def test_one_file_a_sensor(save, names):
    paths = [save("t,temp\n01/03/2024,1\n", names[0]), save("t,temp\n13/03/2024,2\n", names[1])]
    readings = read_readings(paths, value="temp")
    assert readings.sensors == ["s9", "s10"]
    assert_array_equal(readings.values, [[NAN, 1], [2, NAN]])
    with pytest.warns(UserWarning, match="--value"):
        assert read_readings(paths).sensors == ["s10", "s9"]


@given(
    st.lists(
        st.tuples(st.integers(0, 9000), st.sampled_from("abc"), st.floats(-1e3, 1e3)), min_size=1
    )
)
def test_bins_agree_with_pandas(tmp_path_factory, rows):
    frame = pd.DataFrame(rows, columns=["time", "sensor", "value"])
    frame["time"] = pd.Timestamp("2024-03-01 23:00") + pd.to_timedelta(frame["time"], unit="s")
    path = tmp_path_factory.mktemp("bins") / "long.csv"
    frame.to_csv(path, index=False)
    frame["time"] = frame["time"].dt.floor("10min")
    expected = frame.pivot_table("value", "time", "sensor").asfreq("10min")
    readings = read_readings(path, every="10min", **LONG)
    assert_array_equal(readings.clock, expected.index.to_numpy())
    assert_allclose(readings.values, expected.to_numpy(), atol=1e-9)


@given(st.text('ta1.,;:-#" \t\n', max_size=30), st.sampled_from([{}, LONG]))
def test_any_text_is_read_or_refused_in_one_line(tmp_path_factory, text, options):
    path = tmp_path_factory.mktemp("any") / "any.csv"
    path.write_text(text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            readings = read_readings(path, **options)
        except ValueError as error:
            assert "any.csv" in str(error) and "\n" not in str(error)
        else:
            assert readings.values.shape == (len(readings.times), len(readings.sensors))


def test_rows_and_line_numbers_carry_across_blocks(save, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK", 20)
    text = "t,s,v\n" + "".join(f'{i},"a\nb",{i}\n' for i in range(50))
    assert_array_equal(read_readings(save(text), **LONG).values[:, 0], np.arange(50))
    with pytest.raises(ValueError, match="line 102, column 3"):
        read_readings(save(text + "50,a,x\n"), **LONG)


def test_rows_longer_than_the_sample(save, monkeypatch):
    monkeypatch.setattr(delimited, "_SAMPLE", 4)
    assert_array_equal(read_readings(save(WIDE)).values, VALUES)


def test_the_size_limit_applies_after_unpacking(save, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="limit"):
        read_readings(save(gzip.compress(b"t,a\n" + b"1,2\n" * 1000)))


@pytest.mark.parametrize("method", ["to_excel", "to_parquet"])
def test_typed_formats(tmp_path, method):
    frame = pd.DataFrame(VALUES, pd.Index(CLOCK, name="when"), ["Küche", "007"])
    path = tmp_path / ("table.xlsx" if method == "to_excel" else "table.parquet")
    getattr(frame, method)(path)
    readings = read_readings(path)
    assert (readings.time_header, readings.sensors) == ("when", ["Küche", "007"])
    assert readings.times == ["2024-03-01 10:00:00", "2024-03-13 22:10:00"]
    assert_array_equal(readings.values, VALUES)


def test_sheets_and_formulas(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for title, rows in {"small": [[1, "=1+1"]], "large": [[1, 2], [2, 3]]}.items():
        sheet = book.create_sheet(title)
        for row in [["t", "a"], *rows]:
            sheet.append(row)
    book.save(path)
    with pytest.warns(UserWarning, match="'large'.*--sheet"):
        assert_array_equal(read_readings(path).values, [[2], [3]])
    with pytest.raises(ValueError, match=r"line 2, column 2: '=1\+1'"):
        read_readings(path, sheet="small")


def test_intel_lab(real_data):
    path = real_data / "intel_lab" / "temperature.csv"
    expected = pd.read_csv(path, index_col=0)
    wide = read_readings(path)
    assert (wide.times, wide.sensors) == (list(expected.index), list(expected.columns))
    assert_array_equal(wide.values, expected.to_numpy())

    paths = sorted((real_data / "intel_lab" / "raw").glob("*.txt"))
    log = pd.concat(pd.read_csv(path, sep=" ", header=None) for path in paths)
    log["bin"] = log[0] + " " + log[1].str[:4] + "0"
    for column in (5, 8):
        raw = read_readings(paths, value=column, **LAB)
        means = log.pivot_table(column - 1, "bin", 3).reindex(raw.times)
        assert raw.sensors == [str(mote) for mote in means.columns]
        assert_allclose(raw.values, means.to_numpy())


def test_a_warning_points_at_the_call(save):
    with pytest.warns(UserWarning, match="ends early") as said:
        read_readings(save("t,a,b\n1,2\n2,3,4\n"))
    assert said[0].filename == __file__
