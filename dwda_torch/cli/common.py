"""What the commands share with the experiments."""

import argparse
import math
import shlex
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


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


def tensorboard_command(folder: Path) -> str:
    """The command that shows a run, also where its environment is not activated."""
    program = Path(sys.executable).with_name("tensorboard")
    if program.is_relative_to(Path.cwd()):
        program = program.relative_to(Path.cwd())
    plain = not program.exists() or shutil.which("tensorboard") == str(program)
    return shlex.join(["tensorboard" if plain else str(program), "--logdir", str(folder)])
