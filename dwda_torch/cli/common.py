"""Flags and output that the commands share."""

from __future__ import annotations

import argparse
import math
import shlex
import shutil
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..weights import WeightRule

RULES = {
    "trust": "Trust",
    "doa": "DOA",
    "uniform": "Uniform",
    "metropolis": "Metropolis",
    "pushsum": "PushSum",
}


def make_rule(name: str) -> WeightRule:
    from .. import weights

    return getattr(weights, RULES[name])()


def number(kind: type, low: float, high: float = math.inf) -> Callable[[str], Any]:
    """An argparse type for a number from `low` to `high`."""

    def parse(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
            noun = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(f"expected {noun} {span} (got {text!r})")
        return value

    return parse


def add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seed", type=number(int, 0), default=0, help="of every random draw (default: 0)")
    add("--runs", default="runs", metavar="FOLDER", help="TensorBoard output (default: runs)")
    add(
        "--checkpoint",
        metavar="FILE",
        help="save progress here, and continue from it if it exists",
    )


def table_paths(args: argparse.Namespace) -> dict[str, str]:
    """The tables that `dwda estimate` was asked for, by flag."""
    flags = ("out", "trust_out", "cleaned_out", "events_out")
    return {flag: getattr(args, flag) for flag in flags if getattr(args, flag)}


def limit_threads(links: int) -> None:
    """On a small graph, threads spend longer waiting for each other than working."""
    import torch

    if links < 50_000:
        torch.set_num_threads(1)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Rows of text in aligned columns."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def printable(text: str) -> str:
    """One line, without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def tensorboard_command(folder: Path) -> str:
    """The command that shows a run, also where its environment is not activated."""
    program = Path(sys.executable).with_name("tensorboard")
    if program.is_relative_to(Path.cwd()):
        program = program.relative_to(Path.cwd())
    plain = not program.exists() or shutil.which("tensorboard") == str(program)
    return shlex.join(["tensorboard" if plain else str(program), "--logdir", str(folder)])
