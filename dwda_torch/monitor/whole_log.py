"""Check a log that is read whole: once, or again and again with a checkpoint."""

from contextlib import closing
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from ..files import Readings, atomic_write
from .angles import AngleWatch
from .checkpointer import Checkpointer, digest
from .dashboard import Dashboard
from .job import PICTURE, Job
from .output_tables import OutputTables
from .replay import FinishedJob, Replay
from .resuming import REREAD

# Rows are run in chunks, each of which gives the curves a point.
_POINTS, _LONGEST_CHUNK = 200, 2048
# A sensor that has been silent for this many rows is no longer waited for.
_PATIENCE = 1000
# In the run's folder: a digest of the rows that were last run and of the files made from them.
_RECEIPT = ".written"


def run_rows(
    job: Job, checkpointer: Checkpointer, readings: Readings, replay: Replay, rows: int
) -> FinishedJob:
    """Run a log up to row `rows`, and write the results unless they are up to date."""
    tables = OutputTables(job.tables, replay, readings.time_header)
    tables.check(rows)
    AngleWatch(readings.sensors).add(readings.values)
    if checkpointer.done:
        job.listener.resumed(checkpointer.done, rows - checkpointer.done)
    settled = _settled(job, readings, rows)

    def state() -> dict[str, Any]:
        return {"resumes": REREAD, **replay.state_dict()}

    def run(chunk: int, dashboard: Dashboard | None = None) -> None:
        def step(start: int, end: int = settled) -> int:
            replay.advance(readings, start, min(start + chunk, end))
            if dashboard is not None:
                dashboard.add()
            return replay.history.done - start

        checkpointer.run(settled, step, state)
        for start in range(checkpointer.done, rows, chunk):
            step(start, rows)

    folder = None if job.runs is None else checkpointer.folder(job.runs)
    if folder is None or _receipt_holds(job, readings, rows, folder):
        run(_LONGEST_CHUNK)
        return FinishedJob(replay, folder, wrote=False, readings=readings)
    if checkpointer.done and checkpointer.has_new_folder:  # Else each idle run would make one.
        checkpointer.save(state())
    with closing(Dashboard(job, replay, folder)) as dashboard:
        run(min(-(-rows // _POINTS), _LONGEST_CHUNK), dashboard)
        tables.write()
        dashboard.drawing()()
    if job.checkpoint is not None:
        with atomic_write(folder / _RECEIPT) as temporary:
            temporary.write_text(_receipt(job, readings, rows, folder))
    return FinishedJob(replay, folder, wrote=True, readings=readings)


def _settled(job: Job, readings: Readings, finished: int) -> int:
    """How many rows no sensor will add to. The others are run now, and again next time.

    A row of one wide table is complete with its line. Otherwise each sensor reports on its own.
    """
    every, duplicates = job.reading.get("every"), job.reading.get("duplicates")
    if not (readings.long or len(job.sources) > 1 or duplicates):
        return finished
    present = ~np.isnan(readings.values[::-1][:_PATIENCE])
    silent = present.argmax(0).max(initial=0)
    # A sensor may add to the row of its own last reading too, if readings are merged.
    return min(finished, len(readings.times) - int(silent) - bool(every or duplicates))


def _receipt_holds(job: Job, readings: Readings, rows: int, folder: Path) -> bool:
    """Whether an earlier run has written all that this one would, and nobody has changed it."""
    path = folder / _RECEIPT
    return path.exists() and path.read_text() == _receipt(job, readings, rows, folder)


def _receipt(job: Job, readings: Readings, rows: int, folder: Path) -> str:
    paths = {name: Path(path) for name, path in job.tables.items()} | {"": folder / PICTURE}
    files = {k: path.exists() and sha256(path.read_bytes()).digest() for k, path in paths.items()}
    log = readings.time_header, readings.times[:rows], readings.values[:rows]
    return digest(*log, job.strict, files)
