"""Timing that is fair on a busy machine."""

import statistics
import time
from collections.abc import Callable

Work = Callable[[], object]


def race(seconds: float, **works: Work) -> dict[str, float]:
    """The median seconds a call of each work. They take turns, so that all see the same load."""
    calls = {}
    for name, work in works.items():
        for _ in range(3):
            work()
        calls[name] = max(1, round(0.02 / _timed(work, 1)))
    times: dict[str, list[float]] = {name: [] for name in works}
    end = time.perf_counter() + seconds
    while time.perf_counter() < end or len(times[name]) < 5:
        for name, work in works.items():
            times[name].append(_timed(work, calls[name]))
    return {name: statistics.median(values) for name, values in times.items()}


def report(
    what: str, ratio: float, *, most: float | None = None, least: float | None = None
) -> None:
    """Print a ratio, beside its target if it has one."""
    if most is None and least is None:
        print(f"| {what} | {ratio:.2f} |", flush=True)
        return
    met = (most is None or ratio <= most) and (least is None or ratio >= least)
    target = f"at most {most:g}" if most is not None else f"at least {least:g}"
    print(f"| {what} | {ratio:.2f} | {target} | {'met' if met else 'MISSED'} |", flush=True)


def _timed(work: Work, calls: int) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        work()
    return (time.perf_counter() - start) / calls
