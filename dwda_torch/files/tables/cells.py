"""Cells that remember their file, line and column."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .messages import LineError
from .names import merge_spellings
from .source import FilePath

ROWS = pa.list_(pa.string())


class Block(NamedTuple):
    """Line numbers, a list of cells for each, and what `Cells.stored` has for all those cells."""

    lines: np.ndarray
    rows: pa.ListArray
    stored: np.ndarray | None = None


class Number(str):
    """A cell that its format marks as a number, so that no decimal mark applies to it."""


def block_of(lines: Sequence[int], rows: list[list[str]]) -> Block:
    stored = [float(cell) if type(cell) is Number else np.nan for row in rows for cell in row]
    return Block(np.array(lines), pa.array(rows, ROWS), np.array(stored))


@dataclass(frozen=True)
class Cells:
    """Some columns of a table, one after the other.

    Attributes:
        stored: For a format that tells numbers from text: each cell's number, or NaN.
    """

    path: FilePath
    lines: np.ndarray
    columns: Sequence[int]
    text: pa.ChunkedArray
    stored: np.ndarray | None = None

    def first(self, marked: np.ndarray) -> int:
        """The marked cell that comes first in the file."""
        by_row = marked.reshape(len(self.columns), -1).T
        row, column = divmod(int(by_row.argmax()), len(self.columns))
        return column * len(self.lines) + row

    def error(self, wrong: int | np.ndarray, problem: str, quote: bool = True) -> LineError:
        """Name a cell, or the first of those that are marked."""
        marked = isinstance(wrong, np.ndarray)
        i = self.first(np.asarray(wrong)) if marked else int(wrong)
        lines = np.unique(self.lines[(np.flatnonzero(wrong) if marked else i) % len(self.lines)])
        column, row = divmod(i, len(self.lines))
        where = f"{self.path}, line {self.lines[row]}, column {self.columns[column] + 1}"
        cell = f"{self.text[i].as_py()[:60]!r} " if quote else ""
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

    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The distinct cells, in order of appearance, and the index of each cell among them."""
        spellings = pc.unique(self.text)
        return spellings.to_pylist(), np.asarray(pc.index_in(self.text, spellings), np.int32)

    def names(self) -> tuple[list[str], np.ndarray]:
        """The same for names, whose spellings are merged, [rows, columns]."""
        if (empty := self.empty()).any():
            raise self.error(empty, "the name is missing; fill it in", quote=False)
        cells = self
        if len(self.columns) > 1:
            by_row = np.arange(len(self.text)).reshape(len(self.columns), -1).T.ravel()
            cells = replace(self, text=self.text.take(by_row))
        spellings, spelling_of = cells.distinct()
        names, index = merge_spellings(spellings, self.path)
        return names, index[spelling_of].reshape(-1, len(self.columns))


def matches(text: pa.Array | pa.ChunkedArray, pattern: str) -> np.ndarray:
    return np.array(pc.match_substring_regex(text, pattern))


def stack(groups: Sequence[Cells]) -> Cells:
    """Columns of the same rows, as one group."""
    text = pa.chunked_array([c for group in groups for c in group.text.chunks], pa.string())
    stored = [group.stored for group in groups if group.stored is not None]
    columns = [i for group in groups for i in group.columns]
    return replace(
        groups[0], columns=columns, text=text, stored=np.concatenate(stored) if stored else None
    )


def join(columns: Sequence[Cells]) -> Cells:
    """One column, with the cells of each row side by side."""
    if len(columns) == 1:
        return columns[0]
    text = pc.binary_join_element_wise(*(column.text for column in columns), pa.scalar(" "))
    return replace(columns[0], text=text)
