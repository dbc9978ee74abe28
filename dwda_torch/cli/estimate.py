"""`dwda estimate`."""

from __future__ import annotations

import argparse
import dataclasses
import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING

from .._text import printable
from ..monitor.job import RULES, Job, Listener
from ..monitor.start import run as run_job
from .common import add_run_flags, number, tensorboard_command
from .file_flags import add_graph_flags, add_radius_flag, add_reading_flags, reading_options

if TYPE_CHECKING:
    from ..monitor.history import Report
    from ..monitor.whole import Outcome

HELP = "Run sensor readings through a network: estimate the quantity and find faulty sensors."
_TABLES = {
    "estimates": "out",
    "trust": "trust_out",
    "flags": "flags_out",
    "cleaned": "cleaned_out",
    "events": "events_out",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="FILE", help="the estimates: .csv, .tsv, .xlsx or .parquet")
    add("--trust-out", metavar="FILE", help="each sensor's trust at each time, in the same layout")
    add(
        "--flags-out",
        metavar="FILE",
        help="each reading's QARTOD flag: 1 pass, 2 not evaluated, 3 suspect, 4 fail, 9 missing",
    )
    add(
        "--cleaned-out",
        metavar="FILE",
        help="the readings, with gaps and failed ones replaced by the expected value",
    )
    add("--events-out", metavar="FILE", help="the faults: sensor, start, end, kind, size, grade")
    add(
        "--strict",
        action="store_true",
        help="a suspect reading fails too: it loses trust, and is replaced",
    )
    add(
        "--sensitivity",
        type=number(float, 0),
        default=1.0,
        metavar="S",
        help="above 1 finds smaller faults, below 1 raises fewer false alarms (default: 1)",
    )
    add(
        "--follow",
        action="store_true",
        help="keep reading the file, or - for standard input, and print events as they happen",
    )
    add("--json", action="store_true", help="with --follow, print the events as JSON Lines")
    source = parser.add_mutually_exclusive_group().add_argument
    source(
        "--graph",
        metavar="LINKS",
        help="an edge list `sender receiver`, GML or GraphML (default: complete, or an expander)",
    )
    source("--positions", metavar="FILE", help="rows of `name x y`; links nodes within --radius")
    add_radius_flag(parser)
    add(
        "--observation",
        metavar="FILE",
        help="a row for each sensor: its name and its row of H (default: all read one scalar)",
    )
    add(
        "--memory",
        type=number(float, 1),
        metavar="ROWS",
        help="average this many rows, against noise; inf for a constant quantity "
        "(default: follow the readings' changes without lag)",
    )
    add("--rule", choices=RULES, default="trust", help="doa is the paper's (default: trust)")
    add_run_flags(parser)
    add_reading_flags(parser)
    add_graph_flags(parser)


def run(args: argparse.Namespace) -> None:
    from ..files.guess import LeftOut

    if args.json and not args.follow:
        raise ValueError("--json prints events as they happen; add --follow, or use --events-out")
    warnings.simplefilter("ignore", LeftOut)  # The notice of what was read says so.
    settings = {f.name: getattr(args, f.name) for f in dataclasses.fields(Job) if f.name in args}
    job = Job(
        sources=args.readings,
        reading=reading_options(args),
        tables={name: path for name, flag in _TABLES.items() if (path := getattr(args, flag))},
        listener=_Terminal(args.follow, args.json),
        **settings,
    )
    with redirect_stdout(sys.stderr if args.json else sys.stdout):
        _sign_off(job, run_job(job, args.follow))


class _Terminal(Listener):
    def __init__(self, follow: bool, as_json: bool) -> None:
        self._follow, self._as_json, self._stdout = follow, as_json, sys.stdout

    def note(self, text: str) -> None:
        print(printable(text), flush=True)

    def resumed(self, done: int, left: int | None) -> None:
        more = "" if left is None else f", with {left:,} more"
        print(f"Continuing after row {done:,}{more}.", file=sys.stderr)

    def following(self, log: str, nodes: list[str], ongoing: list[Report], folder: Path) -> None:
        from .announcer import Announcer

        self._announcer = Announcer(nodes, ongoing, self._stdout, self._as_json)
        if self._follow:
            self.note(f"Following {log}; Ctrl-C ends it.")
            self.note(f"See the curves: {tensorboard_command(folder)}")

    def events(self, ended: list[Report], ongoing: list[Report]) -> None:
        self._announcer.announce(ended, ongoing)


def _sign_off(job: Job, outcome: Outcome | None) -> None:
    """Print the summary, and where the rest is."""
    from ..monitor.dashboard import PICTURE

    if outcome is None or outcome.folder is None:
        return print("The log has no finished row yet, so nothing was written.")
    print(outcome.replay.summary())
    files = ", ".join(job.tables.values())
    if (picture := outcome.folder / PICTURE).exists():
        files += f" and {picture}"
    print(printable(f"Wrote {files}" if outcome.wrote else f"No new row; up to date: {files}"))
    print(f"See the curves: {tensorboard_command(outcome.folder)}")
