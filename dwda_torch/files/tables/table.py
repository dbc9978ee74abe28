"""Any table file as rows of text cells."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .cells import Cells
from .containers import RowIndex, read_frame, read_parquet, read_xlsx
from .delimited import Block, Delimited
from .records import is_json, read_records
from .source import FilePath, drop_half_line, line_error, to_utf8

HEAD = 200

# A line's number, and its cells without the empty ones at the end.
Row = tuple[int, list[str]]


class NoRows(ValueError):
    """The file holds no data, or none yet."""


def binary_format(data: bytes | bytearray) -> str | None:
    if data.startswith(b"PAR1\x15") or data.endswith(b"\0PAR1"):
        return "Parquet"
    return {b"PK\x03\x04": "xlsx", b"\xd0\xcf\x11\xe0": "xls"}.get(bytes(data[:4]))


class Table:
    """An open table. A reader looks at ``head``, says where the data begin, then calls ``read``.

    Attributes:
        head: The first rows that hold anything.
        comments: The comment lines among them, split like rows.
        keyed: Whether the format itself names the columns, in the first row.
        row_index: The ``RangeIndex`` of a table from pandas.
    """

    def __init__(
        self,
        path: FilePath,
        data: bytearray | pd.DataFrame,
        encoding: str | None = None,
        sheet: str | None = None,
        whole_lines: bool = False,
    ) -> None:
        self.path, self.separator, self.keyed = path, "", True
        self.comments: list[Row] = []
        self.row_index: RowIndex | None = None
        self._text: Delimited | None = None
        keys: list[str] = []
        if isinstance(data, pd.DataFrame):
            self._blocks, self.row_index = read_frame(data)
        elif (form := binary_format(data)) == "Parquet":
            self._blocks, self.row_index = read_parquet(path, data)
        elif form == "xlsx":
            self._blocks, self.keyed = read_xlsx(path, data, sheet), False
        elif form == "xls":
            raise ValueError(f"{path}: an old or encrypted Excel file; save it as xlsx or CSV")
        else:
            if whole_lines:
                drop_half_line(path, data, encoding)
            if is_json(data := to_utf8(path, data, encoding)):
                self._blocks = read_records(path, data, keys)
            else:
                self._text = Delimited(path, data)
                rows, comments = self._text.head()
                self._blocks, self.comments = [rows], _to_lists([comments], 5 * HEAD)
                self.separator, self.keyed = self._text.separator, False
        self.head = ([(0, keys)] if keys else []) + _to_lists(self._blocks[:2], HEAD)
        if not self.head:
            raise NoRows(f"{path}: the file holds no rows; check that it is the right one")
        self.header: list[str] = []
        self.begin(0)

    def begin(self, row: int, header: Sequence[str] = ()) -> None:
        """Start the data at ``head[row]``."""
        if row == len(self.head):
            raise NoRows(f"{self.path}: a header but no rows; check that the file is complete")
        # Files that were joined repeat what stands above their data.
        self._preamble = [cells for _, cells in self.head[:row]] if header else []
        body = [cells for _, cells in self.head[row:]]
        self.body = [cells for cells in body if cells not in self._preamble] or body
        self.header, self.start = list(header), self.head[row][0]
        self.width = len(header) or max(self._text.width if self._text else 0, *map(len, self.body))
        self._annotations = [cells[0] for line, cells in self.comments if line < self.start]

    def further(self, data: bytearray, first: int) -> "Table":
        """The same table with other rows: UTF-8 text whose first line has the number ``first``."""
        table = copy.copy(self)
        table.start, table.header = 0, list(self.header)
        if self._text:
            table._text = copy.copy(self._text)
            table._text.data, table._text.first = data, first
        else:
            table._blocks = read_records(self.path, data, table.header, first)
            table.width = len(table.header)
        return table

    def used_columns(self) -> list[int]:
        """The columns that hold anything in the header or the first rows."""
        rows = (row[: self.width] for row in (self.header, *self.body))
        return sorted({i for row in rows for i, cell in enumerate(row) if cell})

    def sample(self, column: int) -> list[str]:
        """The cells of a column that are not empty in the first rows."""
        return [row[column] for row in self.body if column < len(row) and row[column]]

    def rows(self) -> Iterator[tuple[np.ndarray, pa.Array, np.ndarray, np.ndarray]]:
        """Blocks of data: the lines, all cells, and where each row starts and ends among these."""
        blocks = self._text.blocks(self.start, self._annotations) if self._text else self._blocks
        for lines, rows in blocks:
            cells, offsets = pc.utf8_trim_whitespace(rows.values), np.asarray(rows.offsets)
            keep = self._data_rows(lines, cells, offsets)
            yield lines[keep], cells, offsets[:-1][keep], offsets[1:][keep]

    def read(self, columns: Iterable[int]) -> dict[int, Cells]:
        """The cells of each of the columns. Cells that a row lacks are empty."""
        chunks: dict[int, list[pa.Array]] = {i: [] for i in columns}
        wanted = np.array(list(chunks), np.int32)[:, None]
        numbers, counts = [np.zeros(0, int)], [np.zeros(0, np.int32)]
        for lines, cells, starts, ends in self.rows():
            numbers.append(lines)
            counts.append(ends - starts)
            index = pa.array((starts + wanted).ravel(), mask=(counts[-1] <= wanted).ravel())
            taken = cells.take(index).fill_null("")
            for i, parts in enumerate(chunks.values()):
                parts.append(taken.slice(i * len(lines), len(lines)))
        self._lines, self._counts = np.concatenate(numbers), np.concatenate(counts)
        return {
            i: Cells(self.path, self._lines, [i], pa.chunked_array(parts, pa.string()))
            for i, parts in chunks.items()
        }

    def short_lines(self, column: int) -> np.ndarray:
        """The lines of text that ended before this column, in the last ``read``."""
        return self._lines[self._counts <= column] if self._text else self._lines[:0]

    def warn_of_short_lines(self, column: int) -> None:
        if len(lacking := self.short_lines(column)):
            warnings.warn(
                f"{self.path}, line {lacking[0]}: the row ends early ({len(lacking)} in all); its "
                "last cells count as empty, so check that none was left out further left",
                stacklevel=2,
            )

    def _data_rows(self, lines: np.ndarray, cells: pa.Array, offsets: np.ndarray) -> np.ndarray:
        """Pass over blank rows and repeated headers, and refuse a row that is too long."""
        starts, ends = offsets[:-1], offsets[1:]
        filled = np.concatenate([[0], np.cumsum(np.asarray(pc.binary_length(cells)))])
        sizes = filled[ends] - filled[starts]
        keep = (lines >= self.start) & (sizes > 0)
        for repeat in self._preamble:
            text = "".join(repeat)
            rows = np.flatnonzero((sizes == len(text.encode())) & (ends - starts >= len(repeat)))
            suspects = pc.equal(cells.take(starts[rows] + len(repeat) - 1), repeat[-1])
            for row in rows[np.asarray(suspects)]:
                keep[row] &= "".join(cells[starts[row] : ends[row]].to_pylist()) != text
        long = keep & (filled[ends] > filled[np.minimum(starts + self.width, ends)])
        if long.any():
            raise line_error(
                self.path,
                lines[long][0],
                f"more cells than the {self.width} of the "
                f"{'header' if self.header else 'first rows'}; name every column, and put quotes "
                "round a cell that holds the separator",
            )
        return keep


def _to_lists(blocks: Iterable[Block], most: int) -> list[Row]:
    result: list[Row] = []
    for lines, rows in blocks:
        for line, row in zip(lines, rows, strict=True):
            cells = [cell.strip() for cell in row.as_py()]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                result.append((int(line), cells))
            if len(result) >= (most if len(cells) < 1000 else most // 10):
                return result
    return result
