"""The `Estimator` with its defaults, and `dwda estimate`: beside the first release and the floor.

One thread; graphs are 4-regular, and every sensor reads one scalar.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dwda_torch import Estimator
from experiments.benchmarks.release import imported, unpacked
from experiments.benchmarks.step import floor, regular
from experiments.benchmarks.timing import Work, race, report

MODES: dict[str, dict[str, Any]] = {
    "constant": {},
    "moving": {"memory": 10, "follow_changes": True},
}
ROWS = 500


def readings(rows: int, n: int) -> torch.Tensor:
    return 20 + 0.1 * torch.randn(rows, n, 1, dtype=torch.float64)


def built(build: Callable[..., Any], n: int, mode: str) -> Any:
    return build(regular(n), torch.ones(n, 1, 1, dtype=torch.float64), **MODES[mode])


def updating(estimator: Any, n: int, warm_up: int) -> Work:
    rows = itertools.cycle(readings(ROWS if n <= 10_000 else 8, n))
    for _ in range(warm_up):
        estimator.update(next(rows))
    return lambda: estimator.update(next(rows))


def beside_the_release(quick: bool) -> None:
    warm_up, z = 101, readings(ROWS, 50)
    with unpacked() as folder:
        released = imported(folder).Estimator
        for mode, least in zip(MODES, (5, 2.5), strict=True):
            replaying = built(Estimator, 50, mode)
            t = race(
                0.05 if quick else 4,
                released=updating(built(released, 50, mode), 50, warm_up),
                update=updating(built(Estimator, 50, mode), 50, warm_up),
                replay=partial(replaying.replay, z),
            )
            t["replay"] /= ROWS
            for name, target in (("update", least), ("replay", 20)):
                times = f"{1e6 * t['released']:,.0f} / {1e6 * t[name]:,.0f} us"
                what = f"release / {name}, {mode}, 50 agents ({times})"
                report(what, t["released"] / t[name], least=target)


def beside_the_floor(quick: bool) -> None:
    for n, mode in itertools.product((50, 2000) if quick else (50, 10_000, 1_000_000), MODES):
        ours = updating(built(Estimator, n, mode), n, 20 if n == 50 else 0)
        t = race(0.05 if quick else 2, ours=ours, floor=floor(n, 1))
        what = f"update / floor, {mode}, n = {n:,} ({1e6 * t['ours']:,.0f} us)"
        report(what, t["ours"] / t["floor"])


def the_command(quick: bool) -> None:
    rows = 200 if quick else 35_000
    hours = np.datetime64("2020-01-01T00:00") + 60 * np.arange(rows)
    z = readings(rows, 12)[:, :, 0].numpy() + 5 * np.sin(np.arange(rows) / 24 * 2 * np.pi)[:, None]
    lines = [",".join(["time", *(f"s{k}" for k in range(12))])]
    lines += [f"{t}," + ",".join(f"{v:.2f}" for v in row) for t, row in zip(hours, z, strict=True)]
    command = [sys.executable, "-m", "dwda_torch", "estimate", "log.csv", "--out", "out.csv"]
    seconds = []
    with unpacked() as released, tempfile.TemporaryDirectory() as folder:
        Path(folder, "log.csv").write_text("\n".join(lines))
        for package in (Path(__file__).parents[2], released):
            environment = {**os.environ, "PYTHONPATH": str(package), "OMP_NUM_THREADS": "1"}
            start = time.perf_counter()
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            seconds.append(time.perf_counter() - start)
    ours, theirs = seconds
    what = f"release / dwda estimate, {rows:,} rows of 12 sensors ({theirs:.1f} / {ours:.1f} s)"
    report(what, theirs / ours, least=3)


def main() -> None:
    parts = {"release": beside_the_release, "floor": beside_the_floor, "command": the_command}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes; targets do not apply")
    parser.add_argument("--only", choices=parts, help="run one part")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for name in [args.only] if args.only else parts:
        parts[name](args.quick)


if __name__ == "__main__":
    main()
