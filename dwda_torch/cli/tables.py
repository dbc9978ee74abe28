"""The tables that `dwda estimate` writes: whole, or piece by piece while it follows a log."""

import argparse
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files import atomic_write, check_table
from ..files.output import csv_bytes, write_columns
from .common import table_paths
from .history import Report
from .replay import Replay

_EVENTS = "events_out"
# How many of its last bytes identify a table as the one that was being written.
_MARK = 200


class Tables:
    """Each is known by its flag: `out`, `trust_out`, `cleaned_out` or `events_out`."""

    def __init__(self, args: argparse.Namespace, replay: Replay, time_header: str) -> None:
        self.paths, self._replay = table_paths(args), replay
        estimates = replay.nodes
        if len(replay.components) > 1:
            estimates = [f"{node}:{part}" for node in replay.nodes for part in replay.components]
        self._headers = {
            "out": [time_header, *estimates],
            "trust_out": [time_header, *replay.nodes],
            "cleaned_out": [time_header, *replay.columns],
            _EVENTS: ["sensor", "start", "end", "kind", "size"],
        }
        #: How many rows and ended events have been appended.
        self.rows = self.reports = 0
        # For each table, its length with those in it, and its last bytes, in hexadecimal.
        self._ends: dict[str, tuple[int, str]] = {}

    def check(self, rows: int) -> None:
        """Refuse, before the run, a table that its format cannot hold."""
        for flag, path in self.paths.items():
            if flag != _EVENTS:
                check_table(path, rows, len(self._headers[flag]) - 1)

    def write(self) -> None:
        """Replace every table by the whole history."""
        reports = self._replay.history.reports() + self._replay.ongoing()
        for flag, path in self.paths.items():
            columns = self._events(reports) if flag == _EVENTS else self._columns(flag)
            write_columns(path, self._headers[flag], columns)

    def append(self) -> None:
        """Add what is new. Whatever a run that was killed wrote past its checkpoint is replaced."""
        history = self._replay.history
        for flag, path in self.paths.items():
            if flag == _EVENTS:
                final = csv_bytes(path, None, self._events(history.reports(self.reports)))
                provisional = csv_bytes(path, None, self._events(self._replay.ongoing()))
            else:
                final, provisional = csv_bytes(path, None, self._columns(flag)), b""
            size, mark = self._end(flag)
            with open(path, "r+b") as file:
                file.seek(size)
                file.write(final + provisional)
                file.truncate()
                os.fsync(file.fileno())
            self._ends[flag] = size + len(final), (mark + final)[-_MARK:].hex()
        self.rows, self.reports = history.done, history.ended

    def state_dict(self) -> dict[str, Any]:
        ends = {flag: end for flag, end in self._ends.items() if flag in self.paths}
        return {"rows": self.rows, "reports": self.reports, "ends": ends}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rows, self.reports, self._ends = state["rows"], state["reports"], state["ends"]

    def _end(self, flag: str) -> tuple[int, bytes]:
        """Where to go on in a table, and the bytes before. One that is not ours is begun anew."""
        path = self.paths[flag]
        if flag in self._ends and Path(path).exists():
            size, mark = self._ends[flag][0], bytes.fromhex(self._ends[flag][1])
            with open(path, "rb") as file:
                file.seek(size - len(mark))
                if file.read(len(mark)) == mark:
                    return size, mark
            if self.rows and os.path.getsize(path):
                raise ValueError(
                    f"{path} is not as this run left it; move it away, and a new one is begun"
                )
        if self.rows:
            warnings.warn(
                f"{path} is begun anew, without the first {self.rows:,} rows' results", stacklevel=1
            )
        header = csv_bytes(path, self._headers[flag], [[] for _ in self._headers[flag]])
        with atomic_write(path) as temporary:
            temporary.write_bytes(header)
        return len(header), header[-_MARK:]

    def _columns(self, flag: str) -> list[Any]:
        rows = self._replay.history.rows(self.rows)
        if flag == "out":
            values = rows.estimates.reshape(len(rows.times), len(self._headers[flag]) - 1)
        elif flag == "trust_out":
            values = rows.trust
        else:
            sound = ~np.isnan(rows.values) & (rows.trust[:, self._replay.slots[0]] >= 0.5)
            values = np.where(sound, rows.values, rows.expected)
        return [rows.times.tolist(), *values.T]

    def _events(self, reports: Sequence[Report]) -> list[Any]:
        return [
            [self._replay.nodes[report.event.sensor] for report in reports],
            [report.start for report in reports],
            [report.end for report in reports],
            [report.event.kind for report in reports],
            np.array([report.event.size for report in reports], float),
        ]
