"""From the user's files, archives and DataFrames to the readings of each table in them."""

import os
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ..tables.archives import STDIN, binary_format, plain_name, unpack
from ..tables.messages import LineError, line_error, warn
from ..tables.names import quoted
from ..tables.source import FilePath, check_size, drop_half_line
from ..tables.table import NoRows, Table
from .layout import find_layout
from .options import Options
from .raw import RawReadings, read_raw, read_times

Input: TypeAlias = FilePath | pd.DataFrame
Contents: TypeAlias = bytearray | pd.DataFrame

# A table is read again for each kind of bad line. This bounds the readings, and the lines that may
# be skipped when they outnumber the good ones.
_MOST_FAULTS = 100


def read_files(given: Sequence[Input], options: Options, whole_lines: bool) -> list[RawReadings]:
    if not given:
        raise ValueError("no file of readings was given; name at least one")
    sources = {id(s) if isinstance(s, pd.DataFrame) else os.path.realpath(s): s for s in given}
    paths = [s for s in sources.values() if not isinstance(s, pd.DataFrame) and s != STDIN]
    check_size(quoted([str(path) for path in paths], 3), sum(map(os.path.getsize, paths)))
    files, passed_over = [], []
    for name, data, only_file in _contents(list(sources.values()), options, whole_lines):
        read = partial(_read_table, name, data, options, only_file)
        try:
            raw, errors = past_bad_lines(read) if options.skip_bad_lines else (read(()), [])
        except NoRows as error:
            if options.where is None and options.columns is None:
                raise
            passed_over.append(error)  # another file may hold the rows that were asked for
            continue
        files.append(raw)
        if count := len({line for error in errors for line in error.lines}):
            first = min(errors, key=lambda error: error.line)
            lines = f"{count:,} bad lines, from" if count > 1 else "1 bad line,"
            warn(f"skipped {lines} {first}")
    if not files:
        raise passed_over[0]
    return files


def past_bad_lines(
    read: Callable[[Collection[int]], RawReadings],
) -> tuple[RawReadings, list[LineError]]:
    """Call ``read`` with more lines to skip until it succeeds. Only that call's warnings show."""
    errors: list[LineError] = []
    while True:
        skip = {line for error in errors for line in error.lines}
        try:
            with warnings.catch_warnings(record=True) as doubts:
                warnings.simplefilter("always")
                raw = read(skip)
            break
        except LineError as error:
            errors.append(error)
            if len(errors) > _MOST_FAULTS or skip.issuperset(error.lines):
                raise errors[0] from None
        except NoRows:
            if len(skip) > 1:  # so the fault is not that of a line
                raise ValueError(str(errors[0])) from None
            raise
    if len(skip) > max(len(raw.values), _MOST_FAULTS):
        raise ValueError(str(max(errors, key=lambda error: len(error.lines))))
    for doubt in doubts:
        warn(doubt.message, doubt.category)
    return raw, errors


def _read_table(
    name: FilePath, data: Contents, options: Options, only_file: bool, skip: Collection[int]
) -> RawReadings:
    table = Table(name, data, options.encoding, options.sheet, skip)
    layout, cells = find_layout(table, options, only_file)
    short = table.short_lines(max(layout.columns()))
    # One short row was cut off. Several are the logger's way to write gaps.
    if len(short) == 1 and options.skip_bad_lines:
        raise line_error(name, short, "the row ends early; give it every cell")
    if len(short):
        warn(
            f"{name}, line {short[0]}: the row ends early ({len(short)} in all); its last cells "
            "count as empty, so check that none was left out further left"
            + (", or pass --skip-bad-lines if it was cut off" if len(short) == 1 else "")
        )
    raw = read_raw(cells, layout, options.marks())
    if options.skip_bad_lines and len(raw.values):
        try:
            read_times([raw], options)
        except ValueError as error:
            if isinstance(error, LineError):  # other doubts may be settled by another file
                raise
    return raw


def _contents(
    sources: list[Input], options: Options, whole_lines: bool
) -> Iterator[tuple[FilePath, Contents, bool]]:
    """The name and contents of each table, and whether it is sure to be the only one."""
    alone = len(sources) == 1
    for number, source in enumerate(sources, 1):
        if isinstance(source, pd.DataFrame):
            yield "DataFrame" if alone else f"DataFrame {number}", source, alone
            continue
        for name, data in unpack(source):
            member = name not in (source, "stdin")
            # Nothing is added to a packed file half a line at a time.
            plain = not member and plain_name(name).name == Path(name).name
            if whole_lines and plain and not binary_format(data):
                drop_half_line(name, data, options.encoding)
            yield name, data, alone and not member


def name_after_files(files: list[RawReadings]) -> list[RawReadings]:
    """With a file for each sensor, a heading such as ``value`` does not tell them apart."""
    headings = {tuple(raw.names) for raw in files}
    shared = len(files) > 1 and len(headings) == 1 and len(files[0].names) == 1
    paths = [Path(raw.times.path).absolute() for raw in files]
    stems = [plain_name(path).stem for path in paths]
    if len(paths) > 1 and len(set(stems)) == 1:
        stems = [path.parent.name for path in paths]
    if shared and files[0].names != [""]:
        warn(
            f"every file has the one column {files[0].names[0]!r}, so each is taken for a sensor "
            f"named after it ({quoted(stems, 3)}); pass --value to confirm"
        )
    return [
        replace(raw, names=[stem]) if shared or raw.names == [""] else raw
        for raw, stem in zip(files, stems, strict=True)
    ]
