"""Which row is the header, which gives the units, and where the data begin."""

import re
from collections.abc import Callable, Iterable
from itertools import takewhile

from ..tables.cells import Row
from ..tables.names import key
from ..tables.table import NoRows, Table
from .options import Options, as_list, asks_for_index, split_flag
from .words import TIME_HEADINGS, is_stamp, is_time, is_units_row, names_time


def find_readings_header(table: Table, options: Options) -> Row:
    """Begin the table at its data. Return the row of units, which is empty if there is none."""
    if table.keyed:
        return 0, []
    times = split_flag(table, options.time)
    flags = [*times, *split_flag(table, options.sensor), *as_list(options.value)]
    names = {key(flag) for flag in flags if not flag.isdecimal()}
    telling = [int(f) - 1 for f in ((times or ["1"])[0], str(options.value)) if f.isdecimal()]

    def is_data(cells: list[str]) -> bool:
        if not times and any(key(cell) in TIME_HEADINGS for cell in cells):
            return False
        if not times and any(map(is_stamp, cells[1:])) and cells[2:]:
            return True
        return any(is_time(cells[i]) for i in telling if 0 <= i < len(cells))

    ending = takewhile(lambda row: _is_annotation(row[1]), reversed(table.head))
    first = next((row for row in table.head if names_time(row[1])), None)
    if first and first in ending and not any(is_stamp(cells[0]) for _, cells in table.head):
        raise NoRows(f"{table.path}: a header but no rows; check that the file is complete")

    def naming(rows: Iterable[Row]) -> Row | None:
        return next((row for row in rows if names and names <= set(map(key, row[1]))), None)

    width = max(len(cells) for _, cells in table.head)
    comments = (row for row in table.comments if row[0] < table.start and len(row[1]) == width)
    # Nothing tells ids from readings, but a wide table has a header.
    wide = asks_for_index(table, times) and options.value is None
    widest = max(table.head, key=lambda row: len(row[1])) if wide else None
    found = naming(table.head) or _header_with_time(table) or naming(comments) or widest
    line, header = found or find_header(table, is_data)
    if not header:
        return 0, []
    below = next((i for i, row in enumerate(table.head) if row[0] > line), len(table.head))
    notes = list(takewhile(lambda row: _is_annotation(row[1]), table.head[below:]))
    if below + len(notes) == len(table.head) and not any(is_units_row(row) for _, row in notes):
        notes = []  # the error is then about a cell of the second row
    table.begin(below + len(notes), header)
    notes += [row for row in table.comments if line < row[0] < table.start]
    fitting = (row for row in notes if is_units_row(row[1]) and len(row[1]) <= table.width)
    return next(fitting, (0, []))


def find_header(table: Table, is_data: Callable[[list[str]], bool]) -> Row:
    """Take the widest row above the first row of data for the header, and skip any title."""
    above = list(takewhile(lambda row: not is_data(row[1]), table.head))
    if len(above) == len(table.head):
        above = above[:1]
    width = max((len(cells) for _, cells in table.head[len(above) :]), default=0)
    if above:
        row = 0
        for i, (line, cells) in enumerate(above[1:], 1):
            # An equal wins only as words after a blank line: not units, and not a bad row.
            fresh = _has_words(cells) and line > above[i - 1][0] + 1
            # A line about the station may be longer than the header.
            fits = len(above[row][1]) > len(cells) == len(set(cells) - {""}) == width
            fits = fits and _has_words(cells) and not is_units_row(cells)
            if fits or len(cells) + fresh > len(above[row][1]):
                row = i
        if table.separator == " " and len(above[row][1]) > len(above[-1][1]) >= width:
            row = len(above) - 1  # a title has as many cells as words
        if len(above[row][1]) > 1:
            table.begin(row + 1, above[row][1])
            return above[row]
    comments = dict(table.comments)
    line = table.head[min(len(above), len(table.head) - 1)][0] - 1
    if len(comments.get(line - 1, [])) == width and is_units_row(comments.get(line, [])):
        line -= 1
    header = comments.get(line, [])
    header = header if len(header) == width and header and not is_data(header) else []
    table.begin(len(above), header)
    return line, header


def _header_with_time(table: Table) -> Row | None:
    """The row, perhaps a comment, that heads a time and is as wide as the data below it."""
    comments, spaced = dict(table.comments), table.separator == " "
    found: Row | None = None
    for line, cells in sorted([*table.head, *table.comments]):
        if names_time(cells):
            if not (found and is_units_row(cells) and line == found[0] + 1):
                found = (line, cells) if _heads(table, line, cells, spaced) else found
        elif found and line not in comments and len(cells) > 1:
            if not _is_annotation(cells):
                break
            plain = _has_words(cells) and not is_units_row(cells)
            apart = spaced or found[0] in comments or line - 1 not in dict(table.head)
            if plain and apart and len(cells) >= len(found[1]) - spaced:
                found = None  # that was a title which happens to speak of time
    return found


def _heads(table: Table, line: int, header: list[str], spaced: bool) -> bool:
    data = [row for row in table.head if not (_is_annotation(row[1]) or names_time(row[1]))]
    below = [cells for number, cells in data if number > line]
    if not below:
        return False
    widths = sorted(map(len, below))
    width = widths[len(widths) // 2]

    def shape(cells: list[str]) -> list[tuple[bool, bool]]:
        return [(is_time(cell), is_stamp(cell)) for cell in cells]

    if any(shape(cells) == shape(below[0]) for number, cells in data if number < line):
        return False
    # One heading may stand over a date and a time of day.
    return widths[-1] - 1 <= len(header) <= widths[-1] if spaced else len(header) >= width


def _is_annotation(cells: list[str]) -> bool:
    """Whether a row holds neither a time nor a reading, like one of units or of statistics."""
    return not any(is_time(cell) or re.search(r"\d[.,:]\d", cell) for cell in cells)


def _has_words(cells: list[str]) -> bool:
    return any(re.match(r"(?i)(?!(n/?an?|null)$)[^\W\d]", cell) for cell in cells[1:])
