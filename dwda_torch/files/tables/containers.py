"""Rows of cells from xlsx files, Parquet files and DataFrames."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from .cells import RowBlock, StoredNumber, block_of, by_row, typed_block
from .messages import warn
from .source import FilePath, check_size


def read_xlsx(path: FilePath, data: bytearray, sheet: str | None) -> list[RowBlock]:
    entries = zipfile.ZipFile(io.BytesIO(data)).infolist()
    check_size(path, sum(entry.file_size for entry in entries))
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
            warn(
                f"{path}: read only {sheet!r}, the largest of the sheets {names}; "
                "--sheet chooses another for readings"
            )
    if sheet not in sheets:
        raise ValueError(f"{path}: no sheet {sheet!r}; pass --sheet with one of {names}")
    return [typed_block(range(1, len(sheets[sheet]) + 1), sheets[sheet])]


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
    return "" if value is None else _cell(value)


def _cell(value: object) -> str:
    numeric = isinstance(value, int | float | np.number | Decimal) and not isinstance(value, bool)
    return StoredNumber(value) if numeric else str(value)


def read_parquet(path: FilePath, data: bytearray) -> tuple[list[RowBlock], pd.RangeIndex | None]:
    """Only a file that pandas wrote has an index."""
    try:
        file = pq.ParquetFile(pa.BufferReader(pa.py_buffer(data)))
        check_size("unpacked", 8 * file.metadata.num_rows * file.metadata.num_columns)
        frame = pd.read_parquet(io.BytesIO(data))
    except Exception as error:  # pyarrow and pandas pass on whatever the metadata make them raise
        cause = str(error).partition("\n")[0]
        raise ValueError(f"{path}: unreadable Parquet file ({cause}); save it again") from None
    blocks, index = read_frame(frame)
    return blocks, index if file.schema_arrow.pandas_metadata else None


def read_frame(frame: pd.DataFrame) -> tuple[list[RowBlock], pd.RangeIndex | None]:
    """The column names as line 1, then the rows."""
    columns, index = list(frame.items()), frame.index
    counted = isinstance(index, pd.RangeIndex)
    if not counted:
        columns[:0] = [(name, index.get_level_values(i)) for i, name in enumerate(index.names)]
    blocks = [typed_block([1], [[_label(name) for name, _ in columns]])]
    size = max(1, 2**20 // max(1, len(columns)))
    for start in range(0, len(frame) if columns else 0, size):
        pieces = (_cells(pd.Series(column.array[start : start + size])) for _, column in columns)
        text, stored = zip(*pieces, strict=True)
        lines, order = start + 2 + np.arange(len(text[0])), by_row(len(text[0]), len(columns))
        cells = pa.chunked_array(text, pa.string()).combine_chunks().take(order)
        rows = pa.ListArray.from_arrays(np.arange(len(lines) + 1) * len(columns), cells)
        blocks.append(block_of(lines, rows, np.concatenate(stored)[order]))
    return blocks, index.rename(_label(index.name)) if counted else None


def _label(name: object) -> str:
    parts = name if isinstance(name, tuple) else [name]
    return " ".join(str(part) for part in parts if part is not None).strip()


def _cells(series: pd.Series) -> tuple[pa.Array, np.ndarray]:
    """Part of a column as text, which the guesses go by, and the numbers that it stores."""
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    try:
        column = pa.table([pa.array(series)], [""])[0].combine_chunks()  # chunked or not
        column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        text, form = _column_text(column), column.type
    except (pa.ArrowException, OverflowError, TypeError):  # objects of several types
        pairs = zip(series, series.isna(), strict=True)
        block = typed_block([], [["" if gap else _cell(value) for value, gap in pairs]])
        return block.cells, np.asarray(block.stored)
    if pa.types.is_decimal(form):  # its own cast may miss the nearest float
        column = column.cast(pa.string())
    elif not (pa.types.is_integer(form) or pa.types.is_floating(form)):
        column = pa.nulls(len(column))
    return text, column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _column_text(column: pa.Array) -> pa.Array:
    if pa.types.is_nested(getattr(column.type, "storage_type", column.type)):
        return pa.repeat("(nested data)", len(column))
    if pa.types.is_duration(column.type):
        return pa.array(list(map(str, column.to_pandas())), pa.string())
    text = column.cast(pa.string())
    if pa.types.is_temporal(column.type):
        text = pc.replace_substring_regex(text, r"\.0+($|[Z+-])", r"\1")
    return text.fill_null("")
