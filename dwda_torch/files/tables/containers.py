"""Rows of text cells from xlsx files, Parquet files and DataFrames."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from .delimited import ROWS, Block
from .source import FilePath, check_size


class RowIndex(NamedTuple):
    """A ``RangeIndex`` of pandas, which is no column of the table."""

    name: str
    rows: range


def read_xlsx(path: FilePath, data: bytearray, sheet: str | None) -> list[Block]:
    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
    except zipfile.BadZipFile:
        raise ValueError(f"{path}: damaged xlsx file; save it again") from None
    check_size(path, size)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            sheets = _read_sheets(data, hidden=sheet is not None)
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise ValueError(f"{path}: not an xlsx workbook ({error}); save it as xlsx") from None
    filled = {name: sum(bool(c) for row in rows for c in row) for name, rows in sheets.items()}
    names = [name for name in filled if filled[name]]
    if not names:
        return []
    if sheet is None:
        sheet = max(names, key=filled.__getitem__)
        if len(names) > 1:
            warnings.warn(
                f"{path}: read only {sheet!r}, the largest of the sheets {names}; "
                "--sheet chooses another for readings",
                stacklevel=2,
            )
    if sheet not in sheets:
        raise ValueError(f"{path}: no sheet {sheet!r}; pass --sheet with one of {names}")
    return [(np.arange(1, len(sheets[sheet]) + 1), pa.array(sheets[sheet], ROWS))]


def _read_sheets(data: bytearray, hidden: bool) -> dict[str, list[list[str]]]:
    import openpyxl  # slow to import, and most runs do not need it

    def cells(results: bool) -> Iterator[tuple[str, list[tuple[Any, ...]]]]:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
        for page in book.worksheets:
            if hidden or page.sheet_state == "visible":
                page.reset_dimensions()  # some programs record a wrong size
                yield page.title, list(page.iter_rows())

    sheets, formulas = {}, []
    for name, rows in cells(results=False):
        sheets[name] = [[_text(cell) for cell in row] for row in rows]
        for row, text in _pandas_durations(rows).items():
            sheets[name][row][0] = text
        formulas += [(name, c.row - 1, c.column - 1) for r in rows for c in r if c.data_type == "f"]
    # A formula that was never calculated keeps its text, so it cannot pass for a gap.
    results = dict(cells(results=True)) if formulas else {}
    for name, row, column in formulas:
        cell = results[name][row][column]
        if cell.value is not None or cell.data_type == "str":
            sheets[name][row][column] = _text(cell)
    return sheets


def _pandas_durations(rows: list[tuple[Any, ...]]) -> dict[int, str]:
    """pandas writes an index of durations as days, in a format that shows only whole numbers."""
    days = {i: row[0].value for i, row in enumerate(rows) if row and row[0].data_type == "n"}
    days = {i: day for i, day in days.items() if day is not None}
    alone = all([cell.number_format == "0" for cell in rows[i][:2]] == [True, False] for i in days)
    if not alone or not any(day % 1 for day in days.values()) or max(map(abs, days.values())) > 1e4:
        return {}
    rises = sorted(days.values()) == list(days.values())
    return {i: str(pd.Timedelta(days=day).round("us")) for i, day in days.items() if rises}


def _text(cell: Any) -> str:
    value = cell.value
    # A duration of a day or more that is formatted as a time of day comes as a date in 1900.
    early = isinstance(value, datetime.datetime) and value.year == 1900
    if early and not re.search("[dy]", cell.number_format.lower()):
        value -= datetime.datetime(1899, 12, 31)
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    if isinstance(value, datetime.datetime) and value.microsecond:
        return value.isoformat(" ", "milliseconds")
    return "" if value is None else str(value)


def read_parquet(path: FilePath, data: bytearray) -> tuple[list[Block], RowIndex | None]:
    """The column names as line 1, then the rows."""
    try:
        file = pq.ParquetFile(pa.BufferReader(pa.py_buffer(data)))
        check_size(path, 8 * file.metadata.num_rows * file.metadata.num_columns)
        names, written = file.schema_arrow.names, file.schema_arrow.pandas_metadata or {}
        index = written.get("index_columns", [])
        types = {c.get("field_name"): str(c.get("numpy_type")) for c in written.get("columns", [])}
        # pandas stores its index last, but shows it first.
        order = sorted(range(len(names)), key=lambda i: names[i] not in index)
        header = ["" if names[i].startswith("__index_level_") else names[i] for i in order]
        batches = (
            [_from_parquet(batch.column(i), types.get(names[i], "")) for i in order]
            for batch in file.iter_batches(_batch_rows(len(names)))
        )
        blocks = _blocks(header, batches)
    except (pa.ArrowException, OSError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"{path}: unreadable Parquet file ({cause}); save it again") from None
    for level in index:
        if isinstance(level, dict):
            rows = range(level["start"], level["stop"], level["step"])
            if len(rows) == file.metadata.num_rows:  # a later filter leaves the metadata stale
                return blocks, RowIndex(_label(level["name"]), rows)
    return blocks, None


def read_frame(frame: pd.DataFrame) -> tuple[list[Block], RowIndex | None]:
    """The same for a DataFrame."""
    columns, index = list(frame.items()), frame.index
    counted = isinstance(index, pd.RangeIndex)
    if not counted:
        columns[:0] = [(name, index.get_level_values(i)) for i, name in enumerate(index.names)]
    arrays, size = [_from_pandas(column) for _, column in columns], _batch_rows(len(columns))
    starts = range(0, len(frame) if arrays else 0, size)
    batches = ([array[start : start + size] for array in arrays] for start in starts)
    blocks = _blocks([_label(name) for name, _ in columns], batches)
    if not counted:
        return blocks, None
    return blocks, RowIndex(_label(index.name), range(index.start, index.stop, index.step))


def _label(name: object) -> str:
    parts = name if isinstance(name, tuple) else [name]
    return " ".join(str(part) for part in parts if part is not None).strip()


def _batch_rows(columns: int) -> int:
    return max(1, 2**20 // max(1, columns))


def _from_parquet(column: pa.Array, pandas_type: str) -> pa.Array:
    if not pandas_type.startswith("period["):
        return column
    counts = getattr(column, "storage", column).fill_null(pd.NaT.value)
    return _from_pandas(pd.PeriodIndex.from_ordinals(np.asarray(counts), freq=pandas_type[7:-1]))


def _from_pandas(column: pd.Series | pd.Index) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    try:
        array = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):  # objects of several types
        return pa.array([str(cell) for cell in column], mask=np.asarray(column.isna()))
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _blocks(header: list[str], batches: Iterable[list[pa.Array]]) -> list[Block]:
    blocks, line = [(np.array([1]), pa.array([header], ROWS))], 2
    for columns in batches:
        cells = pa.concat_arrays([_column_text(column) for column in columns])
        by_row = np.arange(len(cells)).reshape(len(header), -1).T.ravel()
        offsets = np.arange(0, len(cells) + 1, len(header), dtype=np.int32)
        rows = pa.ListArray.from_arrays(offsets, cells.take(by_row))
        blocks.append((np.arange(line, line + len(rows)), rows))
        line += len(rows)
    return blocks


def _column_text(column: pa.Array) -> pa.Array:
    if pa.types.is_nested(getattr(column.type, "storage_type", column.type)):
        return pa.repeat("(nested data)", len(column))
    if pa.types.is_duration(column.type):
        return pa.array(list(map(str, column.to_pandas())), pa.string())
    text = column.cast(pa.string())
    if pa.types.is_temporal(column.type):
        text = pc.replace_substring_regex(text, r"\.0+($|[Z+-])", r"\1")
    return text.fill_null("")
