"""Choose how a job's log is read, by what is asked and by what its checkpoint says."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .job import Job

if TYPE_CHECKING:
    from .whole import Outcome


def run(job: Job, follow: bool = False) -> Outcome | None:
    """Check the log. None means that it has no finished row yet."""
    # Where it can be, a mistake in the file is reported before torch loads.
    readings = None if job.checkpoint or follow else job.read()

    from . import following, past, whole
    from .replay import Replay

    progress, resumes = past.open_checkpoint(job)
    if follow or resumes == past.TAIL:
        return following.follow(job, progress, resumes, wait=follow)
    if readings is None:
        readings, replay, rows = past.reread(job, progress)
    else:
        job.listener.note(readings.notice)
        replay, rows = Replay(job, readings.sensors), len(readings.times)
    return whole.run_rows(job, progress, readings, replay, rows) if rows else None
