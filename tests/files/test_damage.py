"""Logs after a power cut, and files that are no tables."""

import gzip
import json
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io

from dwda_torch.files import read_graph, read_positions, read_readings

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LINES = ["time,a,b\n", *(f"2024-03-20 09:{m:02}:00,{m}.25,{m}.75\n" for m in range(8))]
READ = [m + 0.25 for m in range(8)]


def with_line(extra):
    return "".join([*LINES[:4], extra, *LINES[4:]])


@pytest.mark.parametrize("cut", ["", "2024-03-20 09:02:30,7.25,7."])
@pytest.mark.parametrize("blank", ["\0\0", "\0" * 4097, "\xff" * 512, "\0" * 64 + "\n"], ids=len)
def test_blank_bytes_go_with_the_row_that_they_cut(save, cut, blank):
    with pytest.warns(UserWarning, match="line 5: blank bytes"):
        readings = read_readings(save(with_line(cut + blank).encode("latin-1")))
    assert readings.values[:, 0].tolist() == READ


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_blank_bytes_at_the_end(save, encoding):
    with pytest.warns(UserWarning, match="line 10: blank bytes"):
        readings = read_readings(save("".join([*LINES, "\0" * 300]).encode(encoding)))
    assert readings.values[:, 0].tolist() == READ


def test_a_zero_that_ends_each_line_is_no_damage(save):
    assert read_readings(save("".join(LINES).replace("\n", "\0\r\n"))).values[:, 0].tolist() == READ


@pytest.mark.parametrize(
    "torn",
    [
        "2024-03-20 092024-03-20 09:02:30,1.5,1.5\n",
        "2024-03-20 09:02:30,1.2024-03-20 09:02:40,1.5,1.5\n",
        "2024-03-20 09:02:30,1.5,1.5.5\n",
        '2024-03-20 09:02:30,"1.5\n',
        ",1.5,1.5\n",
        "restarting\n",
        "2024-03-20 09:02:30,1.\x005,1.5\n",
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_message_names_a_flag_that_skips_and_counts(save, torn, pack):
    path = save(pack(with_line(torn).encode()))
    with warnings.catch_warnings(), pytest.raises(ValueError, match=r"line 5.*--skip-bad-lines"):
        warnings.filterwarnings("ignore", ".*ends early")
        read_readings(path)
    with pytest.warns(UserWarning, match="skipped 1 bad line, .*line 5"):
        assert read_readings(path, skip_bad_lines=True).values[:, 0].tolist() == READ


def test_many_bad_lines_of_several_kinds_in_several_files(save):
    times = pd.date_range("2024-03-20", periods=4000, freq="min").strftime("%d/%m/%Y %H:%M")
    forms = [
        "{t},{i}",
        "{t},{i}",
        "{t},{i}",
        "{t},{i}x",
        "{i}{t},{i}",
        "{t},{i},3",
        *["{t},{i}"] * 2,
    ]
    lines = [forms[i % 8].format(t=t, i=i) + "\n" for i, t in enumerate(times)]
    paths = [save("time,a\n" + "".join(lines[k : k + 2000]), f"{k}.csv") for k in (0, 2000)]
    with pytest.warns(UserWarning, match=r"skipped 750 bad lines, from .*0.csv, line 5,"):
        readings = read_readings(paths, value="a", skip_bad_lines=True)
    assert np.nansum(readings.values, 1).tolist() == [
        i for i in range(4000) if i % 8 not in (3, 4, 5)
    ]


def test_bad_rows_of_other_formats_are_skipped_too(save):
    records = [{"t": t, "a": "oops" if t == 2 else t + 0.5} for t in range(4)]
    lines = "".join(json.dumps(record) + "\n" for record in records).replace('"oops"}', "2.")
    for source in (pd.DataFrame(records), save(lines)):
        with pytest.warns(UserWarning, match="skipped 1 bad line"):
            assert read_readings(source, skip_bad_lines=True).times == ["0", "1", "3"]


@pytest.mark.parametrize("last", ['{"t": 3, "a": "x"}', ""])
def test_skipping_is_not_advised_where_one_line_is_the_whole_table(save, last):
    with pytest.raises(ValueError, match="line 1") as error:
        read_readings(save(f'[{{"t": 1, "a": 1.5}}, {{"t": 2, "a": 2.5}}, {last}]'))
    assert "--skip-bad-lines" not in str(error.value)


def test_a_fault_of_most_lines_is_not_skipped(save):
    path = save("t,a,b\n0,1,1\n" + "".join(f"{t},1,ERR\n" for t in range(1, 200)))
    for skip in (False, True):
        with pytest.raises(ValueError, match="--missing ERR") as error:
            read_readings(path, skip_bad_lines=skip)
        assert "--skip-bad-lines" not in str(error.value)


def netcdf(path):
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("time", 3)
        file.createVariable("a", "f", ("time",))[:] = 1.5


@pytest.mark.parametrize(
    "write",
    [
        netcdf,
        lambda path: scipy.io.savemat(path, {"a": np.ones(3)}, appendmat=False),
        lambda path: pd.DataFrame({"a": [1.5]}).to_feather(path),
        lambda path: pd.DataFrame({"a": [1.5]}).to_pickle(path),
        lambda path: np.linspace(20, 21, 500).tofile(path),
        lambda path: np.arange(200, dtype=np.int16).tofile(path),
        lambda path: path.write_bytes(np.random.default_rng(0).bytes(300)),
    ],
)
@pytest.mark.parametrize("read", [read_readings, read_graph, read_positions])
def test_a_binary_file_is_no_table(tmp_path, write, read):
    write(tmp_path / "data")
    with pytest.raises(ValueError, match=r"not a table.*CSV.*xlsx or Parquet") as error:
        read(tmp_path / "data")
    assert "--" not in str(error.value)


def test_a_clean_file_reads_the_same_with_the_flag(save):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        readings = read_readings(save("".join(LINES)), skip_bad_lines=True)
    assert readings.values[:, 0].tolist() == READ


def test_a_line_of_noise_is_no_sign_of_another_encoding(save):
    path = save(with_line("\x8f\xe2\x93 7\n").encode("latin-1"))
    with pytest.raises(ValueError, match=r"line 5.*--skip-bad-lines"):
        read_readings(path)
    with pytest.warns(UserWarning, match="skipped 1 bad line"):
        assert read_readings(path, skip_bad_lines=True).values[:, 0].tolist() == READ


def test_a_last_line_that_was_cut_off_can_be_skipped(save):
    path = save("".join(LINES)[:-8])
    with pytest.warns(UserWarning, match=r"line 9.*--skip-bad-lines"):
        read_readings(path)
    with pytest.warns(UserWarning, match="skipped 1 bad line"):
        assert read_readings(path, skip_bad_lines=True).values[:, 0].tolist() == READ[:-1]


def test_blank_bytes_before_every_line_are_not_a_binary_file(save):
    with pytest.warns(UserWarning, match="blank bytes"):
        assert read_readings(save("\0\0\0".join(LINES))).values[:, 0].tolist() == READ
