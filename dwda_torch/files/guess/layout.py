"""From a table and the user's flags to its layout."""

import re
import shlex
import warnings
from collections.abc import Sequence

from ..cells import Cells
from ..layout import Layout, pick_rows
from ..names import key, listing, matching
from ..numbers import MISSING, is_number
from ..options import Options, as_list
from ..table import NoRows, Table
from ..units import unit_name
from .clock import find_time
from .columns import LABELS, Column, left_out
from .header import find_column, find_readings_header, split_flag
from .sensors import Rows, check_labels, find_sensor, likely_values
from .words import is_stamp, role


def find_layout(table: Table, options: Options, only_file: bool) -> tuple[Layout, dict[int, Cells]]:
    """The layout, and the cells that were read to find it, which include all that it needs."""
    units_line, units_row = find_readings_header(table, options)
    units = dict(enumerate(map(unit_name, units_row)))
    time = find_time(table, options)
    path, headings = table.path, table.header or [""] * table.width
    who = [find_column(table, name, "--sensor") for name in split_flag(table, options.sensor)]
    what = [find_column(table, name, "--value") for name in as_list(options.value)]
    taken = [*time, *who, *what]
    if len(set(taken)) < len(taken):
        raise ValueError(f"{path}: --time, --sensor and --value must be different columns")
    where: dict[int, list[str]] = {}
    for name, pattern in options.conditions():
        where.setdefault(find_column(table, name, "--where"), []).append(pattern)
    rest = [
        i
        for i in range(table.width)
        if i not in taken and (not what or _may_label(table, i, [*time, *who]))
    ]
    cells = _pick(table, table.read([*taken, *rest, *where]), where)

    def describe(cells: dict[int, Cells]) -> dict[int, Column]:
        used = [*who, *what, *rest]
        return {i: Column(cells[i], headings[i], units.get(i, ""), options.marks()) for i in used}

    def rows_of(cells: dict[int, Cells]) -> Rows:
        names = [headings[i] for i in time]
        plain = all(name and "," not in name and not name.isdecimal() for name in names)
        flag = ",".join(names if plain else [str(i + 1) for i in time]) or "index"
        return Rows(path, flag, [cells[i] for i in time], options, only_file)

    columns = describe(cells)
    dropped = left_out([columns[i] for i in rest], min(time, default=0))
    kept = [i for i in rest if i not in dropped]
    wanted = split_flag(table, options.columns)
    picked = [] if what else _pick_columns(table, wanted, rest, kept, only_file)
    values = what or picked or kept
    labels = [i for i in rest if i not in values and dropped.get(i) not in ("time", "empty")]
    labels = [i for i in labels if dropped.get(i) != "counter" or columns[i].role == "id"]
    if not (who or what or picked):
        found = find_sensor(rows_of(cells), *([columns[i] for i in s] for s in (labels, values)))
        who = [found.index] if found else []
    if not (what or picked) and (who or any(columns[i].role == "quantity" for i in labels)):
        values = [c.index for c in likely_values([columns[i] for i in values])]
        labels += [i for i in kept if i not in values]
    _check_values(table, [columns[i] for i in values], who, bool(what or picked))
    if wanted and not picked and not what and not who:
        raise _no_such_column(table, wanted[0])
    if wanted and not picked:  # the sensors of a long table are in its rows
        if len(who) != 1 or who[0] in where:
            raise ValueError(f"{path}: --columns has no sensors to pick from here; drop it")
        where[who[0]] = wanted
        columns = describe(cells := _pick(table, cells, {who[0]: wanted}, "--columns"))
    others = [columns[i] for i in labels if i not in who]
    check_labels(rows_of(cells), others, [columns[i] for i in who], [columns[i] for i in values])

    wide, index = not who and not what, table.row_index
    time_header = " ".join(headings[i] for i in time) if time else index.name if index else ""
    watched = [c for c in others if c.role in ("id", "place", "quantity") and not c.varies]
    unused = [i for i in rest if i not in (*values, *who, *where) and headings[i]]
    layout = Layout(
        time_header=time_header.strip() if table.header and (time or time_header) else "time",
        time=time,
        sensor=who,
        values=values,
        names=[headings[i] for i in values] if wide else [""],
        units=[columns[i].unit for i in values],
        separator=table.separator,
        decimal=options.decimal,
        row_index=None if time else index,
        units_line=units_line,
        units_in_cells=any(columns[i].has_units for i in values),
        where=where,
        left_out={} if what or picked else {headings[i]: dropped.get(i, "other") for i in unused},
        constant={c.index: c.sample[0] for c in watched if c.sample and not who},
    )
    return layout, cells


def _may_label(table: Table, column: int, keys: list[int]) -> bool:
    """Whether a column that no flag names is worth reading, as it may tell rows apart."""
    sample = table.sample(column)
    if table.header and role(table.header[column]) in (*LABELS, "setting"):
        return True
    if any(map(is_stamp, sample)):
        return False
    if not all(map(is_number, sample)):
        return True
    slots = {tuple(row[i] for i in keys if i < len(row)) for row in table.body}
    few = 0 < len(set(sample)) < len(sample)
    return few and (len(slots) < len(table.body) or all(map(str.isdecimal, sample)))


def _pick(
    table: Table, cells: dict[int, Cells], where: dict[int, list[str]], flag: str = "--where"
) -> dict[int, Cells]:
    for column, patterns in where.items():
        values = cells[column].distinct()[0]
        if not any(matching(pattern, values) for pattern in patterns):
            raise NoRows(
                f"{table.path}: {flag} finds no {patterns[0]!r} in column {column + 1}; give one "
                f"of {listing(values)}"
            )
    picked = pick_rows(cells, where)
    if not len(next(iter(picked.values())).lines):
        raise NoRows(f"{table.path}: no row meets every --where; drop one")
    return picked


def _pick_columns(
    table: Table, wanted: list[str], free: list[int], sensors: list[int], strict: bool
) -> list[int]:
    """The columns of ``--columns``. A pattern passes over those that are no sensors."""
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
    if picked and absent and strict:
        raise _no_such_column(table, absent[0])
    if taken := sorted(set(picked) - set(free)):
        raise ValueError(
            f"{table.path}: --columns names column {taken[0] + 1}, which holds the time or the "
            "sensors' names; leave it out"
        )
    return list(dict.fromkeys(picked))


def _no_such_column(table: Table, item: str) -> ValueError:
    names = f", a pattern, or one of {listing(table.header)}" if table.header else ""
    return ValueError(
        f"{table.path}: --columns {item!r} names no column of readings; give a number from 1 to "
        f"{table.width}{names}"
    )


def _check_values(table: Table, values: Sequence[Column], who: list[int], chosen: bool) -> None:
    path = table.path
    if not values:
        raise ValueError(
            f"{path}: no column of readings; separate the columns with commas, or name one with "
            "--value"
        )
    if who and len(values) > 1:
        raise ValueError(
            f"{path}: any of {listing([c.flag for c in values], 6)} may hold the readings; pass "
            f"--value {shlex.quote(values[0].flag)} or another"
        )
    if who or (len(values) == 1 and (chosen or not table.header)):
        return
    if not table.header:
        raise ValueError(
            f"{path}, line {table.start}: no header names the sensors; add one, or if each row is "
            "one reading, pass --time, --sensor and --value"
        )
    seen: dict[str, int] = {}
    for c in values:
        where = f"{path}, column {c.index + 1}"
        if not c.heading:
            raise ValueError(f"{where}: readings without a heading; name the sensor")
        if (first := seen.setdefault(c.heading, c.index)) != c.index:
            raise ValueError(f"{where}: {c.heading!r} also heads column {first + 1}; rename one")
    if all(key(name) in MISSING or re.match(r"-?\d+\.\d", name) for name in seen):
        warnings.warn(
            f"{path}: took {listing(list(seen), 3)} for the sensors' names; add a header if they "
            "are readings",
            stacklevel=2,
        )
