"""`dwda estimate`."""

import argparse
import warnings
from dataclasses import fields
from typing import Any

from ..files.guess import LeftOut, Options
from ..monitor.job import PICTURE, Job
from ..monitor.run import run as run_job
from .common import tensorboard_command
from .flags import TABLES
from .terminal import Terminal


def run(args: argparse.Namespace) -> None:
    if args.json and not args.follow:
        raise ValueError("--json prints events as they happen; add --follow, or use --events-out")
    warnings.simplefilter("ignore", LeftOut)  # The notice of what was read says so.
    job = Job(
        sources=args.readings,
        reading=_flags_of(Options, args),
        tables={name: path for name in TABLES if (path := getattr(args, name))},
        listener=Terminal(args.follow, args.json),
        **_flags_of(Job, args),
    )
    finished, say = run_job(job, args.follow), job.listener.note
    if finished is None or finished.folder is None:
        return say("The log has no finished row yet, so nothing was written.")
    for line in finished.replay.summary().split("\n"):
        say(line)
    files = ", ".join(job.tables.values())
    if (picture := finished.folder / PICTURE).exists():
        files += f" and {picture}"
    say(f"Wrote {files}" if finished.wrote else f"No new row; up to date: {files}")
    say(f"See the curves: {tensorboard_command(finished.folder)}")


def _flags_of(settings: type, args: argparse.Namespace) -> dict[str, Any]:
    """The flags that are fields of a dataclass."""
    return {f.name: getattr(args, f.name) for f in fields(settings) if f.name in args}
