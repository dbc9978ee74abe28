"""Any table file as rows of cells."""

import copy
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .archives import binary_format
from .cells import Cells, Row, RowBlock
from .containers import read_frame, read_parquet, read_xlsx
from .delimited import Delimited
from .messages import line_error
from .records import is_json, read_records
from .source import NOT_A_TABLE, FilePath, to_utf8

HEAD = 200
#: The column that counts the rows, which any table can be asked for.
INDEX = -1


class NoRows(ValueError):
    """The file holds no data, or none yet."""


class Table:
    """An open table. A reader looks at ``head``, says where the data begin, then calls ``read``.

    Args:
        skip: The numbers of lines to pass over.

    Attributes:
        head: The first rows that hold anything.
        comments: The comment lines among them, split like rows.
        keyed: Whether the format itself names the columns, so that the header is settled.
        index_name: That of the ``RangeIndex``, if the table is from pandas and has one.
    """

    def __init__(
        self,
        path: FilePath,
        data: bytearray | pd.DataFrame,
        encoding: str | None = None,
        sheet: str | None = None,
        skip: Collection[int] = (),
    ) -> None:
        self.path, self.separator, self.keyed = path, "", True
        self.comments: list[Row] = []
        self._text: Delimited | None = None
        self._skip, self._index = list(skip), None
        keys: list[str] = []
        if isinstance(data, pd.DataFrame):
            self._blocks, self._index = read_frame(data)
        elif (form := binary_format(data)) == "Parquet":
            self._blocks, self._index = read_parquet(path, data)
        elif form == "zip":
            self._blocks, self.keyed = read_xlsx(path, data, sheet), False
        elif form:
            raise ValueError(f"{path}: {NOT_A_TABLE} (its format: {form})")
        elif is_json(data := to_utf8(path, data, encoding, skip=skip)):
            self._blocks = read_records(path, data, keys)
        else:
            self._text = Delimited(path, data)
            rows, comments = self._text.head()
            self._blocks, self.comments = [rows], _first_rows([comments], 5 * HEAD)
            self.separator, self.keyed = self._text.separator, False
        self.index_name: str | None = None if self._index is None else self._index.name
        self.head = ([(0, keys)] if keys else []) + _first_rows(self._blocks[:2], HEAD)
        if not self.head:
            raise NoRows(f"{path}: the file holds no rows; check that it is the right one")
        self.begin(int(self.keyed), self.head[0][1] if self.keyed else ())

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

    @property
    def headings(self) -> list[str]:
        """One for each column, also without a header."""
        return self.header or [""] * self.width

    def further(self, data: bytearray, first: int) -> "Table":
        """The same table with other rows: UTF-8 text whose first line has the number ``first``."""
        table = copy.copy(self)
        table.start, table.header, table._skip = 0, list(self.header), []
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

    def blocks(self) -> Iterator[RowBlock]:
        """All the data."""
        blocks = self._text.blocks(self.start, self._annotations) if self._text else self._blocks
        return map(self._data_rows, blocks)

    def read(self, columns: Iterable[int]) -> dict[int, Cells]:
        """The cells of each of the columns. Cells that a row lacks are empty."""
        chunks: dict[int, list[pa.Array]] = {i: [] for i in columns}
        wanted = np.array(list(chunks), np.int32)[:, None]
        numbers, counts = [np.zeros(0, int)], [np.zeros(0, np.int32)]
        typed = [np.zeros((len(chunks), 0))]
        for lines, starts, ends, cells, stored in self.blocks():
            numbers.append(lines)
            counts.append(ends - starts)
            lacking = (counts[-1] <= wanted) | (wanted == INDEX)
            index = pa.array((starts + wanted).ravel(), mask=lacking.ravel())
            taken = cells.take(index).fill_null("")
            for i, column in enumerate(chunks.values()):
                column.append(taken.slice(i * len(lines), len(lines)))
            if stored is not None:
                typed.append(np.append(stored, np.nan)[np.where(lacking, -1, starts + wanted)])
        self._lines = lines = np.concatenate(numbers)
        self._counts = np.concatenate(counts)
        if INDEX in chunks:  # the first row of a DataFrame is its line 2
            rows = np.arange(len(lines)) if self._index is None else self._index.values[lines - 2]
            chunks[INDEX] = [pa.array(rows).cast(pa.string())]
        stored_in = {} if self._text else dict(zip(chunks, np.hstack(typed), strict=True))
        text = {i: pa.chunked_array(column, pa.string()) for i, column in chunks.items()}
        return {i: Cells(self.path, lines, [i], text[i], stored_in.get(i)) for i in text}

    def short_lines(self, column: int) -> np.ndarray:
        """The lines of text that ended before this column, in the last ``read``."""
        return self._lines[self._counts <= column] if self._text else self._lines[:0]

    def _data_rows(self, block: RowBlock) -> RowBlock:
        """Pass over blank rows and repeated headers, and refuse a row that is too long."""
        lines, starts, ends, cells, stored = block
        filled = np.concatenate([[0], np.cumsum(np.asarray(pc.binary_length(cells)))])
        sizes = filled[ends] - filled[starts]
        keep = (lines >= self.start) & (sizes > 0) & ~np.isin(lines, self._skip)
        for repeat in self._preamble:
            text = "".join(repeat)
            rows = np.flatnonzero((sizes == len(text.encode())) & (ends - starts >= len(repeat)))
            suspects = pc.equal(cells.take(starts[rows] + len(repeat) - 1), repeat[-1])
            for row in rows[np.asarray(suspects)]:
                keep[row] &= "".join(cells[starts[row] : ends[row]].to_pylist()) != text
        long = keep & (filled[ends] > filled[np.minimum(starts + self.width, ends)])
        if long.any():
            problem = (
                f"more cells than the {self.width} of the "
                f"{'header' if self.header else 'first rows'}; name every column, and put quotes "
                "round a cell that holds the separator"
            )
            raise line_error(self.path, lines[long], problem, 2 * long.sum() <= keep.sum())
        return RowBlock(lines[keep], starts[keep], ends[keep], cells, stored)


def _first_rows(blocks: Iterable[RowBlock], most: int) -> list[Row]:
    rows: list[Row] = []
    for line, cells in (row for block in blocks for row in block.rows()):
        rows.append((line, cells))
        if len(rows) >= (most if len(cells) < 1000 else most // 10):
            break
    return rows
