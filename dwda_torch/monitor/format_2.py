"""Bring a checkpoint of format 2 up to date. It has no grades."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..files import atomic_write
from ..sensors.events import Event
from ..sensors.trace import FAIL, PASS
from .cleaning import NO_RANGE, flagged, within_range
from .history import DatedEvent
from .output_tables import EVENT_COLUMNS, MARK
from .replay import Replay


def add_grades(state: dict[str, Any], replay: Replay) -> None:
    """Add what `replay` needs to load the state. A distrusted reading failed; none was suspect."""
    history, summary = state["history"], state["summary"]
    values, expected, estimates, trust = (part.numpy() for part in history["values"])
    grades = np.where(trust < 0.5, FAIL, PASS)[:, replay.slots[0]]
    flags = flagged(values, grades, replay.judged & ~np.isnan(expected))
    expected, state["range"] = within_range(expected, values, flags, NO_RANGE)
    history["values"] = list(map(torch.from_numpy, (values, expected, estimates, trust, flags)))
    history["events"] = [_graded(fields) for fields in history["reports"]]
    summary["groups"] = [(_graded(worst), *rest) for worst, *rest in summary["groups"]]
    summary["counts"] = torch.cat([summary["counts"], torch.zeros_like(summary["counts"])])


def _graded(fields: tuple[Any, ...]) -> DatedEvent:
    return DatedEvent.of(Event(*fields[:5]), *fields[5:])


def upgrade_tables(state: dict[str, Any], paths: dict[str, str]) -> None:
    """Rename a followed log's tables in their state, and add the grades to the events."""
    names = {flag: flag.removesuffix("_out") for flag in state["ends"]} | {"out": "estimates"}
    ends = state["ends"] = {names[flag]: end for flag, end in state["ends"].items()}
    state["events"] = state["reports"]
    if "events" not in ends or "events" not in paths or not Path(paths["events"]).exists():
        return
    path, (size, mark) = paths["events"], ends["events"]
    old = Path(path).read_bytes()[:size]
    if not old.endswith(bytes.fromhex(mark)):
        return  # It is not the run's own file, as `OutputTables` will say.
    separator = "\t" if path.lower().endswith(".tsv") else ","
    # Lines are kept as they are. One may hold only a part of a row, if a name has a line break.
    lines = list(io.StringIO(old.decode(), newline=""))
    rows = csv.reader(lines, delimiter=separator)
    next(rows)
    for row in rows:
        grade = "suspect" if row[3] == "differs" else "fail"
        lines[rows.line_num - 1] = f"{lines[rows.line_num - 1][:-1]}{separator}{grade}\n"
    header = f"{separator.join(EVENT_COLUMNS)}\n"
    new = "".join([header, *lines[1:]]).encode()
    with atomic_write(path) as temporary:
        temporary.write_bytes(new)
    ends["events"] = len(new), new[-MARK:].hex()
