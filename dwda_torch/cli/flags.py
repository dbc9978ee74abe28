"""The commands' flags. This loads nothing slow, so that `dwda --help` is quick."""

import argparse

from ..monitor.job import RULES
from .common import number

#: The graphs that have a name, and their functions in `graphs`.
FAMILIES = {
    "regular": "random_regular",
    "path": "path",
    "cycle": "cycle",
    "grid": "grid",
    "star": "star",
    "complete": "complete",
    "tree": "random_tree",
    "erdos-renyi": "erdos_renyi",
    "geometric": "geometric",
    "exponential": "exponential",
}
SOURCE_HELP = f"{', '.join(FAMILIES)}; or an edge list, Matrix Market, GML or GraphML file"
#: The tables of `dwda estimate`, by their names in `monitor.CheckResult`.
TABLES = {
    "estimates": "the estimates: .csv, .tsv, .xlsx or .parquet",
    "trust": "each sensor's trust at each time, in the same layout",
    "flags": "each reading's QARTOD flag: 1 pass, 2 not evaluated, 3 suspect, 4 fail, 9 missing",
    "cleaned": "the readings, with gaps and failed ones replaced by the expected value",
    "events": "the faults: sensor, start, end, kind, size, grade",
}
_MOST_AGENTS = 1_000_000


def simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--graph",
        default="regular",
        metavar="NAME_OR_FILE",
        help=f"{SOURCE_HELP} (default: regular)",
    )
    add(
        "--fault",
        choices=["none", "jam", "late", "stuck", "noisy", "offset", "dead"],
        help="what a quarter of the sensors do (default: jam)",
    )
    add(
        "--link-loss",
        type=number(float, 0, 1),
        default=0.0,
        metavar="P",
        help="the probability that a link is down in a round (default: 0)",
    )
    add(
        "--rule",
        nargs="+",
        action="extend",
        choices=[*RULES, "paper"],
        help="the weight rules to compare; paper is the paper's whole method, doa with "
        "--schedule sqrt (default: trust doa uniform paper)",
    )
    add(
        "--schedule",
        choices=["sqrt", "constant", "adagrad"],
        help="run the optimizer on gradients alone; sqrt is the paper's (default: the Estimator)",
    )
    add("--rounds", type=number(int, 1), default=2000, help="(default: 2000)")
    add(
        "--readings-out",
        metavar="FILE",
        help="compare nothing, but write a log for `dwda estimate`: --rounds rows of --size "
        "thermometers (default: 12), with a few faults unless --fault none",
    )
    _add_run_flags(parser)
    _add_graph_source_flags(parser)


def estimate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    for name, about in TABLES.items():
        flag = "--out" if name == "estimates" else f"--{name}-out"
        add(flag, dest=name, required=flag == "--out", metavar="FILE", help=about)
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
    add(
        "--radius",
        metavar="R",
        help="the radio range, for --positions: in their own unit, or such as 150m or 30km",
    )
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
    _add_run_flags(parser)
    _add_reading_flags(parser)
    _add_graph_file_flags(parser)


def graph(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("graph", metavar="NAME_OR_FILE", help=SOURCE_HELP)
    add(
        "--rule",
        default="trust",
        choices=["trust", "uniform", "metropolis", "pushsum"],
        help="the weights, as in the first round; DOA starts as uniform (default: trust)",
    )
    add("--plot", metavar="FILE", help="the picture: .png, .svg or .pdf (default: under --runs)")
    add("--runs", default="runs", metavar="FOLDER", help="(default: runs)")
    add("--seed", type=number(int, 0), default=0, help="of a random graph (default: 0)")
    _add_graph_source_flags(parser)


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seed", type=number(int, 0), default=0, help="of every random draw (default: 0)")
    add("--runs", default="runs", metavar="FOLDER", help="TensorBoard output (default: runs)")
    add(
        "--checkpoint", metavar="FILE", help="save progress here, and continue from it if it exists"
    )


def _add_reading_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "readings",
        nargs="+",
        metavar="READINGS",
        help="tables of times and readings: CSV, text, JSON Lines, xlsx or Parquet, also "
        "compressed or in a zip or tar; - is standard input",
    )
    add = parser.add_argument_group(
        "reading the tables", "A COLUMN is a name, or a number from 1."
    ).add_argument
    add("--time", metavar="COLUMN", help="the times; 1,2 joins their parts; index counts the rows")
    add("--sensor", metavar="COLUMN", help="the sensors' names, if each row is one reading")
    add("--value", metavar="COLUMN", help="the readings; without --sensor, a file is one sensor")
    add(
        "--columns",
        action="append",
        metavar="A,B",
        help="the sensors to read: names, numbers, ranges such as 3-8, or patterns such as 'T*'",
    )
    add(
        "--where",
        action="append",
        metavar="COLUMN=VALUE",
        help="read only these rows; VALUE may be a pattern; may be repeated",
    )
    add("--every", metavar="STEP", help="average the readings in bins such as 30s, 10min or 1h")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="MARK",
        help="another mark of a missing reading, such as -999; may be repeated",
    )
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 03/04/2024")
    add("--timezone", metavar="ZONE", help="of local times, such as Europe/Berlin or UTC+01:00")
    add(
        "--duplicates",
        choices=["mean", "first", "last"],
        help="what to keep of several readings for one sensor and time",
    )
    add("--sheet", metavar="NAME", help="the sheet of a workbook (default: the largest)")
    add(
        "--skip-bad-lines",
        action="store_true",
        help="leave out and count the lines that cannot be read, as --follow always does",
    )


def _add_graph_source_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a graph given by name").add_argument
    add("--size", type=number(int, 1, _MOST_AGENTS), help="the number of agents (default: 100)")
    add("--directed", action="store_true", help="use the family's one-way form")
    _add_graph_file_flags(parser)


def _add_graph_file_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the graph file").add_argument
    add(
        "--delivery",
        action="store_true",
        help="the third column is the probability that a message arrives",
    )
    add("--undirected", action="store_true", help="every link works both ways")
    add(
        "--neighbours",
        "--neighbors",
        action="store_true",
        help="each row is a node, then all the nodes that it sends to",
    )
    add = parser.add_argument_group("reading any text file").add_argument
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="a code page such as cp1250, for text that is not UTF-8")
