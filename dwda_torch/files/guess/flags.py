"""The columns that a flag names."""

import re

from ..tables.names import key, matching, quoted
from ..tables.table import Table
from .options import as_list


def split_flag(table: Table, given: object) -> list[str]:
    """The columns in a flag. Commas separate them, unless a heading has the commas."""
    rows = (*table.head, *table.comments) if "," in "".join(as_list(given)) else ()
    headings = {key(cell) for _, cells in rows for cell in cells if "," in cell}
    items = [[item] if key(item) in headings else item.split(",") for item in as_list(given)]
    return [name.strip() for names in items for name in names]


def asks_for_index(table: Table, flags: list[str]) -> bool:
    name = table.row_index.name if table.row_index else ""
    return [key(flag) for flag in flags] in (["index"], [key(name or "index")])


def find_column(table: Table, name: str, flag: str) -> int:
    if name.isdecimal() and 1 <= int(name) <= table.width:
        return int(name) - 1
    if len(found := matching(name, table.header)) == 1:
        return found[0]
    names = f", or one of {quoted(table.header)}" if table.header else ""
    raise ValueError(
        f"{table.path}: {flag} {name!r} does not name exactly one column; give a number from 1 to "
        f"{table.width}{names}"
    )


def pick_columns(
    table: Table, wanted: list[str], free: list[int], sensors: list[int]
) -> tuple[list[int], list[str]]:
    """The columns of ``--columns``, and its items that name none. Patterns fit only sensors."""
    picked, absent = [], []
    for item in wanted:
        found = [i for i, heading in enumerate(table.header) if key(heading) == key(item)]
        if not found and (span := re.fullmatch(r"(\d{1,6})(?:-(\d{1,6}))?", item)):
            first, last = int(span[1]), int(span[2] or span[1])
            found = list(range(first - 1, last)) if 1 <= first <= last <= table.width else []
        elif len(found) != 1:
            found = [i for i in matching(item, table.header) if i in sensors]
        picked += found
        absent += [] if found else [item]
    if taken := sorted(set(picked) - set(free)):
        raise ValueError(
            f"{table.path}: --columns names column {taken[0] + 1}, which holds the time or the "
            "sensors' names; leave it out"
        )
    return list(dict.fromkeys(picked)), absent


def no_such_column(table: Table, item: str) -> ValueError:
    names = f", a pattern, or one of {quoted(table.header)}" if table.header else ""
    return ValueError(
        f"{table.path}: --columns {item!r} names no column of readings; give a number from 1 to "
        f"{table.width}{names}"
    )
