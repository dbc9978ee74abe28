import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dwda_torch.files import read_readings
from dwda_torch.files.live.lines import LineReader
from dwda_torch.files.output import csv_bytes, write_columns
from dwda_torch.files.tables.messages import LineError
from dwda_torch.files.tables.table import NoRows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HEAD = b"Lab log\nNr;time;a;b\n;;degC;degC\n1;13/03/2024 09:00;1,5;2\n"


def test_further_lines_keep_the_first_guesses():
    reader = LineReader("log", HEAD + b"a bad line\n")
    lines = reader.read(b"2;01/04/2024 09:00;1.234;\n" + HEAD, 6)
    assert [(line.number, line.names) for line in lines] == [(6, ("a", "b")), (10, ("a", "b"))]
    clock = np.array([line.tick for line in lines]).astype("M8[us]")
    assert_array_equal(clock, np.array(["2024-04-01T09", "2024-03-13T09"], "M8[h]"))
    assert_array_equal([line.values for line in lines], [[1234, np.nan], [1.5, 2]])


@pytest.mark.parametrize("bad", [b"x", b"3;soon;1;2", b"3;14/03/2024;1;x", b"\xff", b'3;"1;2;3'])
def test_a_bad_line_has_its_number(bad):
    with pytest.raises(LineError) as caught:
        LineReader("log", HEAD).read(b"2;14/03/2024 09:00;1;2\n" + bad + b"\n", 5)
    assert caught.value.line == 6


@pytest.mark.parametrize("lines", range(4))
def test_a_log_without_data_waits(lines):
    with pytest.raises(NoRows):
        LineReader("log", b"".join(HEAD.splitlines(keepends=True)[:lines]))


def test_a_repeated_hour_line_by_line():
    utc = pd.date_range("2024-10-26 23:00", periods=9, freq="30min", tz="UTC")
    lines = [f"{t:%F %R},1\n".encode() for t in utc.tz_convert("Europe/Berlin")]
    reader, ticks = LineReader("log", b"t,a\n" + lines[0], timezone="Europe/Berlin"), [None]
    for line in lines:
        ticks.append(reader.read(line, 2, after=ticks[-1])[0].tick)
    assert ticks[1:] == utc.as_unit("us").asi8.tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
def test_a_half_written_line_waits(save, encoding):
    path = save("t,a\n1,20.5\n2,20°".encode(encoding)[:-1])
    with pytest.warns(UserWarning, match="line 3.*waits"):
        assert read_readings(path, whole_lines=True).values.tolist() == [[20.5]]


def test_appended_rows_equal_written_ones(tmp_path):
    header, columns = ["sensor", "size"], [["=a", "nan, b"], np.array([np.nan, 0.1])]
    write_columns(tmp_path / "x.csv", header, columns)
    parts = [
        csv_bytes("x.csv", None if i else header, [c[i : i + 1] for c in columns]) for i in (0, 1)
    ]
    expected = b'sensor,size\n\'=a,\n"nan, b",0.1\n'
    assert (tmp_path / "x.csv").read_bytes() == b"".join(parts) == expected
