"""A round of the `Estimator`: beside the floor, titanlib and the last release, and at scale.

Unless named: one thread, 4-regular graphs, and one scalar that every sensor reads.
"""

import argparse
import itertools
import math
import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dwda_torch import Estimator, graphs

from .release import imported, unpacked
from .step import floor, regular
from .timing import Work, race, report

MODES: dict[str, dict[str, Any]] = {
    "constant": {},
    "moving": {"memory": 10, "follow_changes": True},
}


def updating(mode: str, graph: Tensor, d: int = 1, build: Callable[..., Any] = Estimator) -> Work:
    """`update`, on an estimator that is past its first rounds."""
    n = int(graph.max()) + 1
    H = torch.ones(n, 1, 1).double() if d == 1 else torch.randn(n, 1, d).double()
    count = 120 if n <= 10_000 else 4
    rows = itertools.cycle(20 * H.sum(2) + 0.1 * torch.randn(count, n, 1).double())
    estimator = build(graph, H, **MODES[mode])
    for _ in range(count):
        estimator.update(next(rows))
    return lambda: estimator.update(next(rows))


def compare(what: str, seconds: float, above: Work, below: Work, **target: float) -> None:
    t = race(seconds, above=above, below=below)
    times = f"{1e6 * t['above']:,.0f} / {1e6 * t['below']:,.0f} us"
    report(f"{what} ({times})", t["above"] / t["below"], **target)


def beside_the_floor(sizes: list[int], seconds: float) -> None:
    for n, mode in itertools.product(sizes, MODES):
        works = updating(mode, regular(n)), floor(n, 1)
        compare(f"update / floor, {mode}, n = {n:,}", seconds, *works)


def beside_titanlib(sizes: list[int], seconds: float) -> None:
    """On a lattice, where both compare each sensor with the four next to it."""
    if find_spec("titanlib") is None:
        print("titanlib is not installed, and left out")
        return
    titanlib = import_module("titanlib")
    titanlib.set_omp_threads(1)
    for n in sizes[:2]:
        y, x = np.divmod(np.arange(n), math.isqrt(n - 1) + 1)
        points = titanlib.Points(y * 1e3, x * 1e3, np.zeros(n), np.zeros(n), titanlib.Cartesian)
        values = np.random.default_rng(0).normal(20, 0.1, n).astype(np.float32)
        check = partial(titanlib.buddy_check, points, values, [1100.0], [2], 5.5, -1, 0, 0.1, 1)
        ours = updating("moving", graphs.grid(n))
        compare(f"buddy check / update, moving, n = {n:,}", seconds, check, ours)


def beside_the_release(sizes: list[int], seconds: float) -> None:
    few, many = sizes[:2]
    cases = [("moving", few, 1, 3), ("moving", many, 1, 3.5), ("constant", many, 1, 3)]
    with unpacked() as folder:
        released = imported(folder).Estimator
        for mode, n, d, least in [*cases, ("moving", few, 3, 10)]:
            works = updating(mode, regular(n), d, released), updating(mode, regular(n), d)
            compare(f"release / update, {mode}, n = {n:,}, d = {d}", seconds, *works, least=least)


def at_scale(sizes: list[int], seconds: float) -> None:
    n = sizes[-1] // 10
    for name, graph in (("4-regular", regular), ("star", graphs.star)):
        works = updating("moving", graph(n)), updating("moving", graph(n // 10))
        compare(f"update, moving, {name}, n = {n:,} / n = {n // 10:,}", seconds, *works)
    for mode in MODES:
        work = updating(mode, regular(n))
        one, two = partial(_on_threads, 1, work), partial(_on_threads, 2, work)
        compare(f"one thread / two, {mode}, n = {n:,}", seconds, one, two, least=1.5)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            peak = pool.submit(_peak_memory, mode, sizes[-1]).result()
        report(f"GB of the whole process, {mode}, n = {sizes[-1]:,}", peak / 1e9, most=2)


def _on_threads(threads: int, work: Work) -> None:
    torch.set_num_threads(threads)
    work()
    torch.set_num_threads(1)


def _peak_memory(mode: str, n: int) -> int:
    updating(mode, regular(n))
    if (status := Path("/proc/self/status")).exists():  # Linux's ru_maxrss has the parent's peak.
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def main() -> None:
    parts = {
        "floor": beside_the_floor,
        "titanlib": beside_titanlib,
        "release": beside_the_release,
        "scale": at_scale,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes; targets do not apply")
    parser.add_argument("--only", choices=parts, help="run one part")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    sizes, seconds = ([50, 2000], 0.05) if args.quick else ([50, 10_000, 1_000_000], 3.0)
    for name in [args.only] if args.only else parts:
        parts[name](sizes, seconds)


if __name__ == "__main__":
    main()
