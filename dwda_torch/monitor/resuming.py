"""Continue from a checkpoint on a log that may have grown, once its past proves to be the same."""

import warnings
from typing import Any

import numpy as np

from ..checkpoint import reading
from ..files import Readings
from ..files.live import PastChanged
from ..files.tables.names import quoted
from . import format_1, format_2
from .checkpointer import Checkpointer
from .history import stored_rows
from .job import Job
from .replay import Replay

#: How a checkpoint resumes. It holds all rows so far, and the log is read again and compared with
#: them; or it holds a place in the log and in each table, from which the run goes on.
REREAD, TAIL = "reread", "tail"


def way(checkpointer: Checkpointer) -> str | None:
    """How the checkpoint resumes, if there is one."""
    if (state := checkpointer.state) is None:
        return None
    with reading():
        if checkpointer.format <= 2:  # These do not say.
            return TAIL if "live" in state else REREAD
        return state["resumes"]


def restore(job: Job, checkpointer: Checkpointer) -> Replay:
    """A replay that stands where the checkpoint does."""
    with reading():
        columns = checkpointer.state["columns"]
    replay = Replay(job, columns)
    checkpointer.require(replay.settings)
    with reading():
        if checkpointer.format == 2:
            format_2.add_grades(checkpointer.state, replay)
        replay.load_state_dict(checkpointer.state)
    if checkpointer.state.get("strict", job.strict) != job.strict:
        warnings.warn(
            f"the checkpoint's {checkpointer.done:,} rows keep the verdicts that they got "
            f"{'without' if job.strict else 'with'} --strict; to judge them again, remove it",
            stacklevel=1,
        )
    return replay


def reread(job: Job, checkpointer: Checkpointer) -> tuple[Readings, Replay, int]:
    """The log, a replay that stands where the checkpoint does, and how many rows are finished."""
    if checkpointer.format == 1:
        readings, replay, growing = format_1.resume(job, checkpointer)
    else:
        readings, growing = job.read(whole_lines=True), True
        job.listener.note(readings.notice)
        if checkpointer.state is not None and _continues(checkpointer.state, readings):
            replay = restore(job, checkpointer)
        else:
            replay = Replay(job, readings.sensors)
            checkpointer.restart(replay.settings)
    finished = len(readings.times)
    if job.reading.get("every") and growing and finished > checkpointer.done:
        finished -= 1
        job.listener.note(
            f"The last bin, from {readings.times[-1]}, may be unfinished and waits for next time."
        )
    return readings, replay, finished


def _continues(state: dict[str, Any], readings: Readings) -> bool:
    """Whether the checkpoint's rows still hold. Raise if the log does not begin with them."""
    with reading():
        (times, clock, values, *_), columns = stored_rows(state["history"]), state["columns"]
    if reason := _difference(Readings("", times.tolist(), clock, columns, values), readings):
        raise PastChanged(reason)
    if columns != readings.sensors:
        new = [name for name in readings.sensors if name not in columns]
        what = f"the new sensors {quoted(new)}" if new else "its sensors in another order"
        warnings.warn(f"the log has {what}, so all its rows are run again", stacklevel=1)
    return columns == readings.sensors


def _difference(past: Readings, log: Readings) -> str | None:
    """The first way in which the log does not begin with the rows of the past."""
    position = {name: i for i, name in enumerate(log.sensors)}
    if gone := [name for name in past.sensors if name not in position]:
        return f"it has lost the sensors {quoted(gone)}"
    shared = min(len(past.times), len(log.times))
    if past.clock.dtype != log.clock.dtype:
        return f"it began at {past.times[0]} and now begins at {log.times[0]}"
    then = past.values[:shared]
    now = log.values[:shared, [position[name] for name in past.sensors]]
    moved = past.clock[:shared] != log.clock[:shared]
    # A checkpoint may hold a float32 of the file as its shortest decimal.
    with np.errstate(over="ignore"):
        edited = (then != now) & (then.astype(np.float32) != now)
    edited &= ~(np.isnan(then) & np.isnan(now))
    if (differs := moved | edited.any(1)).any():
        row = differs.argmax()
        if moved[row]:
            return f"row {row + 1} was at {past.times[row]} and is now at {log.times[row]}"
        i = edited[row].argmax()
        was, is_now = (str(v[row, i]).replace("nan", "a gap") for v in (then, now))
        name, time = past.sensors[i], past.times[row]
        return f"the reading of {name!r} at {time} was {was} and is now {is_now}"
    if shared < len(past.times):
        return f"it reached {past.times[-1]} and now ends at {log.times[-1]}"
    return None
