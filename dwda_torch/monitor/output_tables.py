"""The tables of results as files: whole, or piece by piece while a log is followed."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..files import atomic_write, check_table
from ..files.output import csv_bytes, write_columns
from .history import DatedEvent
from .replay import Replay

EVENT_COLUMNS = ["sensor", "start", "end", "kind", "size", "grade"]
# How many of its last bytes identify a table as the one that was being written.
MARK = 200


class OutputTables:
    """Writes each table in `paths`: "events", or a name that `Replay.table` knows."""

    def __init__(self, paths: dict[str, str], replay: Replay, time_header: str) -> None:
        self.paths, self._replay, self.time_header = paths, replay, time_header
        self._headers = {
            name: EVENT_COLUMNS if name == "events" else [time_header, *replay.header(name)]
            for name in paths
        }
        #: How many rows and ended events have been appended.
        self.rows = self.events = 0
        # For each table, its length with those in it, and its last bytes, in hexadecimal.
        self._ends: dict[str, tuple[int, str]] = {}

    def check(self, rows: int) -> None:
        """Refuse, before the run, a table that its format cannot hold."""
        for name, path in self.paths.items():
            if name != "events":
                check_table(path, rows, len(self._headers[name]) - 1)

    def write(self) -> None:
        """Replace every table by the whole history."""
        for name, path in self.paths.items():
            columns = (
                self._listed(self._replay.events()) if name == "events" else self._columns(name)
            )
            write_columns(path, self._headers[name], columns)

    def append(self) -> bool:
        """Add what is new, and say whether there was any.

        Whatever a run that was killed wrote past its checkpoint is replaced.
        """
        history, wrote = self._replay.history, False
        for name, path in self.paths.items():
            if name == "events":
                final = csv_bytes(path, None, self._listed(history.events(self.events)))
                provisional = csv_bytes(path, None, self._listed(self._replay.ongoing()))
            else:
                final, provisional = csv_bytes(path, None, self._columns(name)), b""
            size, mark = self._end(name)
            with open(path, "r+b") as file:
                file.seek(size)
                if file.read() != final + provisional:
                    file.seek(size)
                    file.write(final + provisional)
                    file.truncate()
                    os.fsync(file.fileno())
                    wrote = True
            self._ends[name] = size + len(final), (mark + final)[-MARK:].hex()
        self.rows, self.events = history.done, history.ended
        return wrote

    def state_dict(self) -> dict[str, Any]:
        ends = {name: end for name, end in self._ends.items() if name in self.paths}
        return {"rows": self.rows, "events": self.events, "ends": ends}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rows, self.events, self._ends = state["rows"], state["events"], state["ends"]

    def _end(self, name: str) -> tuple[int, bytes]:
        """Where to go on in a table, and the bytes before. One that is not ours is begun anew."""
        path = self.paths[name]
        if name in self._ends and Path(path).exists():
            size, mark = self._ends[name][0], bytes.fromhex(self._ends[name][1])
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
        header = csv_bytes(path, self._headers[name], [[] for _ in self._headers[name]])
        with atomic_write(path) as temporary:
            temporary.write_bytes(header)
        return len(header), header[-MARK:]

    def _columns(self, name: str) -> list[Any]:
        rows = self._replay.history.rows(self.rows)
        return [rows.times.tolist(), *self._replay.table(name, rows).T]

    def _listed(self, events: list[DatedEvent]) -> list[Any]:
        return [
            [self._replay.nodes[event.sensor] for event in events],
            [event.start_time for event in events],
            [event.end_time for event in events],
            [event.kind for event in events],
            np.array([event.size for event in events], float),
            [event.grade for event in events],
        ]
