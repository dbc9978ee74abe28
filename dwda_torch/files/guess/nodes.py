"""Which columns of a table of nodes hold the names and the coordinates."""

import re

from ..tables.names import key
from ..tables.numbers import is_number
from ..tables.table import Table
from .header import find_header
from .words import role, words

_NAME_HEADINGS = ("sensor", "name", "id", "column", "reading", "mote", "node")
_LATITUDE = r"lat|latitude?|latitudine|(geo)?breite(ngrad)?"
_LONGITUDE = r"lo?ng?|longitude?|longitudine|(geo)?l(ä|ae)nge(ngrad)?"


def find_node_columns(table: Table) -> tuple[int, list[int]]:
    """Settle the header. Return the column of names, and the other columns in use."""

    def is_data(cells: list[str]) -> bool:
        return (
            key(cells[0]) not in _NAME_HEADINGS
            and any(map(is_number, cells[1:]))
            and (bool(cells[0]) or not all(map(is_number, cells[1:])))
        )

    if table.keyed:
        table.begin(1, table.head[0][1])
    else:
        find_header(table, is_data)
    headings = [key(heading) for heading in table.header]
    used = table.used_columns()
    named = [headings.index(word) for word in _NAME_HEADINGS if word in headings]
    if find_degrees(table):
        named += [i for i, heading in enumerate(table.header) if role(heading) in ("id", "place")]
    name = next(iter(named), used[0])
    # Left of the names, a column without a heading is a row index.
    return name, [i for i in used if i > name or (i < name and headings[i])]


def find_degrees(table: Table) -> list[int]:
    """The columns of latitude and longitude, if the header has both."""

    def columns(pattern: str) -> list[int]:
        parts = enumerate(map(words, table.header))
        return [i for i, heading in parts if any(re.fullmatch(pattern, word) for word in heading)]

    found = columns(_LATITUDE)[:1] + columns(_LONGITUDE)[:1]
    return found if len(set(found)) == 2 else []
