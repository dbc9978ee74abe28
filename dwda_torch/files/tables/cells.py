"""The cells of a table, by rows and by columns. They remember their file, line and column."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .messages import LineError
from .names import matching, merge_spellings
from .source import FilePath

#: A line's number, and its cells without the empty ones at the end.
Row = tuple[int, list[str]]


class StoredNumber(str):
    """A cell that its format marks as a number, so that no decimal mark applies to it."""


class RowBlock(NamedTuple):
    """Many rows: the line of each, and where it starts and ends among the cells of them all.

    For a format that tells numbers from text, ``stored`` has each cell's number, or NaN.
    """

    lines: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    cells: pa.Array
    stored: np.ndarray | None

    def rows(self) -> Iterator[Row]:
        """Those that hold anything."""
        for line, start, end in zip(self.lines.tolist(), self.starts, self.ends, strict=True):
            cells = self.cells[start:end].to_pylist()
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells


def block_of(lines: np.ndarray, rows: pa.ListArray, stored: np.ndarray | None = None) -> RowBlock:
    offsets = np.asarray(rows.offsets)
    return RowBlock(lines, offsets[:-1], offsets[1:], pc.utf8_trim_whitespace(rows.values), stored)


def typed_block(lines: Sequence[int], rows: list[list[str]]) -> RowBlock:
    stored = [float(c) if type(c) is StoredNumber else np.nan for row in rows for c in row]
    return block_of(np.array(lines), pa.array(rows, pa.list_(pa.string())), np.array(stored))


@dataclass(frozen=True)
class Cells:
    """Some columns of a table, one after the other. ``stored`` is as in a `RowBlock`."""

    path: FilePath
    lines: np.ndarray
    columns: Sequence[int]
    text: pa.ChunkedArray
    stored: np.ndarray | None = None

    def first(self, marked: int | np.ndarray) -> int:
        """The marked cell that comes first in the file."""
        cells = np.arange(len(self.text))[marked].ravel()
        return int(cells[(cells % len(self.lines)).argmin()])

    def error(self, wrong: int | np.ndarray, problem: str, quote: bool = True) -> LineError:
        """Name a cell, or the first of those that are marked."""
        column, row = divmod(i := self.first(wrong), len(self.lines))
        where = f"{self.path}, line {self.lines[row]}, column {self.columns[column] + 1}"
        cell = f"{self.text[i].as_py()[:60]!r} " if quote else ""
        lines = np.unique(np.tile(self.lines, len(self.columns))[wrong])
        stray = 2 * len(lines) <= len(np.unique(self.lines))
        return LineError(f"{where}: {cell}{problem}", lines, stray)

    def empty(self) -> np.ndarray:
        return np.asarray(pc.equal(self.text, ""))

    def keep(self, rows: np.ndarray) -> "Cells":
        if rows.all():
            return self
        kept = np.tile(rows, len(self.columns))
        stored = None if self.stored is None else self.stored[kept]
        return Cells(self.path, self.lines[rows], self.columns, pc.filter(self.text, kept), stored)

    def names(self) -> tuple[list[str], np.ndarray]:
        """The distinct names, row by row, and the index of each cell among them [rows, columns]."""
        if (empty := self.empty()).any():
            raise self.error(empty, "the name is missing; fill it in", quote=False)
        width = len(self.columns)
        text = self.text.take(by_row(len(self.lines), width)) if width > 1 else self.text
        spellings, spelling_of = distinct(text)
        names, index = merge_spellings(spellings, self.path)
        return names, index[spelling_of].reshape(-1, width)


def by_row(rows: int, columns: int) -> np.ndarray:
    """The order in which to take the cells of whole columns so as to get whole rows."""
    return np.arange(rows * columns).reshape(columns, rows).T.ravel()


def distinct(text: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
    """The distinct cells, in order of appearance, and the index of each cell among them."""
    spellings = pc.unique(text)
    return spellings.to_pylist(), np.asarray(pc.index_in(text, spellings), np.int32)


def matches(text: pa.Array | pa.ChunkedArray, pattern: str) -> np.ndarray:
    return np.array(pc.match_substring_regex(text, pattern))


def end_to_end(groups: Sequence[Cells]) -> pa.ChunkedArray:
    return pa.chunked_array([c for group in groups for c in group.text.chunks], pa.string())


def stack(groups: Sequence[Cells]) -> Cells:
    """Columns of the same rows, as one group."""
    numbers = [group.stored for group in groups if group.stored is not None]
    stored = np.concatenate(numbers) if numbers else None
    columns = [i for group in groups for i in group.columns]
    return replace(groups[0], columns=columns, text=end_to_end(groups), stored=stored)


def join(columns: Sequence[Cells]) -> Cells:
    """One column, with the cells of each row side by side."""
    if len(columns) == 1:
        return columns[0]
    text = pc.binary_join_element_wise(*(column.text for column in columns), pa.scalar(" "))
    return replace(columns[0], text=text)


def pick_rows(cells: Mapping[int, Cells], where: Mapping[int, list[str]]) -> dict[int, Cells]:
    """The rows in which each column of ``where`` fits one of its patterns."""
    keep = np.array(True)
    for column, patterns in where.items():
        values, index = distinct(cells[column].text)
        keep = keep & np.isin(index, [i for p in patterns for i in matching(p, values)])
    return {i: column.keep(keep) for i, column in cells.items()}
