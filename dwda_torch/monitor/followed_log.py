"""Check a log's rows as they come."""

import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from copy import deepcopy
from itertools import chain
from typing import Any

from ..checkpoint import reading
from ..files import Readings
from ..files.live import LiveLog
from . import format_2, resuming
from .angles import AngleWatch
from .checkpointer import Checkpointer, held_signals
from .dashboard import Dashboard
from .job import Job
from .output_tables import OutputTables
from .replay import FinishedJob, Replay, compile_rounds

# Seconds between looks at a file, and the fewest between two pictures.
_POLL, _REDRAW = 0.05, 60
# The curves get a point for every `_STRIDE` rows at first, and for any new row within a second.
_STRIDE, _LONGEST_STRIDE = 10, 1024
# The picture shows the latest rows, up to this many readings.
_WINDOW = 100_000
# A log may come to need these flags, and they give its old lines no other meaning.
_FREE_OPTIONS = ("date_order", "decimal", "encoding", "skip_bad_lines")


def follow(job: Job, checkpointer: Checkpointer, wait: bool) -> FinishedJob | None:
    """Run the log's rows, until it ends or a signal comes. Unless `wait`, only those it has now."""
    _check(job)
    options = {f"--{k}": value for k, value in job.reading.items() if k not in _FREE_OPTIONS}
    with ExitStack() as stack:
        stopped = stack.enter_context(held_signals())
        log = LiveLog(job.sources[0], job.reading, job.tables.values())
        batches = _batches(job, stack.enter_context(closing(log)), stopped, wait)
        way, state = resuming.way(checkpointer), checkpointer.state
        if way == resuming.TAIL:
            checkpointer.require(options)
            with reading():
                log.load_state_dict(state["live"])
                time_header = state["time header"]
            replay = resuming.restore(job, checkpointer)
        elif way == resuming.REREAD and (taken := _take_over(job, checkpointer, log)):
            replay, time_header = taken
        else:
            compile_rounds(job)
            if (first := next(filter(None, batches), None)) is None:
                return None
            job.listener.note(first.notice)
            replay, time_header = Replay(job, first.sensors), first.time_header
            batches = chain([first], batches)
        checkpointer.settings |= replay.settings | options
        follower = _Follower(job, checkpointer, log, replay, time_header, stack)
        if way == resuming.TAIL:
            follower.catch_up(state)
        checkpointer.state = state = None  # It may hold all the rows so far.
        for rows in batches:
            follower.take(rows)
        return follower.finish()


def _check(job: Job) -> None:
    if not job.tables:
        raise ValueError(
            f"{job.checkpoint} follows a log, and its rows are only in that run's tables; "
            "continue it with dwda estimate, or name another checkpoint"
        )
    if len(job.sources) > 1:
        raise ValueError(f"--follow reads one file, or - (got {len(job.sources)}); name one")
    for path in job.tables.values():
        if not path.lower().endswith((".csv", ".tsv")):
            raise ValueError(f"{path}: a followed log's tables grow, so write .csv or .tsv")


def _batches(
    job: Job, log: LiveLog, stopped: threading.Event, wait: bool
) -> Iterator[Readings | None]:
    """The log's complete rows, a few at a time, and None for each look that finds none."""
    while True:
        if stopped.is_set():
            log.tail.stop()
        yield (rows := log.read(_POLL))
        if rows is None and (log.tail.ended or (not wait and log.tail.at_end())):
            break
    note = job.listener.note
    if job.checkpoint is None:
        yield from iter(log.rest, None)
    elif log.waiting:
        note("The last row may be unfinished and waits for next time.")
    if log.tail.rest.strip():
        note(f"{log.tail.name}, line {log.tail.line}, has no end and was not read.")
    if skipped := log.skipped.totals:
        note(f"Lines skipped: {', '.join(f'{n:,} {cause}' for cause, n in skipped.items())}.")


def _take_over(job: Job, checkpointer: Checkpointer, log: LiveLog) -> tuple[Replay, str] | None:
    """The replay and time header of a checkpoint made on the whole log, if its rows still hold."""
    if job.sources == ["-"]:
        raise ValueError(
            f"{job.checkpoint} was made without --follow, so its rows can be checked "
            "only against a file; name the file, or another checkpoint"
        )
    readings, replay, _ = resuming.reread(job, checkpointer)
    if not checkpointer.done:
        return None
    log.start_after(readings, checkpointer.done)
    return replay, readings.time_header


class _Follower:
    """Each batch is announced, then saved, then written: no table is ahead of the checkpoint."""

    def __init__(
        self,
        job: Job,
        checkpointer: Checkpointer,
        log: LiveLog,
        replay: Replay,
        time_header: str,
        stack: ExitStack,
    ) -> None:
        self._job, self._checkpointer, self._log, self._replay = job, checkpointer, log, replay
        self._tables = OutputTables(job.tables, replay, time_header)
        self._angles = AngleWatch(replay.columns)
        assert job.runs is not None
        folder = checkpointer.folder(job.runs)
        self._dashboard = stack.enter_context(closing(Dashboard(job, replay, folder)))
        # Drawing takes a second, for which an alarm must not wait, nor at each turn for the GIL.
        self._painter = stack.enter_context(ThreadPoolExecutor(1))
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(1e-4)
        self._picture: Future[None] | None = None
        self._picture_due, self._point_due = time.monotonic() + _REDRAW / 10, 0.0
        # The rows that were run before this process, and those that the picture has reached.
        self._first = self._drawn = replay.history.done
        # What `_place` gave when the checkpoint was saved, if it is of this kind and format.
        self._saved: Any = None
        self._wrote = False
        if checkpointer.done:
            job.listener.resumed(checkpointer.done, None)
        job.listener.following(log.tail.name, replay.nodes, replay.ongoing(), folder)

    def catch_up(self, state: dict[str, Any]) -> None:
        """Bring the tables, which may be behind, up to the state of a followed log's checkpoint."""
        outdated = self._checkpointer.format == 2
        with reading():
            if outdated:
                format_2.upgrade_tables(state["tables"], self._job.tables)
            self._tables.load_state_dict(state["tables"])
        if outdated or self._checkpointer.has_new_folder:
            self._save()
        self._saved, self._wrote = self._place(), self._tables.append()

    def take(self, rows: Readings | None) -> None:
        replay = self._replay
        if rows is not None:
            count = len(rows.times)
            stride = min(max((replay.history.done + count) // 200, _STRIDE), _LONGEST_STRIDE)
            self._angles.add(rows.values)
            for start in range(0, count, stride):
                ended = replay.advance(rows, start, start + stride)
                self._job.listener.events(ended, replay.ongoing())
                self._dashboard.add(stride)
        if time.monotonic() > self._point_due:
            self._point_due = time.monotonic() + 1
            self._dashboard.add()
            self._dashboard.flush()
        if rows is not None or self._log.moved:
            self._log.moved, self._checkpointer.done = False, replay.history.done
            self._save()
            self._wrote |= self._tables.append()
            replay.history.forget(max(_WINDOW // len(replay.columns), 100))
        self._redraw()

    def finish(self) -> FinishedJob:
        if self._picture is not None:
            self._picture.result()
        if self._log.feed.reader is not None:
            self._save()
        self._dashboard.add()
        if self._replay.history.done > self._first:
            self._dashboard.drawing()()
        return FinishedJob(self._replay, self._dashboard.folder, self._wrote)

    def _redraw(self) -> None:
        if self._picture is not None and self._picture.done():
            self._picture.result()
            self._picture = None
        done, now = self._replay.history.done, time.monotonic()
        if self._picture is None and now > self._picture_due and done > self._drawn:
            self._drawn, self._picture_due = done, now + _REDRAW
            self._picture = self._painter.submit(self._dashboard.drawing())

    def _save(self) -> None:
        """Write the checkpoint, if there is to be one and it would change."""
        if self._job.checkpoint is not None and (place := self._place()) != self._saved:
            unwritten = self._replay.state_dict(self._tables.rows, self._tables.events)
            own = {"resumes": resuming.TAIL, "time header": self._tables.time_header}
            self._checkpointer.save(own | unwritten | place)
            self._saved = place

    def _place(self) -> dict[str, Any]:
        """How far the log has been read, and the tables written."""
        return deepcopy({"live": self._log.state_dict(), "tables": self._tables.state_dict()})
