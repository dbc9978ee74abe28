"""Text cells that remember their file, line and column."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .names import merge_spellings
from .source import FilePath, LineError


@dataclass(frozen=True)
class Cells:
    """Some columns of a table, one after the other."""

    path: FilePath
    lines: np.ndarray
    columns: Sequence[int]
    text: pa.ChunkedArray

    def where(self, i: int | np.integer) -> str:
        column, row = divmod(int(i), len(self.lines))
        return f"{self.path}, line {self.lines[row]}, column {self.columns[column] + 1}"

    def first(self, marked: np.ndarray) -> int:
        """The marked cell that comes first in the file."""
        by_row = marked.reshape(len(self.columns), -1).T
        row, column = divmod(int(by_row.argmax()), len(self.columns))
        return column * len(self.lines) + row

    def error(self, i: int | np.integer, problem: str, quote: bool = True) -> LineError:
        cell = f"{self.text[int(i)].as_py()[:60]!r} " if quote else ""
        return LineError(f"{self.where(i)}: {cell}{problem}", self.lines[int(i) % len(self.lines)])

    def empty(self) -> np.ndarray:
        return np.asarray(pc.equal(self.text, ""))

    def keep(self, rows: np.ndarray) -> "Cells":
        if rows.all():
            return self
        text = pc.filter(self.text, np.tile(rows, len(self.columns)))
        return replace(self, lines=self.lines[rows], text=text)

    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The distinct cells, in order of appearance, and the index of each cell among them."""
        spellings = pc.unique(self.text)
        return spellings.to_pylist(), np.asarray(pc.index_in(self.text, spellings), np.int32)

    def names(self) -> tuple[list[str], np.ndarray]:
        """The same for names, whose spellings are merged, [rows, columns]."""
        if (empty := self.empty()).any():
            raise self.error(self.first(empty), "the name is missing; fill it in", quote=False)
        cells = self
        if len(self.columns) > 1:
            by_row = np.arange(len(self.text)).reshape(len(self.columns), -1).T.ravel()
            cells = replace(self, text=self.text.take(by_row))
        spellings, spelling_of = cells.distinct()
        names, index = merge_spellings(spellings, self.path)
        return names, index[spelling_of].reshape(-1, len(self.columns))


def stack(groups: Sequence[Cells]) -> Cells:
    """Columns of the same rows, as one group."""
    text = pa.chunked_array([c for group in groups for c in group.text.chunks], pa.string())
    return replace(groups[0], columns=[i for group in groups for i in group.columns], text=text)


def join(columns: Sequence[Cells]) -> Cells:
    """One column, with the cells of each row side by side."""
    if len(columns) == 1:
        return columns[0]
    text = pc.binary_join_element_wise(*(column.text for column in columns), pa.scalar(" "))
    return replace(columns[0], text=text)
