"""Links from edge lists, lists of neighbours and Matrix Market files."""

import io
import re

import numpy as np

from ..guess.links import find_link_columns, find_neighbours_start
from ..tables.cells import stack
from ..tables.messages import warn
from ..tables.names import merge_spellings
from ..tables.numbers import parse_numbers
from ..tables.source import FilePath
from ..tables.table import Table

# The nodes' names, the links [2, E], and the probability that each delivers.
Links = tuple[list[str], np.ndarray, np.ndarray | None]

MAX_NODES = 10_000_000


def read_edge_list(table: Table, delivery: bool, decimal: str | None) -> Links:
    ends, third = find_link_columns(table, delivery)
    if delivery and third is None:
        raise ValueError(f"{table.path}: no column of probabilities; add one, or drop --delivery")
    cells = table.read(ends if third is None else [*ends, third])
    rest = [] if third is None else [cells[third]]
    names, nodes = stack([cells[i] for i in ends]).names()
    edges = nodes.astype(np.int64).T
    if not delivery:
        sample = rest[0].text[:1000].to_pylist() if rest else []
        if any(re.fullmatch(r"0?[.,]\d+", cell) for cell in sample):
            warn(
                f"{table.path}: column {rest[0].columns[0] + 1} is ignored, and every row is a "
                "link; pass --delivery if it is the probability that a message arrives"
            )
        return names, edges, None
    chances = parse_numbers(rest[0], table.separator, decimal).values[:, 0]
    if (wrong := (chances < 0) | (chances > 1)).any():
        raise rest[0].error(wrong, "is not a probability; give a number from 0 to 1")
    if (unknown := np.isnan(chances)).any():
        problem = f"no probability, so the link is left out ({unknown.sum()} in all)"
        warn(rest[0].error(unknown, problem, quote=False))
    return names, edges[:, ~unknown], chances[~unknown]


def read_neighbours(table: Table) -> Links:
    """Rows of a node and those it sends to: ``a b c``, ``a: b, c`` or ``a,"b, c"``."""
    find_neighbours_start(table)
    table.width = 2**30  # rows have any length
    spellings: dict[str, int] = {}
    pairs, between = [], r"[,;\xa0]" if table.separator == " " else "[,;]"
    for (_, cells, _), starts, ends in table.rows():
        text = cells.to_pylist()
        for start, end in zip(starts, ends, strict=True):
            first, *others = text[start:end]
            row = [*re.split(r":(?:\s|$)|->", first, maxsplit=1), *others]
            names = (name.strip(" :[]'") for cell in row for name in re.split(between, cell))
            nodes = [spellings.setdefault(n, len(spellings)) for n in names if n not in ("", "->")]
            pairs += [(nodes[0], node) for node in nodes[1:]]
    merged, index = merge_spellings(list(spellings), table.path)
    return merged, index[np.array(pairs, int).reshape(-1, 2).T].astype(np.int64), None


def read_matrix_market(path: FilePath, data: bytearray, delivery: bool) -> Links:
    """The entry in row i and column j, unless it is zero, is a link from node i to node j."""
    import scipy.io  # slow to import, and readings do not need it

    text = re.sub(rb"(?m)^\s*\n", b"", bytes(data).lstrip() + b"\n")
    try:
        rows, columns, entries, *_ = scipy.io.mminfo(io.BytesIO(text))
        if not rows == columns <= MAX_NODES:
            raise ValueError(f"{rows:,} by {columns:,} is not square, or above {MAX_NODES:,} nodes")
        if entries > 2 * len(text):  # scipy would reserve the memory first
            raise ValueError(f"it is too short for its {entries:,} entries")
        matrix = scipy.sparse.coo_array(scipy.io.mmread(io.BytesIO(text)))
    except (ValueError, OverflowError) as error:
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise ValueError(f"{path}: not a Matrix Market graph ({cause}); export it again") from None
    matrix.eliminate_zeros()
    weights = matrix.data
    chances = np.isrealobj(weights) and bool(((weights > 0) & (weights <= 1)).all())
    if delivery and not chances:
        raise ValueError(f"{path}: not every entry is a probability from 0 to 1; drop --delivery")
    if not delivery and chances and (weights < 1).any():
        warn(
            f"{path}: every entry is a link, whatever its value; pass --delivery if that is the "
            "probability that a message arrives"
        )
    edges = np.array([matrix.row, matrix.col], np.int64)
    names = [str(node + 1) for node in range(rows)]
    return names, edges, weights.astype(float) if delivery else None
