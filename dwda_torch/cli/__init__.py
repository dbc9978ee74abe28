"""The `dwda` command. Each subcommand loads torch only when it runs."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from . import estimate, graph, simulate
from .common import printable


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)}; see {self.prog} --help\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = _Parser(prog="dwda", description="Decentralized online learning on a graph.")
    parser.add_argument("--version", action="version", version=f"dwda-torch {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in (("simulate", simulate), ("estimate", estimate), ("graph", graph)):
        command = commands.add_parser(
            name, help=module.HELP, description=module.HELP, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A sensor's name may not fit the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("ignore", message=".*torch.jit.script")
            args.run(args)
    except (ValueError, OSError) as error:
        print(f"dwda: error: {printable(str(error))}", file=sys.stderr)
        return 1
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "can't allocate memory" not in str(error):  # torch's
            raise
        print("dwda: error: out of memory; use a smaller network or table", file=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        print(f"dwda: interrupted{f'; {stop}' if stop.args else ''}", file=sys.stderr)
        return 130
    return 0


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"dwda: warning: {printable(str(message))}", file=sys.stderr)
