"""Write tables and other files: whole or not at all, and never over an input."""

import gzip
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .tables.archives import STDIN
from .tables.numbers import is_number
from .tables.source import FilePath

Values = Sequence[str] | np.ndarray

_XLSX_ROWS, _XLSX_COLUMNS = 1_048_576, 16_384


@contextmanager
def atomic_write(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path, with the same extension, that replaces ``path`` on success."""
    target = _writable(path)
    temporary = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    temporary.touch(exist_ok=False)
    try:
        if target.exists():
            shutil.copymode(target, temporary)
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def check_outputs(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath | None]) -> None:
    """Refuse outputs that cannot be written or would replace an input or each other.

    None stands for a file that was not asked for.
    """
    taken = [(path, "input") for path in inputs if path not in (None, STDIN)]
    for output in outputs:
        if output is None:
            continue
        target = _writable(output)
        for other, role in taken:
            linked = target.exists() and os.path.exists(other) and target.samefile(other)
            if linked or target == Path(os.path.realpath(other)):
                raise ValueError(f"{output} is also the {role} {other}; choose another name")
        taken.append((output, "output"))


def _writable(path: FilePath) -> Path:
    target = Path(os.path.realpath(path))  # write through a link, not over it
    if target.is_dir() or str(path).endswith(("/", os.sep)):
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if os.path.exists(path) and not target.is_file():
        raise ValueError(f"{path} is not a regular file; choose another name")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {target.parent} does not exist; create it")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise PermissionError(f"{path}: the folder is not writable; choose another")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{path} is read-only; choose another name")
    return target


def check_table(path: FilePath, rows: int, columns: int) -> None:
    """Refuse a table that the format cannot hold. The header and the time column do not count."""
    if _format(path) == ".xlsx" and (rows >= _XLSX_ROWS or columns >= _XLSX_COLUMNS):
        raise ValueError(
            f"{path}: {rows:,} rows by {columns:,} columns are beyond the {_XLSX_ROWS - 1:,} by "
            f"{_XLSX_COLUMNS - 1:,} that a sheet holds; write .csv or .parquet"
        )


def _format(path: FilePath) -> str:
    name = str(path).lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    packed = name.endswith(".gz")
    if suffix in (".csv", ".tsv") or (not packed and suffix in (".xlsx", ".parquet")):
        return suffix
    if packed and not suffix:
        return ".csv"
    raise ValueError(
        f"{path}: unknown table format; end the name in .csv, .tsv, .csv.gz, .tsv.gz, .xlsx or "
        ".parquet"
    )


def write_table(
    path: FilePath,
    time_header: str,
    times: Sequence[str],
    columns: Sequence[str],
    values: np.ndarray,
) -> None:
    """Write ``values`` [times, columns] in the format of the extension, with NaN as empty cells."""
    values = np.asarray(values, np.float64)
    if values.shape != (len(times), len(columns)):
        raise ValueError(
            f"Expected values of shape {(len(times), len(columns))} (got {values.shape})"
        )
    write_columns(path, [time_header, *columns], [list(times), *values.T])


def write_columns(path: FilePath, header: Sequence[str], columns: Sequence[Values]) -> None:
    """The same for any table. A column is an array of numbers, or a list of text."""
    rows, form = len(columns[0]), _format(path)
    check_table(path, rows, len(columns) - 1)
    with atomic_write(path) as temporary:
        if form == ".parquet":
            arrays = [
                pa.array(c, None if _is_numeric(c) else pa.string(), from_pandas=True)
                for c in columns
            ]
            pq.write_table(pa.table(arrays, list(header)), temporary)
        elif form == ".xlsx":
            _write_xlsx(temporary, header, columns)
        else:
            opener: Any = gzip.open if str(path).lower().endswith(".gz") else open
            size = max(1, 2**18 // len(columns))
            with opener(temporary, "wb") as file:
                for start in range(0, max(rows, 1), size):
                    batch = [column[start : start + size] for column in columns]
                    file.write(csv_bytes(path, None if start else header, batch))


def csv_bytes(path: FilePath, header: Sequence[str] | None, columns: Sequence[Values]) -> bytes:
    """These rows as they stand in a CSV or TSV file, so that they can be appended to one."""
    separator = "," if _format(path) == ".csv" else "\t"
    text = [
        ["" if x != x else repr(x) for x in np.asarray(column).tolist()]
        if _is_numeric(column)
        else list(map(_as_text, column))
        for column in columns
    ]
    rows = [*([] if header is None else [map(_as_text, header)]), *zip(*text, strict=True)]
    return "".join(separator.join(row) + "\n" for row in rows).encode()


def _is_numeric(column: Values) -> bool:
    return isinstance(column, np.ndarray) and column.dtype.kind in "fiu"


def _as_text(label: str) -> str:
    """A cell that a spreadsheet does not run and a reader does not split or skip."""
    label = label.strip()
    if re.match(r"'*[=+@-]", label) and not is_number(label):
        label = "'" + label
    if re.search(r'[,;|\t\r\n"#]|^%|^//', label):
        label = '"' + label.replace('"', '""') + '"'
    return label


def _write_xlsx(path: Path, header: Sequence[str], columns: Sequence[Values]) -> None:
    import openpyxl  # slow to import, and most runs do not need it
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    for label in chain(header, *(column for column in columns if not _is_numeric(column))):
        if ILLEGAL_CHARACTERS_RE.search(label) or len(label) > 32_767:
            raise ValueError(f"a sheet cannot hold the label {label[:60]!r}; write .csv instead")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    # Left to itself, openpyxl makes =1+1 a formula and rounds numbers to 16 digits.
    def cell(value: str | float) -> Any:
        if value != value:
            return None
        text = isinstance(value, str)
        result = WriteOnlyCell(sheet, value if text else repr(np.asarray(value).item()))
        result.data_type = "s" if text or np.isinf(value) else "n"
        return result

    for row in chain([header], zip(*columns, strict=True)):
        sheet.append([cell(value) for value in row])
    book.save(path)
