"""A small log with a fault in it, as the lines of a wide or a long table."""

from pathlib import Path

import numpy as np
import pandas as pd

TABLES = ("out.csv", "trust.csv", "flags.csv", "cleaned.csv", "events.csv")
OUTPUTS = "--out {} --trust-out {} --flags-out {} --cleaned-out {} --events-out {}".format(*TABLES)
LONG = "--time time --sensor sensor --value value"


def wide_lines(rows=100):
    """Five thermometers. c reads 30 too high in rows 50 to 59, and e 20 too low in 110 to 139."""
    z = 20 + np.sin(np.arange(rows) / 10)[:, None]
    z = z + np.random.default_rng(0).normal(0, 0.1, (rows, 5))
    z[50:60, 2] += 30
    z[110:140, 4] -= 20
    times = pd.date_range("2024-03-20", periods=rows, freq="10min").strftime("%Y-%m-%d %H:%M")
    table = pd.DataFrame(z, pd.Index(times, name="time"), list("abcde"))
    return table.to_csv(float_format="%.3f", lineterminator="\n").splitlines(keepends=True)


def long_lines(rows=100):
    header, *table = (line.rstrip().split(",") for line in wide_lines(rows))
    cells = (f"{row[0]},{header[i]},{row[i]}\n" for row in table for i in range(1, 6))
    return ["time,sensor,value\n", *cells]


def outputs():
    return {name: Path(name).read_text() for name in TABLES if Path(name).exists()}


def whole_run(dwda, lines, flags=""):
    """What one plain run over these lines writes."""
    Path("whole.csv").write_text("".join(lines))
    assert dwda(f"estimate whole.csv {OUTPUTS} --runs whole-runs {flags}")[0] == 0
    written = outputs()
    for name in ("whole.csv", *TABLES):
        Path(name).unlink()
    return written
