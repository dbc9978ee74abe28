"""A table with a name and some numbers in each row, and which of its columns are which."""

import re

import numpy as np

from ..guess.header import find_header
from ..guess.words import role, words
from ..tables.archives import unpack_one
from ..tables.cells import Cells, stack
from ..tables.names import key
from ..tables.numbers import is_number, parse_numbers
from ..tables.source import FilePath
from ..tables.table import Table

_NAME_HEADINGS = ("sensor", "name", "id", "column", "reading", "mote", "node")
_LATITUDE = r"lat|latitude?|latitudine|(geo)?breite(ngrad)?"
_LONGITUDE = r"lo?ng?|longitude?|longitudine|(geo)?l(ä|ae)nge(ngrad)?"


class NodeTable(Table):
    """A table whose header is settled.

    Attributes:
        name: The column of names.
        columns: The others in use.
        degrees: Those of latitude and longitude, if the header has both.
    """

    def __init__(self, path: FilePath, decimal: str | None, encoding: str | None) -> None:
        super().__init__(*unpack_one(path), encoding)
        if not self.keyed:
            find_header(self, _is_data)
        self.keys, self._decimal = [key(heading) for heading in self.headings], decimal
        degrees = self._headed(_LATITUDE)[:1] + self._headed(_LONGITUDE)[:1]
        self.degrees = degrees if len(set(degrees)) == 2 else []
        named = [self.keys.index(word) for word in _NAME_HEADINGS if word in self.keys]
        if self.degrees:
            named += [i for i, h in enumerate(self.header) if role(h) in ("id", "location")]
        used = self.used_columns()
        self.name = next(iter(named), used[0])
        # Left of the names, a column without a heading is a row index.
        self.columns = [i for i in used if i > self.name or (i < self.name and self.keys[i])]
        self._cells = self.read(range(self.width))

    def cells(self, *columns: int) -> Cells:
        return stack([self._cells[i] for i in columns])

    def names(self) -> list[str]:
        cells, seen = self.cells(self.name), {""}
        for i, name in enumerate(names := cells.text.to_pylist()):
            if name in seen:
                raise cells.error(i, "is empty or repeats a name; give each row its own")
            seen.add(name)
        return names

    def numbers(self, cells: Cells) -> np.ndarray:
        numbers, _ = parse_numbers(cells, self.separator, self._decimal)
        if (gaps := np.isnan(numbers)).any():
            raise cells.error(gaps.T.ravel(), "the number is missing; fill it in", quote=False)
        return np.ascontiguousarray(numbers)

    def _headed(self, pattern: str) -> list[int]:
        headings = enumerate(map(words, self.header))
        return [i for i, heading in headings if any(re.fullmatch(pattern, w) for w in heading)]


def _is_data(cells: list[str]) -> bool:
    numbers = [is_number(cell) for cell in cells[1:]]
    index_heading = not cells[0] and all(numbers)
    return key(cells[0]) not in _NAME_HEADINGS and any(numbers) and not index_heading
