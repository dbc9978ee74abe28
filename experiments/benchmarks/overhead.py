"""The share of `dwda simulate` that goes to TensorBoard, its import included.

A new process runs the command with its defaults, and a clock runs while it is in the logger.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stdout
from importlib import import_module
from io import StringIO
from typing import Any

from dwda_torch import cli

from .timing import report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="a short run; the target does not apply"
    )
    flags = ["--rounds", "10"] * parser.parse_args().quick
    spent, depth = 0.0, 0

    def clocked(function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            nonlocal spent, depth
            start, depth = time.perf_counter(), depth + 1
            result = function(*args, **kwargs)
            depth -= 1
            spent += 0 if depth else time.perf_counter() - start
            return result

        return wrapper

    start = time.perf_counter()
    for module in ("optim", "sensors", "analysis.regret", "files"):
        import_module(f"dwda_torch.{module}")
    logger = clocked(import_module)("dwda_torch.reporting").Logger
    for name in ("__init__", "log", "scalars", "settings", "close"):
        setattr(logger, name, clocked(getattr(logger, name)))
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(StringIO()):
        if cli.main(["simulate", "--runs", folder, *flags]):
            raise SystemExit(1)
    total = time.perf_counter() - start
    report(f"logging, % of dwda simulate's {total:.0f} s", 100 * spent / total, most=15)


if __name__ == "__main__":
    main()
