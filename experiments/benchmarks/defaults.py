"""A step of `DWDA` with its defaults: beside the last release, the floor, and AdamW.

One thread; graphs are 4-regular and tensors float32.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from dwda_torch import DWDA

from .release import imported, unpacked
from .step import WARM_UP, floor, regular
from .timing import Work, race, report

MANY: list[tuple[int, ...]] = [(10, 10)] * 200


def stepping(build: Callable[..., Any], n: int, shapes: list[tuple[int, ...]]) -> Work:
    """Gradients take turns, since one that never changes is nothing like training."""
    params = [torch.zeros(n, *shape, requires_grad=True) for shape in shapes]
    draws = 2 if n * params[0][0].numel() > 100_000 else 32
    gradients = itertools.cycle([[torch.randn_like(p) for p in params] for _ in range(draws)])
    optimizer = build(params)

    def work() -> None:
        for param, gradient in zip(params, next(gradients), strict=True):
            param.grad = gradient
        optimizer.step()

    return work


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes; targets do not apply")
    quick = parser.parse_args().quick
    big, seconds = (20_000, 0.05) if quick else (1_000_000, 3.0)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    # Among so many agents with so few gradients each, some look biased.
    warnings.filterwarnings("ignore", "Trust has long been")

    for n in (50, 10_000, big):
        t = race(
            seconds, ours=stepping(partial(DWDA, graph=regular(n)), n, [(1,)]), floor=floor(n, 1)
        )
        report(
            f"step / floor, n = {n:,}, d = 1 ({1e6 * t['ours']:,.0f} us)", t["ours"] / t["floor"]
        )

    adam = partial(DWDA, graph=regular(8), schedule="adam", weight_decay=0.01)
    t = race(
        seconds,
        default=stepping(partial(DWDA, graph=regular(8)), 8, MANY),
        adam=stepping(adam, 8, MANY),
        adamw=stepping(torch.optim.AdamW, 8, MANY),
    )
    report("defaults / AdamW, 8 agents, 200 tensors", t["default"] / t["adamw"])
    report('"adam" / AdamW, 8 agents, 200 tensors', t["adam"] / t["adamw"], most=1)

    with unpacked() as folder:
        builds = {"ours": DWDA, "released": imported(folder).DWDA}
        cases: list[tuple[str, int, Any]] = [
            ("50 agents, d = 1", 50, [(1,)]),
            (f"8 agents, d = {big // 5:,}", 8, [(big // 5,)]),
            ("8 agents, 200 tensors", 8, MANY),
        ]
        for name, n, shapes in cases:
            works = {
                k: stepping(partial(b, graph=regular(n)), n, shapes) for k, b in builds.items()
            }
            for work in list(works.values()) * WARM_UP:
                work()
            t = race(seconds, **works)
            report(f"step / release's, {name}", t["ours"] / t["released"], most=1.25)


if __name__ == "__main__":
    main()
