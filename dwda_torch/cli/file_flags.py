"""The flags that say how to read files. The readers load late, to keep ``--help`` quick."""

from __future__ import annotations

import argparse
import dataclasses
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dwda_torch.files import GraphFile


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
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
    _add_text_flags(parser)


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags as keywords of ``read_readings``."""
    from dwda_torch.files.guess import Options

    return {option.name: getattr(args, option.name) for option in dataclasses.fields(Options)}


def add_radius_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--radius",
        type=_radius,
        metavar="R",
        help="the radio range, for --positions: in their own unit, or such as 150m or 30km",
    )


def _radius(text: str) -> str:
    from dwda_torch.files.graphs.nodes import parse_radius

    try:
        parse_radius(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error).removeprefix("--radius ")) from None
    return text


def add_graph_flags(parser: argparse.ArgumentParser) -> None:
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
    _add_text_flags(parser)


def load_graph(path: str, args: argparse.Namespace) -> GraphFile:
    from dwda_torch.files import read_graph

    return read_graph(
        path,
        delivery=args.delivery,
        undirected=args.undirected,
        neighbours=args.neighbours,
        decimal=args.decimal,
        encoding=args.encoding,
    )


def _add_text_flags(parser: argparse.ArgumentParser) -> None:
    """Flags for every input file, which a command that reads two kinds gets once."""
    if parser.get_default("has_text_flags"):
        return
    parser.set_defaults(has_text_flags=True)
    add = parser.add_argument_group("reading any text file").add_argument
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="a code page such as cp1250, for text that is not UTF-8")
