"""Continue from a checkpoint on a log that may have grown, once its past proves to be the same."""

import argparse
import warnings
from collections.abc import Callable
from itertools import islice

import numpy as np

from ..checkpoint import reading
from ..files import Readings
from ..files.live import PastChanged
from ..files.tables.names import quoted
from .common import printable
from .file_flags import load_readings
from .history import History, Rows
from .replay import Replay
from .resume import Progress

# A sensor that has been silent for this many rows is no longer waited for.
_PATIENCE = 1000
# How many cells may be hashed to find the length that a log had under a format 1 checkpoint.
_SEARCH = 50_000_000

Build = Callable[[list[str]], Replay]


def resume(
    args: argparse.Namespace, progress: Progress, build: Build
) -> tuple[Readings, Replay, int]:
    """The log, a replay that stands where the checkpoint does, and how many rows are finished."""
    old = "readings" in progress.settings
    readings = load_readings(args, whole_lines=not old)
    print(printable(readings.notice))
    with reading():
        if progress.state is not None and not old:
            _check_past(progress, readings)
        replay = build(readings.sensors)
        rows = len(readings.times)
        whole = old and replay.digest_format_1(readings, rows) == progress.settings["readings"]
        if old:
            if not whole:
                readings = load_readings(args, whole_lines=True)
                _check_format_1(progress, readings, replay, bool(args.every))
            del progress.settings["readings"]
            progress.settings["sensitivity"] = 1.0
        progress.require(replay.settings)
        if old:
            replay.load_format_1(progress.state, readings)
        elif progress.state is not None:
            replay.load_state_dict(progress.state)
    finished = len(readings.times)
    if args.every and not whole and finished > progress.done:
        finished -= 1
        print(
            f"The last bin, from {readings.times[-1]}, may be unfinished and waits for next time."
        )
    return readings, replay, finished


def settled(args: argparse.Namespace, readings: Readings, finished: int) -> int:
    """How many rows no sensor will add to. The others are run now, and again next time.

    A row of one wide table is complete with its line. Otherwise each sensor reports on its own.
    """
    if not (readings.long or len(args.readings) > 1 or args.duplicates):
        return finished
    present = ~np.isnan(readings.values[::-1][:_PATIENCE])
    silent = present.argmax(0).max(initial=0)
    # A sensor may add to the row of its own last reading too, if readings are merged.
    return min(finished, len(readings.times) - int(silent) - bool(args.every or args.duplicates))


def _check_past(progress: Progress, readings: Readings) -> None:
    history, columns = History(), progress.state["columns"]
    history.load_state_dict(progress.state["history"])
    if reason := _difference(history.rows(0), columns, readings):
        raise PastChanged(reason)
    if columns != readings.sensors:
        new = [name for name in readings.sensors if name not in columns]
        what = f"the new sensors {quoted(new)}" if new else "its sensors in another order"
        warnings.warn(f"the log has {what}, so all its rows are run again", stacklevel=1)
        progress.restart()


def _difference(past: Rows, columns: list[str], readings: Readings) -> str | None:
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
    edited = (then != now) & ~(np.isnan(then) & np.isnan(now))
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


def _check_format_1(progress: Progress, readings: Readings, replay: Replay, binned: bool) -> None:
    """Such a checkpoint has a digest of the whole log as it then was, but not its length."""
    tries = 1 + _SEARCH // (readings.values.size + 10 * len(readings.times))
    lengths = islice(range(progress.done, len(readings.times) + 1), tries)
    if all(replay.digest_format_1(readings, n) != progress.settings["readings"] for n in lengths):
        cause = ", whose last bin may have been unfinished" * binned
        raise PastChanged(f"it does not begin with the rows that were read then{cause}")
