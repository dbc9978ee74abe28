"""Choose how a job's log is read, by what is asked and by what its checkpoint says."""

from typing import TYPE_CHECKING

from .job import Job

if TYPE_CHECKING:
    from .replay import FinishedJob


def run(job: Job, follow: bool = False) -> "FinishedJob | None":
    """Check the log. None means that it has no finished row yet."""
    # Where it can be, a mistake in the file is reported before torch loads.
    readings = None if job.checkpoint or follow else job.read()

    from . import followed_log, resuming, whole_log
    from .checkpointer import Checkpointer
    from .replay import Replay

    checkpointer = Checkpointer("estimate", job.checkpoint, {})
    if follow or resuming.way(checkpointer) == resuming.TAIL:
        return followed_log.follow(job, checkpointer, wait=follow)
    if readings is None:
        readings, replay, rows = resuming.reread(job, checkpointer)
    else:
        job.listener.note(readings.notice)
        replay, rows = Replay(job, readings.sensors), len(readings.times)
    return whole_log.run_rows(job, checkpointer, readings, replay, rows) if rows else None
