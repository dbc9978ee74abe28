"""Whole commands on one thread: the first compile, and `dwda estimate` beside the last release."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from .release import unpacked
from .timing import report

OURS = Path(__file__).parents[2]
ESTIMATE = "estimate log.csv --out out.csv"


def write_log(folder: str, rows: int) -> None:
    day = 5 * np.sin(np.arange(rows) / 24 * 2 * np.pi)[:, None]
    z = day + np.random.default_rng(0).normal(20, 0.1, (rows, 12))
    hours = pd.date_range("2020-01-01", periods=rows, freq="h", name="time")
    pd.DataFrame(z.round(2), hours).add_prefix("s").to_csv(Path(folder, "log.csv"))


def seconds(line: str, package: Path, folder: str) -> float:
    """The time of a command, with Numba's cache in that folder too."""
    settings = {"PYTHONPATH": str(package), "OMP_NUM_THREADS": "1", "NUMBA_CACHE_DIR": folder}
    command = [sys.executable, "-m", "dwda_torch", *line.split()]
    start = time.perf_counter()
    subprocess.run(command, cwd=folder, env=os.environ | settings, check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="runs of which the median counts")
    repeats = parser.parse_args().repeats
    with unpacked() as released, tempfile.TemporaryDirectory() as folder:
        write_log(folder, 200)
        for line in (ESTIMATE, "simulate"):
            first, second = seconds(line, OURS, folder), seconds(line, OURS, folder)
            report(f"seconds to compile for dwda {line.split()[0]}", first - second, most=20)
        seconds(ESTIMATE, released, folder)  # Python compiles it, too.
        for rows, least in ((200, 1.5), (35_000, 1.8)):
            write_log(folder, rows)
            runs = [
                [seconds(ESTIMATE, p, folder) for p in (released, OURS)] for _ in range(repeats)
            ]
            theirs, ours = map(statistics.median, zip(*runs, strict=True))
            what = f"release / dwda estimate, {rows:,} x 12 ({theirs:.1f} / {ours:.1f} s)"
            report(what, theirs / ours, least=least)


if __name__ == "__main__":
    main()
