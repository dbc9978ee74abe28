"""A number that a file stores as a number is taken as it is."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dwda_torch.files import read_graph, read_positions, read_readings
from dwda_torch.files.output import write_columns

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(params=["parquet", "xlsx", "jsonl"])
def store(request, tmp_path):
    def store(frame):
        path = tmp_path / f"table.{request.param}"
        if request.param == "jsonl":
            frame.to_json(path, orient="records", lines=True)
        else:
            (frame.to_excel if request.param == "xlsx" else frame.to_parquet)(path, index=False)
        return path

    return store


@pytest.mark.parametrize("decimal", [None, ",", "."])
def test_no_decimal_mark_applies(store, decimal):
    frame = pd.DataFrame({"t": [1, 2, 3], "a": [21.125, np.nan, 22], "b": [20.625, 1e-7, -3.5]})
    for source in (frame, store(frame)):
        assert_array_equal(read_readings(source, decimal=decimal).values, frame[["a", "b"]])


def test_text_beside_them_has_its_own_mark(store):
    frame = pd.DataFrame({"t": [1, 2], "a": [21.125, 21.375], "b": ["20,5", "1.020,25"]})
    assert read_readings(store(frame)).values.tolist() == [[21.125, 20.5], [21.375, 1020.25]]


def test_a_column_may_mix_them(tmp_path):
    frame = pd.DataFrame({"t": [1, 2, 3, 4], "a": [21.125, "21,5", None, 22.375]})
    frame.to_excel(tmp_path / "x.xlsx", index=False)
    for source in (frame, tmp_path / "x.xlsx"):
        assert_array_equal(read_readings(source).values[:, 0], [21.125, 21.5, np.nan, 22.375])


@pytest.mark.parametrize("dtype", ["float16", "float32", "Float64", "double[pyarrow]", "category"])
def test_every_type_of_number(tmp_path, dtype):
    frame = pd.DataFrame({"t": [1, 2, 3], "a": pd.Series([21.1, None, 0.125]).astype(dtype)})
    frame.to_parquet(tmp_path / "x.parquet")
    for source in (frame, tmp_path / "x.parquet"):
        assert_array_equal(
            read_readings(source, decimal=",").values[:, 0], frame["a"].astype(float)
        )


def test_decimals_and_marks_of_a_gap():
    columns = {"a": [Decimal("21.100"), Decimal("-999.900")], "b": np.float32([-999.9, 2.5])}
    readings = read_readings(pd.DataFrame({"t": [1, 2], **columns}), decimal=",", missing=-999.9)
    assert_array_equal(readings.values, [[21.1, np.nan], [np.nan, 2.5]])
    with pytest.raises(ValueError, match=r"line 3, column 2.*infinite"):
        read_readings(pd.DataFrame({"t": [1, 2], "a": [1, np.inf]}))


def test_positions_and_probabilities(store):
    places = pd.DataFrame({"name": ["a", "b"], "x": [1.125, 2.375], "y": [0.5, 3.625]})
    assert_array_equal(read_positions(store(places), decimal=",")[1], places[["x", "y"]])
    links = pd.DataFrame({"from": ["a", "b"], "to": ["b", "a"], "p": [0.125, 0.5]})
    assert read_graph(store(links), delivery=True, decimal=",").delivery.tolist() == [0.125, 0.5]


@pytest.mark.parametrize(
    ("name", "read"), [("x.parquet", pd.read_parquet), ("x.xlsx", pd.read_excel)]
)
def test_integers_are_written_as_integers(tmp_path, name, read):
    write_columns(tmp_path / name, ["t", "flag"], [["a", "b"], np.array([1, 9], np.int8)])
    flags = read(tmp_path / name)["flag"]
    assert (flags.dtype.kind, flags.tolist()) == ("i", [1, 9])
