"""The `dwda` command. Each subcommand loads torch only when it runs."""

import argparse
import atexit
import dis
import gc
import io
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Any, NoReturn

from .. import __version__
from .._text import printable
from . import experiment, flags

# Each command's flags and purpose. The module of its name runs it.
_COMMANDS = {
    "simulate": (
        flags.simulate,
        "Compare weight rules on simulated sensors with faults, or write a sample log of readings.",
    ),
    "estimate": (
        flags.estimate,
        "Run sensor readings through a network: estimate the quantity and find faulty sensors.",
    ),
    "graph": (
        flags.graph,
        "Judge a network: how fast it mixes, whom it favours, and where it would split.",
    ),
    "experiment": (experiment.add_arguments, experiment.HELP),
}
# The status of an internal error, as in sysexits.h.
_SOFTWARE = 70


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)}; see {self.prog} --help\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = _Parser(prog="dwda", description="Decentralized online learning on a graph.")
    parser.add_argument("--version", action="version", version=f"dwda-torch {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    for name, (add_flags, about) in _COMMANDS.items():
        command = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        add_flags(command)
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
    args = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A sensor's name may not fit the locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    # A run without an end needs its garbage collected as usual.
    collection = nullcontext() if getattr(args, "follow", False) else _rare_collection()
    try:
        with warnings.catch_warnings(), collection:
            warnings.showwarning = _show_warning
            warnings.filterwarnings("ignore", message=".*torch.jit.script")
            module = args.command if vars(args).get("readings_out") is None else "sample_log"
            import_module(f".{module}", __name__).run(args)
    except KeyboardInterrupt as stop:
        print(f"dwda: interrupted{f'; {stop}' if stop.args else ''}", file=sys.stderr)
        return 130
    except Exception as error:
        return _report(error, args.traceback)
    return 0


def _report(error: Exception, with_traceback: bool) -> int:
    """Print a user's mistake in one line, and a fault of ours in full. Return the status."""
    if isinstance(error, MemoryError) or "can't allocate memory" in str(error):  # torch's words
        line, status = "error: out of memory; use a smaller network or table", 1
    elif isinstance(error, OSError) or _is_refusal(error):
        line, status = f"error: {error}", 1
    else:
        advice = "This is a fault of dwda, not of your input; please report it with the lines above"
        line, status = f"internal error: {error!r}. {advice}", _SOFTWARE
    if with_traceback or status == _SOFTWARE:
        traceback.print_exception(error)
    print(f"dwda: {printable(line)}", file=sys.stderr)
    return status


def _is_refusal(error: Exception) -> bool:
    """Whether a `raise` of ours made this a ValueError. NumPy's and Python's own tell of a bug."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None or not isinstance(error, ValueError):
        return False
    package = last.tb_frame.f_globals.get("__name__", "").partition(".")[0]
    operation = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]]
    return package == "dwda_torch" and operation == "RAISE_VARARGS"


@contextmanager
def _rare_collection() -> Iterator[None]:
    """Imports make many lasting objects. Spare the search for garbage in them, at exit too."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"dwda: warning: {printable(str(message))}", file=sys.stderr)
