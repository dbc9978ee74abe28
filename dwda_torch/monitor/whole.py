"""Check a log that is read whole: once, or again and again with a checkpoint."""

from hashlib import sha256
from pathlib import Path
from typing import Any, NamedTuple

from ..files import Readings, atomic_write
from .angles import AngleWatch
from .dashboard import PICTURE, Dashboard
from .job import Job
from .past import REREAD, settled
from .progress import Progress, digest
from .replay import Replay
from .tables import Tables

# Rows are run in chunks, each of which gives the curves a point.
_POINTS, _LONGEST_CHUNK = 200, 2048
# In the run's folder: a digest of the rows that were last run and of the files made from them.
_RECEIPT = ".written"


class Outcome(NamedTuple):
    """A check that has ended."""

    replay: Replay
    folder: Path | None
    #: False if the files were up to date already.
    wrote: bool
    #: None for a followed log.
    readings: Readings | None = None


def run_rows(
    job: Job, progress: Progress, readings: Readings, replay: Replay, rows: int
) -> Outcome:
    """Run a log up to row `rows`, and write the results."""
    tables = Tables(job.tables, replay, readings.time_header)
    tables.check(rows)
    AngleWatch(readings.sensors).add(readings.values)
    if progress.done:
        job.listener.resumed(progress.done, rows - progress.done)
    lasting = settled(job, readings, rows)
    folder = None if job.runs is None else progress.folder(job.runs)

    def run(chunk: int, dashboard: Dashboard | None = None) -> None:
        def step(start: int, end: int) -> int:
            stop = min(start + chunk, end)
            replay.advance(readings, start, stop)
            if dashboard is not None:
                dashboard.add()
            return stop - start

        progress.run(lasting, lambda start: step(start, lasting), state)
        for start in range(progress.done, rows, chunk):
            step(start, rows)

    def state() -> dict[str, Any]:
        return {"resumes": REREAD, **replay.state_dict()}

    if folder is None or _receipt_holds(job, readings, rows, folder):
        run(_LONGEST_CHUNK)
        return Outcome(replay, folder, wrote=False, readings=readings)
    if progress.done and progress.has_new_folder:  # Else each run without a new row would make one.
        progress.save(state)
    with Dashboard(job, replay, folder) as dashboard:
        run(min(-(-rows // _POINTS), _LONGEST_CHUNK), dashboard)
        tables.write()
        dashboard.drawing()()
    if job.checkpoint is not None:
        with atomic_write(folder / _RECEIPT) as temporary:
            temporary.write_text(_receipt(job, readings, rows, folder))
    return Outcome(replay, folder, wrote=True, readings=readings)


def _receipt_holds(job: Job, readings: Readings, rows: int, folder: Path) -> bool:
    """Whether an earlier run has written all that this one would, and nobody has changed it."""
    path = folder / _RECEIPT
    return path.exists() and path.read_text() == _receipt(job, readings, rows, folder)


def _receipt(job: Job, readings: Readings, rows: int, folder: Path) -> str:
    paths: dict[str, Any] = {**job.tables, "picture": folder / PICTURE}
    files = {name: _content(Path(path)) for name, path in paths.items()}
    log = readings.time_header, readings.times[:rows], readings.values[:rows]
    return digest(*log, job.strict, files)


def _content(path: Path) -> str | None:
    return sha256(path.read_bytes()).hexdigest() if path.exists() else None
