"""From the user's files, archives and DataFrames to the readings of each table in them."""

import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ..tables.archives import STDIN, plain_name, unpack
from ..tables.names import quoted
from ..tables.source import FilePath, check_size
from ..tables.table import NoRows, Table
from .layout import find_layout
from .options import Options
from .parts import Part, read_part

Input: TypeAlias = FilePath | pd.DataFrame


def read_parts(given: Sequence[Input], options: Options, whole_lines: bool) -> list[Part]:
    if not given:
        raise ValueError("no file of readings was given; name at least one")
    sources = {id(s) if isinstance(s, pd.DataFrame) else os.path.realpath(s): s for s in given}
    files = [s for s in sources.values() if not isinstance(s, pd.DataFrame) and s != STDIN]
    check_size(quoted([str(path) for path in files], 3), sum(map(os.path.getsize, files)))
    parts, passed_over = [], []
    for table, only_file in _tables(list(sources.values()), options, whole_lines):
        try:
            layout, cells = find_layout(table, options, only_file)
        except NoRows as error:
            if options.where is None and options.columns is None:
                raise
            passed_over.append(error)  # another file may hold the rows that were asked for
            continue
        table.warn_of_short_lines(max(layout.columns()))
        parts.append(read_part(cells, layout, options.marks()))
    if not parts:
        raise passed_over[0]
    return parts


def _tables(
    sources: list[Input], options: Options, whole_lines: bool
) -> Iterator[tuple[Table, bool]]:
    """Each table, and whether it is sure to be the only one."""
    alone = len(sources) == 1
    for number, source in enumerate(sources, 1):
        if isinstance(source, pd.DataFrame):
            yield Table("DataFrame" if alone else f"DataFrame {number}", source), alone
            continue
        for name, data in unpack(source):
            member = name not in (source, "stdin")
            # Nothing is added to a packed file half a line at a time.
            growing = whole_lines and not member and plain_name(name).name == Path(name).name
            yield Table(name, data, options.encoding, options.sheet, growing), alone and not member


def name_after_files(parts: list[Part]) -> list[Part]:
    """With a file for each sensor, a heading such as ``value`` does not tell them apart."""
    headings = {tuple(part.names) for part in parts}
    shared = len(parts) > 1 and len(headings) == 1 and len(parts[0].names) == 1
    paths = [Path(part.times.path).absolute() for part in parts]
    stems = [plain_name(path).stem for path in paths]
    if len(paths) > 1 and len(set(stems)) == 1:
        stems = [path.parent.name for path in paths]
    if shared and parts[0].names != [""]:
        warnings.warn(
            f"every file has the one column {parts[0].names[0]!r}, so each is taken for a sensor "
            f"named after it ({quoted(stems, 3)}); pass --value to confirm",
            stacklevel=3,
        )
    return [
        replace(part, names=[stem]) if shared or part.names == [""] else part
        for part, stem in zip(parts, stems, strict=True)
    ]
