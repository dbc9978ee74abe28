"""`dwda estimate`."""

from __future__ import annotations

import argparse
import math
import sys
from functools import partial
from typing import TYPE_CHECKING

from .common import RULES, add_run_flags, number, printable, table_paths
from .file_flags import (
    add_graph_flags,
    add_radius_flag,
    add_reading_flags,
    load_graph,
    load_positions,
    load_readings,
)
from .graph_flags import check_rules, warn_if_cut_off

if TYPE_CHECKING:
    from ..files import GraphFile, Readings
    from .replay import Replay
    from .resume import Progress

HELP = "Run sensor readings through a network: estimate the quantity and find faulty sensors."
_MOST_COMPLETE, _EXPANDER_DEGREE = 64, 16
# Rows are run in chunks, each of which gives the curves a point.
_POINTS, _LONGEST_CHUNK = 200, 2048


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="FILE", help="the estimates: .csv, .tsv, .xlsx or .parquet")
    add("--trust-out", metavar="FILE", help="each sensor's trust at each time, in the same layout")
    add(
        "--cleaned-out",
        metavar="FILE",
        help="the readings, with gaps and distrusted ones replaced by the expected value",
    )
    add(
        "--events-out", metavar="FILE", help="the faults, as a table sensor, start, end, kind, size"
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
    _check(args)
    # Where it can be, a mistake in the file is reported before torch loads.
    readings = None if args.checkpoint or args.follow else load_readings(args)

    from .follow import follow
    from .past import resume
    from .resume import Progress

    progress, build = Progress("estimate", args.checkpoint, {}), partial(_build, args)
    if args.follow or "live" in (progress.state or ()):
        follow(args, progress, build)
    elif readings is None:
        _run_rows(args, progress, *resume(args, progress, build))
    else:
        print(printable(readings.notice))
        _run_rows(args, progress, readings, build(readings.sensors), len(readings.times))


def _run_rows(
    args: argparse.Namespace, progress: Progress, readings: Readings, replay: Replay, rows: int
) -> None:
    """Run a log up to row `rows`, and write the results."""
    from .charts import Charts
    from .past import settled
    from .tables import Tables

    tables = Tables(args, replay, readings.time_header)
    tables.check(rows)
    if not rows:
        return print("The log has no finished row yet, so nothing was written.")
    if progress.done:
        print(
            f"Continuing after row {progress.done:,}, with {rows - progress.done:,} more.",
            file=sys.stderr,
        )
    charts = Charts(args, replay, progress.folder(args.runs))
    chunk = min(-(-rows // _POINTS), _LONGEST_CHUNK)

    def step(start: int, end: int) -> int:
        stop = min(start + chunk, end)
        replay.advance(readings, start, stop)
        charts.add()
        return stop - start

    with charts.logger:
        lasting = settled(args, readings, rows)
        progress.run(lasting, lambda start: step(start, lasting), replay.state_dict)
        for start in range(progress.done, rows, chunk):
            step(start, rows)
        tables.write()
        charts.drawing()()
    charts.sign_off(tables.paths.values())


def _check(args: argparse.Namespace) -> None:
    from ..files import check_outputs, check_table

    if (args.positions is None) != (args.radius is None):
        raise ValueError("--positions and --radius go together; give both")
    if args.graph is None and (args.delivery or args.undirected or args.neighbours):
        raise ValueError(
            "--delivery, --undirected and --neighbours describe a graph file; add --graph LINKS"
        )
    if args.json and not args.follow:
        raise ValueError("--json prints events as they happen; add --follow, or use --events-out")
    if not 0 < args.sensitivity < math.inf:
        raise ValueError(f"--sensitivity must be positive and finite (got {args.sensitivity:g})")
    if args.sensitivity != 1 and args.rule != "trust":
        raise ValueError(f"--rule {args.rule} judges no sensor; drop it or --sensitivity")
    tables = table_paths(args).values()
    logs = [path for path in args.readings if path != "-"]
    inputs = [*logs, args.graph, args.positions, args.observation]
    check_outputs([*tables, args.checkpoint or None], inputs)
    for path in tables:
        check_table(path, 1, 1)


def _build(args: argparse.Namespace, columns: list[str]) -> Replay:
    from ..files import read_observation
    from .replay import Replay

    observation = None
    if args.observation:
        observation = read_observation(
            args.observation, columns, decimal=args.decimal, encoding=args.encoding
        )
    graph = _graph(args, columns if observation is None else observation.nodes)
    check_rules(graph, [args.rule])
    warn_if_cut_off(graph)
    return Replay(columns, observation, graph, args)


def _graph(args: argparse.Namespace, nodes: list[str]) -> GraphFile:
    """The network, with the sensors first and then any relays."""
    from ..files import GraphFile

    if args.graph:
        return load_graph(args.graph, args).for_sensors(nodes)
    if args.positions:
        return load_positions(args).for_sensors(nodes)

    from ..graphs import complete, random_regular

    n = len(nodes)
    if n <= _MOST_COMPLETE:
        edges, kind = complete(n), "a complete graph"
    else:
        edges = random_regular(n, _EXPANDER_DEGREE, seed=args.seed)
        kind = f"an expander (random {_EXPANDER_DEGREE}-regular)"
    print(f"No --graph given: using {kind} on the {n} sensors.")
    return GraphFile(nodes, edges.numpy())
