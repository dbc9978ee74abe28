"""Threads for a large round. Numba's own would load a second OpenMP, and kill forked children."""

import os
from collections.abc import Callable, Sequence
from concurrent import futures
from contextlib import suppress
from functools import cache
from typing import Any


def share(work: Callable[[int, Any], None], parts: int, scratches: Sequence[Any]) -> None:
    """Call work(part, scratch) for each part, on a thread for each scratch.

    Threads take the parts as they come, so a core that has other work holds nobody up.
    """
    waiting = iter(range(parts))

    def take(scratch: Any) -> None:
        for part in waiting:
            work(part, scratch)

    helpers = []
    # Once the main thread has ended, Python refuses pools. The caller then takes every part.
    with suppress(RuntimeError):
        for scratch in scratches[1:]:
            helpers.append(_pool(os.getpid(), len(scratches) - 1).submit(take, scratch))
    try:
        take(scratches[0])
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()


@cache
def _pool(process: int, threads: int) -> futures.Executor:
    """One for each process, since a forked child has none of its parent's threads."""
    return futures.ThreadPoolExecutor(threads)
