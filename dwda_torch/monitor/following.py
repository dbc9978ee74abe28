"""Check a log's rows as they come."""

import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from copy import deepcopy
from typing import Any

from ..checkpoint import reading
from ..files import Readings
from ..files.live import LiveLog
from . import format_2, past
from .angles import AngleWatch
from .dashboard import Dashboard
from .job import Job
from .progress import Progress, held_signals
from .replay import Replay, compile_rounds
from .tables import Tables
from .whole import Outcome

# Seconds between looks at a file, and the fewest between two pictures.
_POLL, _REDRAW = 0.05, 60
# The curves get a point for every `_STRIDE` rows at first, and for any new row within a second.
_STRIDE, _LONGEST_STRIDE = 10, 1024
# The picture shows the latest rows, up to this many readings.
_WINDOW = 100_000
# A log may come to need these flags, and they give its old lines no other meaning.
_FREE_OPTIONS = ("date_order", "decimal", "encoding", "skip_bad_lines")


def follow(job: Job, progress: Progress, resumes: str | None, wait: bool) -> Outcome | None:
    """Run the log's rows, until it ends or a signal comes. Unless `wait`, only those it has now."""
    if not job.tables or job.runs is None:
        raise ValueError(
            f"{job.checkpoint} follows a log, and its rows are only in that run's tables; "
            "continue it with dwda estimate, or name another checkpoint"
        )
    if len(job.sources) > 1:
        raise ValueError(f"--follow reads one file, or - (got {len(job.sources)}); name one")
    paths = job.tables.values()
    if unfit := [path for path in paths if not path.lower().endswith((".csv", ".tsv"))]:
        raise ValueError(f"{unfit[0]}: a followed log's tables grow, so write .csv or .tsv")
    with ExitStack() as stack:
        stopped = stack.enter_context(held_signals())
        log = stack.enter_context(closing(LiveLog(job.sources[0], job.reading, paths)))
        run = _Run(job, progress, log, stack)
        if resumes == past.TAIL:
            run.resume()
        elif resumes == past.REREAD:
            run.take_over()
        else:
            compile_rounds(job)
        progress.state = None
        while True:
            if stopped.is_set():
                log.tail.stop()
            rows = log.read(_POLL)
            run.take(rows)
            if rows is None and (log.tail.ended or (not wait and log.tail.at_end())):
                return run.finish()


class _Run:
    """Each batch is announced, then saved, then written: no table is ahead of the checkpoint."""

    def __init__(self, job: Job, progress: Progress, log: LiveLog, stack: ExitStack) -> None:
        self._job, self._progress, self._log, self._stack = job, progress, log, stack
        self._replay: Replay | None = None
        self._picture: Future[None] | None = None
        self._picture_due, self._point_due = time.monotonic() + _REDRAW / 10, 0.0
        options = {k: v for k, v in job.reading.items() if k not in _FREE_OPTIONS}
        self._options = {f"--{name}": value for name, value in options.items()}
        # What `_place` gave when the checkpoint was saved, if it is of this kind and format.
        self._saved: Any = None
        self._wrote = False

    def resume(self) -> None:
        """Go on from the checkpoint of a followed log."""
        progress, state = self._progress, self._progress.state
        progress.require(self._options)
        with reading():
            self._log.load_state_dict(state["live"])
            time_header, tables = state["time header"], state["tables"]
        self._begin(past.restore(self._job, progress), time_header)
        with reading():
            if progress.format == 2:
                format_2.upgrade_tables(tables, self._job.tables)
            self._tables.load_state_dict(tables)
        if progress.format == 2 or progress.has_new_folder:
            self._save()
        self._saved = self._place()
        self._wrote |= self._tables.append()  # They may be behind.

    def take_over(self) -> None:
        """Go on from the checkpoint of a log that was read whole."""
        if self._job.sources == ["-"]:
            raise ValueError(
                f"{self._job.checkpoint} was made without --follow, so its rows can be checked "
                "only against a file; name the file, or another checkpoint"
            )
        readings, replay, _ = past.reread(self._job, self._progress)
        if self._progress.done:
            self._log.start_after(readings, self._progress.done)
            self._begin(replay, readings.time_header)

    def take(self, rows: Readings | None) -> None:
        if rows is not None and self._replay is None:
            self._job.listener.note(rows.notice)
            self._begin(Replay(self._job, rows.sensors), rows.time_header)
        if (replay := self._replay) is None:
            return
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
            self._log.moved, self._progress.done = False, replay.history.done
            self._save()
            self._wrote |= self._tables.append()
            replay.history.forget(max(_WINDOW // len(replay.columns), 100))
        self._redraw(replay)

    def finish(self) -> Outcome | None:
        log, note = self._log, self._job.listener.note
        if self._job.checkpoint is None:
            while rows := log.rest():
                self.take(rows)
        elif log.waiting:
            note("The last row may be unfinished and waits for next time.")
        if log.tail.rest.strip():
            note(f"{log.tail.name}, line {log.tail.line}, has no end and was not read.")
        if (replay := self._replay) is None:
            return None
        if self._picture is not None:
            self._picture.result()
        if log.feed.reader is not None:
            self._save()
        self._dashboard.add()
        if replay.history.done > self._first:
            self._dashboard.drawing()()
        if skipped := log.skipped.totals:
            note(f"Lines skipped: {', '.join(f'{n:,} {cause}' for cause, n in skipped.items())}.")
        return Outcome(replay, self._dashboard.folder, self._wrote)

    def _begin(self, replay: Replay, time_header: str) -> None:
        job, progress, stack = self._job, self._progress, self._stack
        assert job.runs is not None
        self._replay, self._time_header = replay, time_header
        # The rows that were run before this process, and those that the picture has reached.
        self._first = self._drawn = replay.history.done
        progress.settings |= replay.settings | self._options
        self._tables = Tables(job.tables, replay, time_header)
        self._angles = AngleWatch(replay.columns)
        self._dashboard = stack.enter_context(Dashboard(job, replay, progress.folder(job.runs)))
        # Drawing takes a second, for which an alarm must not wait, nor at each turn for the GIL.
        self._painter = stack.enter_context(ThreadPoolExecutor(1))
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(1e-4)
        if progress.done:
            job.listener.resumed(progress.done, None)
        log, folder = self._log.tail.name, self._dashboard.folder
        job.listener.following(log, replay.nodes, replay.ongoing(), folder)

    def _redraw(self, replay: Replay) -> None:
        if self._picture is not None and self._picture.done():
            self._picture.result()
            self._picture = None
        done, now = replay.history.done, time.monotonic()
        if self._picture is None and now > self._picture_due and done > self._drawn:
            self._drawn, self._picture_due = done, now + _REDRAW
            self._picture = self._painter.submit(self._dashboard.drawing(last=False))

    def _save(self) -> None:
        """Write the checkpoint, if there is to be one and it would change."""
        if self._job.checkpoint is not None and (place := self._place()) != self._saved:
            self._progress.save(self._state)
            self._saved = place

    def _place(self) -> dict[str, Any]:
        """How far the log has been read, and the tables written."""
        return deepcopy({"live": self._log.state_dict(), "tables": self._tables.state_dict()})

    def _state(self) -> dict[str, Any]:
        assert self._replay is not None
        return {
            "resumes": past.TAIL,
            **self._replay.state_dict(self._tables.rows, self._tables.reports),
            "time header": self._time_header,
            **self._place(),
        }
