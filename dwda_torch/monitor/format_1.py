"""Continue from a checkpoint of format 1. It has estimates, trust, and a digest of the log."""

from itertools import islice

import torch

from ..checkpoint import reading
from ..files import Readings
from ..files.live import PastChanged
from ..sensors import Trace
from .checkpointer import Checkpointer, digest
from .job import Job
from .replay import Replay

# How many cells may be hashed to find the length that the log had.
_SEARCH = 50_000_000


def resume(job: Job, checkpointer: Checkpointer) -> tuple[Readings, Replay, bool]:
    """The log, a replay that stands where the checkpoint does, and whether the log has grown.

    One that has not is taken as finished, as it was then: with its last line and its last bin.
    """
    readings = job.read()
    job.listener.note(readings.notice)
    replay = Replay(job, readings.sensors)
    with reading():
        saved = checkpointer.settings.pop("readings")
    grown = _digest(replay, readings, len(readings.times)) != saved
    if grown:
        readings = job.read(whole_lines=True)
        tries = 1 + _SEARCH // (readings.values.size + 10 * len(readings.times))
        lengths = islice(range(checkpointer.done, len(readings.times) + 1), tries)
        if all(_digest(replay, readings, rows) != saved for rows in lengths):
            cause = ", whose last bin may have been unfinished" * bool(job.reading.get("every"))
            raise PastChanged(f"it does not begin with the rows that were read then{cause}")
    checkpointer.settings["sensitivity"] = 1.0
    checkpointer.require(replay.settings)
    with reading():
        replay.estimator.load_state_dict(checkpointer.state["estimator"])
        estimates, trust = checkpointer.state["estimates"], checkpointer.state["trust"]
        expected = (torch.from_numpy(replay.H) * estimates.unsqueeze(2)).sum(3)
    kind = torch.zeros_like(trust, dtype=torch.int8)
    trace = Trace(estimates, ~estimates.isnan(), trust, expected, kind)
    replay.record(readings, slice(len(trust)), trace)
    return readings, replay, grown


def _digest(replay: Replay, readings: Readings, rows: int) -> str:
    """What such a checkpoint calls a log of these first rows."""
    names = replay.graph.names[: len(replay.nodes)]
    return digest(replay.arrange(readings.values[:rows]), readings.times[:rows], names)
