"""Links from edge lists and lists of neighbours, and which columns hold them."""

import re
from collections import Counter

import numpy as np

from ..guess.words import role
from ..tables.cells import stack
from ..tables.messages import warn
from ..tables.names import key, merge_spellings, quoted
from ..tables.numbers import is_number, parse_numbers, to_number
from ..tables.table import HEAD, Table

# The nodes' names, the links [2, E], and the probability that each delivers.
Links = tuple[list[str], np.ndarray, np.ndarray | None]

_HEADINGS = (
    r"(sender|source|src|from|tx|start|origin|transmitter|u)([ _]?(node|id))?|node[ _]?[1a]",
    r"(receiver|target|dst|dest|destination|to|rx|end|v)([ _]?(node|id))?|node[ _]?[2b]",
    r"p|(delivery|prob).*",
)


def read_edge_list(table: Table, delivery: bool, decimal: str | None) -> Links:
    columns = _find_columns(table, delivery)
    if delivery and len(columns) < 3:
        raise ValueError(f"{table.path}: no column of probabilities; add one, or drop --delivery")
    cells = table.read(columns)
    names, nodes = stack([cells[i] for i in columns[:2]]).names()
    edges, third = nodes.T, cells[columns[-1]]
    if not delivery:
        sample = third.text[:1000].to_pylist() if len(columns) > 2 else []
        if any(re.fullmatch(r"0?[.,]\d+", cell) for cell in sample):
            warn(
                f"{table.path}: column {columns[2] + 1} is ignored, and every row is a link; pass "
                "--delivery if it is the probability that a message arrives"
            )
        return names, edges, None
    chances = parse_numbers(third, table.separator, decimal)[0][:, 0]
    if (wrong := (chances < 0) | (chances > 1)).any():
        raise third.error(wrong, "is not a probability; give a number from 0 to 1")
    if (unknown := np.isnan(chances)).any():
        problem = f"no probability, so the link is left out ({unknown.sum()} in all)"
        warn(third.error(unknown, problem, quote=False))
    return names, edges[:, ~unknown], chances[~unknown]


def read_neighbours(table: Table) -> Links:
    """Rows of a node and those it sends to: ``a b c``, ``a: b, c`` or ``a,"b, c"``."""
    senders = {cells[0] for _, cells in table.head}
    for row, (_, cells) in enumerate(table.head):
        if re.match(r"(?i)neighbou?r|adjacen", "".join(cells[1:2])) and cells[1] not in senders:
            table.begin(row + 1, cells)  # below a header such as "node neighbours"
            break
    table.width = 2**30  # rows have any length
    spellings: dict[str, int] = {}
    pairs, between = [], r"[,;\xa0]" if table.separator == " " else "[,;]"
    for block in table.blocks():
        for _, (first, *others) in block.rows():
            cells = [*re.split(r":(?:\s|$)|->", first, maxsplit=1), *others]
            names = (name.strip(" :[]'") for cell in cells for name in re.split(between, cell))
            nodes = [spellings.setdefault(n, len(spellings)) for n in names if n not in ("", "->")]
            pairs += [(nodes[0], node) for node in nodes[1:]]
    merged, index = merge_spellings(list(spellings), table.path)
    return merged, index[np.array(pairs, int).reshape(-1, 2).T], None


def _find_columns(table: Table, delivery: bool) -> list[int]:
    """Settle the header. Return the columns of the sender, the receiver and any probability."""
    rows = [cells for _, cells in table.head]
    uses = Counter(key(cell) for cells in rows for cell in cells)
    for row, cells in enumerate(rows):
        sender, receiver, third = (
            next((i for i, cell in enumerate(cells) if re.fullmatch(pattern, key(cell))), None)
            for pattern in _HEADINGS
        )
        if sender is None or receiver is None:
            continue
        ends = {key(cells[sender]), key(cells[receiver])}
        if all(other == cells or not ends & set(map(key, other)) for other in rows):
            table.begin(row + 1, cells)
            spare = [i for i, cell in enumerate(cells) if not _is_index(cell)]
            spare = [i for i in spare if i not in (sender, receiver)]
            return [sender, receiver, *(spare[:1] if third is None else [third])]

    used = _below_index_heading(table) or _below_titles(table, uses)
    if len(used) < 2:
        raise ValueError(f"{table.path}: one column only; write each link as 'sender receiver'")
    _check_edge_list(table, used, set(uses), delivery)
    return used[:3]


def _is_index(heading: str) -> bool:
    numbered = re.fullmatch(r"(edge|link)([ _]?(id|no|index))?", key(heading))
    return not heading or role(heading) == "counter" or bool(numbered)


def _below_index_heading(table: Table) -> list[int]:
    """The columns after the row index that pandas and R write, if there is one."""
    rows = [cells for _, cells in table.head]
    row = next((i for i, cells in enumerate(rows) if len(cells) > 1), 0)
    header, body = rows[row], rows[row + 1 :]
    index = [cells[0] for cells in body]
    if all(len(cells) == len(header) + 1 for cells in body) and not any(map(is_number, header)):
        # R gives the index no heading at all.
        header = ["", *header] if index == [str(i + 1) for i in range(len(body))] else header
    counts = 0 < len(set(index)) == len(index) and all(to_number(i).is_integer() for i in index)
    matrix = len(index) > 2 and header[1:] == index
    if not (counts and len(header) > 2 and _is_index(header[0])) or matrix:
        return []
    table.begin(row + 1, header)
    return table.used_columns()[1:]


def _shape(cells: list[str]) -> list[bool]:
    return [is_number(cell) for cell in cells if cell]


def _below_titles(table: Table, uses: Counter[str]) -> list[int]:
    """Unfamiliar words are a title or a header if they are no node and the rows below differ."""
    rows, row = [cells for _, cells in table.head], int(table.keyed)
    while not table.keyed and row + 1 < len(rows) and len(rows[-1]) > 1:
        cells = [cell for cell in rows[row] if cell]
        known = any(is_number(cell) or uses[key(cell)] > 1 for cell in cells[:2])
        if known or any(_shape(cells)[2:3]):
            break
        if _shape(cells) == _shape(rows[-1]):
            warn(
                f"{table.path}, line {table.head[row][0]}: read {quoted(cells[:2])} as a link; "
                "if it is a header, call the columns sender and receiver"
            )
            break
        row += 1
    table.begin(row)
    return table.used_columns()


def _check_edge_list(table: Table, used: list[int], cells: set[str], delivery: bool) -> None:
    """Refuse what is plainly a matrix or a list of neighbours, and warn of what may be."""
    body = [row[used[0] :] for row in table.body]
    nodes = {cell for row in body for cell in row[:2]}
    further = [cell for row in body for cell in row[2:] if cell]
    # Three rows of three numbers are more often links, unless they hold only 0 and 1.
    wide = len(used) > 3 or (len(used) == len(body) == 3 and cells == {"0", "1"})
    square = wide and len(body) in (len(used), len(used) - 1)
    named = any(cell in nodes and not is_number(cell) for cell in further)
    colons = all(re.search(r":(\s|$)", row[0]) or row[1:2] == [":"] for row in body if row)
    if (square and all(all(_shape(row)[1:]) for row in body)) or named or colons:
        raise ValueError(
            f"{table.path}: this looks like an adjacency matrix or list; write one link a row, "
            "under the header 'sender receiver', or pass --neighbours for a list of neighbours"
        )
    senders = [row[0] for row in body if row]
    listed = len(set(senders)) == len(senders) and further and all(map(str.isdecimal, further))
    ragged = len(set(map(len, body))) > 1
    # A weight may be the number of its own sender, but a neighbour is not.
    others = len(set(further)) > 1 and not any(row[0] in row[2:] for row in body if row)
    among = set(further) <= nodes or len(body) >= HEAD - 1
    if listed and not delivery and (ragged or (others and among)):
        warn(
            f"{table.path}: only the first two columns are read, as a link; if this is a list of "
            "neighbours (a node, then those that it sends to), pass --neighbours"
        )
