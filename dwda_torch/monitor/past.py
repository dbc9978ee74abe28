"""Continue from a checkpoint on a log that may have grown, once its past proves to be the same."""

import warnings

import numpy as np

from ..checkpoint import reading
from ..files import Readings
from ..files.live import PastChanged
from ..files.tables.names import quoted
from . import format_1, format_2
from .history import StoredLog, stored_log
from .job import Job
from .progress import Progress
from .replay import Replay

#: How a checkpoint resumes. It holds all rows so far, and the log is read again and compared with
#: them; or it holds a place in the log and in each table, from which the run goes on.
REREAD, TAIL = "reread", "tail"
# A sensor that has been silent for this many rows is no longer waited for.
_PATIENCE = 1000


def open_checkpoint(job: Job) -> tuple[Progress, str | None]:
    """Where the job stands, and how it resumes; None if it has not begun."""
    progress = Progress("estimate", job.checkpoint, {})
    if progress.state is None:
        return progress, None
    with reading():
        if progress.format == 1:
            return progress, REREAD
        if progress.format == 2:
            return progress, format_2.how_it_resumes(progress.state)
        return progress, progress.state["resumes"]


def restore(job: Job, progress: Progress) -> Replay:
    """A replay that stands where the checkpoint does."""
    with reading():
        columns = progress.state["columns"]
    replay = Replay(job, columns)
    progress.require(replay.settings)
    with reading():
        if progress.format == 2:
            format_2.add_grades(progress.state, replay)
        replay.load_state_dict(progress.state)
    return replay


def reread(job: Job, progress: Progress) -> tuple[Readings, Replay, int]:
    """The log, a replay that stands where the checkpoint does, and how many rows are finished."""
    if progress.format == 1:
        readings, replay, growing = format_1.resume(job, progress)
    else:
        readings, growing = job.read(whole_lines=True), True
        job.listener.note(readings.notice)
        if progress.state is not None:
            _check_past(progress, readings)
        if progress.state is not None:
            replay = restore(job, progress)
        else:
            replay = Replay(job, readings.sensors)
            progress.require(replay.settings)
    finished = len(readings.times)
    if job.reading.get("every") and growing and finished > progress.done:
        finished -= 1
        job.listener.note(
            f"The last bin, from {readings.times[-1]}, may be unfinished and waits for next time."
        )
    return readings, replay, finished


def settled(job: Job, readings: Readings, finished: int) -> int:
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


def _check_past(progress: Progress, readings: Readings) -> None:
    with reading():
        past, columns = stored_log(progress.state["history"]), progress.state["columns"]
    if reason := _difference(past, columns, readings):
        raise PastChanged(reason)
    if columns != readings.sensors:
        new = [name for name in readings.sensors if name not in columns]
        what = f"the new sensors {quoted(new)}" if new else "its sensors in another order"
        warnings.warn(f"the log has {what}, so all its rows are run again", stacklevel=1)
        progress.restart()


def _difference(past: StoredLog, columns: list[str], readings: Readings) -> str | None:
    """The first way in which the log does not begin with the rows of the checkpoint."""
    position = {name: i for i, name in enumerate(readings.sensors)}
    if gone := [name for name in columns if name not in position]:
        return f"it has lost the sensors {quoted(gone)}"
    shared = min(len(past.times), len(readings.times))
    if past.clock.dtype != readings.clock.dtype:
        return f"it began at {past.times[0]} and now begins at {readings.times[0]}"
    then = past.values[:shared]
    now = readings.values[:shared, [position[name] for name in columns]]
    moved = past.clock[:shared] != readings.clock[:shared]
    # A checkpoint may hold a float32 of the file as its shortest decimal.
    with np.errstate(over="ignore"):
        edited = (then != now) & (then.astype(np.float32) != now)
    edited &= ~(np.isnan(then) & np.isnan(now))
    if (differs := moved | edited.any(1)).any():
        row = differs.argmax()
        if moved[row]:
            return f"row {row + 1} was at {past.times[row]} and is now at {readings.times[row]}"
        i = edited[row].argmax()
        was, is_now = (str(v[row, i]).replace("nan", "a gap") for v in (then, now))
        return f"the reading of {columns[i]!r} at {past.times[row]} was {was} and is now {is_now}"
    if shared < len(past.times):
        return f"it reached {past.times[-1]} and now ends at {readings.times[-1]}"
    return None
