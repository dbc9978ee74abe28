"""`dwda estimate --follow`."""

import argparse
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, redirect_stdout
from typing import Any, TextIO

from ..checkpoint import reading
from ..files import Readings
from ..files.live import LiveLog
from .charts import Charts
from .common import printable, table_paths, tensorboard_command
from .file_flags import reading_options
from .past import Build, resume
from .replay import Replay
from .resume import Progress, held_signals
from .summary import Announcer
from .tables import Tables

# Seconds between looks at a file, and the fewest between two pictures.
_POLL, _REDRAW = 0.05, 60
# The curves get a point for every `_STRIDE` rows at first, and for any new row within a second.
_STRIDE, _LONGEST_STRIDE = 10, 1024
# The picture shows the latest rows, up to this many readings.
_WINDOW = 100_000
# A log may come to need these flags, and they give its old lines no other meaning.
_FREE_OPTIONS = ("date_order", "decimal", "encoding")


def follow(args: argparse.Namespace, progress: Progress, build: Build) -> None:
    """Run the log's rows as they come. Without --follow, stop at the end of what is there."""
    if len(args.readings) > 1:
        raise ValueError(f"--follow reads one file, or - (got {len(args.readings)}); name one")
    paths = table_paths(args).values()
    if unfit := [path for path in paths if not path.lower().endswith((".csv", ".tsv"))]:
        raise ValueError(f"{unfit[0]}: a followed log's tables grow, so write .csv or .tsv")
    events = sys.stdout
    with ExitStack() as stack:
        stack.enter_context(redirect_stdout(sys.stderr if args.json else events))
        stopped = stack.enter_context(held_signals())
        log = stack.enter_context(closing(LiveLog(args.readings[0], reading_options(args), paths)))
        run = _Run(args, progress, build, log, events, stack)
        while True:
            if stopped.is_set():
                log.tail.stop()
            rows = log.read(_POLL)
            run.take(rows)
            if rows is None and (log.tail.ended or (not args.follow and log.tail.at_end())):
                break
        run.finish()


class _Run:
    """Each batch is announced, then saved, then written: no table is ahead of the checkpoint."""

    def __init__(
        self,
        args: argparse.Namespace,
        progress: Progress,
        build: Build,
        log: LiveLog,
        events: TextIO,
        stack: ExitStack,
    ) -> None:
        self._args, self._progress, self._build = args, progress, build
        self._log, self._events, self._stack = log, events, stack
        self._replay: Replay | None = None
        self._picture: Future[None] | None = None
        self._drawn, self._picture_due, self._point_due = 0, time.monotonic() + _REDRAW / 10, 0.0
        options = {k: v for k, v in reading_options(args).items() if k not in _FREE_OPTIONS}
        self._options = {f"--{name}": value for name, value in options.items()}
        state = progress.state
        if state is not None and "live" in state:
            with reading():
                progress.require(self._options)
                log.load_state_dict(state["live"])
                replay = build(state["columns"])
                progress.require(replay.settings)
                replay.load_state_dict(state)
                self._begin(replay, state["time header"])
                self._tables.load_state_dict(state["tables"])
            log.moved = True  # The tables may be behind.
        elif state is not None:
            if args.readings == ["-"]:
                raise ValueError(
                    f"{args.checkpoint} was made without --follow, so its rows can be checked "
                    "only against a file; name the file, or another checkpoint"
                )
            readings, replay, _ = resume(args, progress, build)
            if progress.done:
                log.start_after(readings, progress.done)
                self._begin(replay, readings.time_header)
        progress.state = None
        if progress.done:
            print(f"Continuing after row {progress.done:,}.", flush=True)

    def take(self, rows: Readings | None) -> None:
        if rows is not None and self._replay is None:
            print(printable(rows.notice))
            self._begin(self._build(rows.sensors), rows.time_header)
        if (replay := self._replay) is None:
            return
        count = len(rows.times) if rows else 0
        stride = min(max((replay.history.done + count) // 200, _STRIDE), _LONGEST_STRIDE)
        for start in range(0, count, stride):
            assert rows is not None
            self._announcer.announce(replay.advance(rows, start, start + stride), replay.ongoing())
            self._charts.add(stride)
        if time.monotonic() > self._point_due:
            self._point_due = time.monotonic() + 1
            self._charts.add()
            self._charts.logger.flush()
        if count or self._log.moved:
            self._log.moved, self._progress.done = False, replay.history.done
            self._progress.save(self._state)
            self._tables.append()
            replay.history.forget(max(_WINDOW // len(replay.columns), 100))
        self._redraw(replay)

    def finish(self) -> None:
        log, replay = self._log, self._replay
        if self._args.checkpoint is None:
            while rows := log.rest():
                self.take(rows)
        elif log.waiting:
            print("The last row may be unfinished and waits for next time.")
        if log.tail.rest.strip():
            print(printable(f"{log.tail.name}, line {log.tail.line}, has no end and was not read."))
        if (replay := self._replay) is None:
            return print("The log has no finished row yet, so nothing was written.")
        if self._picture is not None:
            self._picture.result()
        if log.feed.reader is not None:
            self._progress.save(self._state)
        self._charts.add()
        if replay.history.done > replay.history.first:
            self._charts.drawing()()
        if skipped := log.skipped.totals:
            print(f"Lines skipped: {', '.join(f'{n:,} {cause}' for cause, n in skipped.items())}.")
        self._charts.sign_off(self._tables.paths.values())

    def _begin(self, replay: Replay, time_header: str) -> None:
        args, stack = self._args, self._stack
        self._replay, self._time_header = replay, time_header
        self._progress.require(replay.settings)
        self._progress.settings |= self._options
        self._tables = Tables(args, replay, time_header)
        self._charts = Charts(args, replay, self._progress.folder(args.runs))
        stack.enter_context(self._charts.logger)
        self._announcer = Announcer(replay.nodes, replay.ongoing(), self._events, args.json)
        # Drawing takes a second, for which an alarm must not wait, nor at each turn for the GIL.
        self._painter = stack.enter_context(ThreadPoolExecutor(1))
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(1e-4)
        if args.follow:
            print(printable(f"Following {self._log.tail.name}; Ctrl-C ends it."))
            print(f"See the curves: {tensorboard_command(self._charts.folder)}", flush=True)

    def _redraw(self, replay: Replay) -> None:
        if self._picture is not None and self._picture.done():
            self._picture.result()
            self._picture = None
        history, now = replay.history, time.monotonic()
        if (
            self._picture is None
            and now > self._picture_due
            and history.done > max(self._drawn, history.first)
        ):
            self._drawn, self._picture_due = history.done, now + _REDRAW
            self._picture = self._painter.submit(self._charts.drawing(last=False))

    def _state(self) -> dict[str, Any]:
        assert self._replay is not None
        return {
            **self._replay.state_dict(self._tables.rows, self._tables.reports),
            "time header": self._time_header,
            "tables": self._tables.state_dict(),
            "live": self._log.state_dict(),
        }
