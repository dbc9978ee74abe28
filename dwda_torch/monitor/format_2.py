"""Bring a checkpoint of format 2 up to date. It has no grades, nor says how it resumes."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..files import atomic_write
from ..files.output import csv_bytes
from ..sensors.trace import FAIL, PASS
from .cleaning import NO_RANGE, flagged, within_range
from .replay import Replay
from .tables import EVENT_COLUMNS, MARK

_TABLES = {
    "out": "estimates",
    "trust_out": "trust",
    "cleaned_out": "cleaned",
    "events_out": "events",
}


def how_it_resumes(state: dict[str, Any]) -> str:
    return "tail" if "live" in state else "reread"


def add_grades(state: dict[str, Any], replay: Replay) -> None:
    """Add what `replay` needs to load the state. A distrusted reading failed; none was suspect."""
    values, expected, estimates, trust = (part.numpy() for part in state["history"]["values"])
    grades = np.where(trust < 0.5, FAIL, PASS)[:, replay.slots[0]]
    flags = flagged(values, grades, replay.judged & ~np.isnan(expected))
    expected, state["range"] = within_range(expected, values, flags, NO_RANGE)
    parts = values, expected, estimates, trust, flags
    state["history"]["values"] = [torch.from_numpy(part) for part in parts]
    counts = state["summary"]["counts"]
    counts = torch.cat([counts, torch.zeros_like(counts[:1])])
    state["summary"] |= {"counts": counts, "changes": [], "earlier changes": 0}


def upgrade_tables(state: dict[str, Any], paths: dict[str, str]) -> None:
    """Rename a followed log's tables in their state, and add the grades to the events."""
    ends = state["ends"] = {_TABLES[flag]: end for flag, end in state["ends"].items()}
    if "events" not in ends or "events" not in paths or not Path(paths["events"]).exists():
        return
    path, (size, mark) = paths["events"], ends["events"]
    old = Path(path).read_bytes()[:size]
    if not old.endswith(bytes.fromhex(mark)):
        return  # It is not the run's own file, as `Tables` will say.
    separator = "\t" if path.lower().endswith(".tsv") else ","
    # Lines are kept as they are. One may hold only a part of a row, if a name has a line break.
    lines = list(io.StringIO(old.decode(), newline=""))
    rows = csv.reader(lines, delimiter=separator)
    next(rows)
    for row in rows:
        grade = "suspect" if row[3] == "differs" else "fail"
        lines[rows.line_num - 1] = f"{lines[rows.line_num - 1][:-1]}{separator}{grade}\n"
    header = csv_bytes(path, EVENT_COLUMNS, [[] for _ in EVENT_COLUMNS])
    new = header + "".join(lines[1:]).encode()
    with atomic_write(path) as temporary:
        temporary.write_bytes(new)
    ends["events"] = len(new), new[-MARK:].hex()
