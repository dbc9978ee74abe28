"""How time and memory grow with agents and rounds, and a whole round beside tvopt's.

Memory is what the optimizer keeps between steps, plus the most that one step allocates on top.
"""

import argparse
import itertools
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.profiler import profile

from dwda_torch import DOA, DWDA, Ball, Metropolis

from .step import regular, step
from .timing import Work, race, report

LR = 0.1


def memory(n: int, d: int, rounds: int) -> int:
    """The peak bytes of tensors, from building an optimizer to its last step."""
    edges = regular(n)
    with profile(profile_memory=True) as trace:
        x = torch.zeros(n, d, requires_grad=True)
        x.grad, losses = torch.randn(n, d), torch.rand(n)
        options: dict[str, Any] = {"schedule": "sqrt", "weights": DOA(), "average": False}
        opt = DWDA([x], edges, constraint=Ball(0.5), **options)
        for _ in range(rounds):
            opt.step(losses=losses)
    events = [e for e in trace.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(itertools.accumulate(event.nbytes() for event in events))


def whole_run(n: int, d: int, rounds: int) -> Work:
    def work() -> None:
        one = step(n, d)
        for _ in range(rounds):
            one()

    return work


def beside_tvopt(d: int, rounds: int, seconds: float) -> float:
    """Both minimise the mean of |x - b_i|^2 / 2, and must give the same iterates."""
    from tvopt import costs, distributed_solvers, networks, sets

    n, edges = 100, regular(100)
    targets = np.random.default_rng(0).normal(size=(n, d))

    class Distance(costs.Cost):
        def __init__(self, target: np.ndarray) -> None:
            super().__init__(sets.R(d, 1))
            self.target, self.smooth = target.reshape(d, 1), 2

        def gradient(self, x: np.ndarray) -> np.ndarray:
            return x - self.target

    adjacency = np.zeros((n, n))
    adjacency[tuple(edges)] = 1
    problem = {"f": costs.SeparableCost([Distance(b) for b in targets])}
    problem["network"] = networks.Network(adjacency)

    def theirs() -> np.ndarray:
        return np.asarray(distributed_solvers.dpgm(problem, LR, num_iter=rounds))

    x, b = torch.zeros(n, d), torch.from_numpy(targets).float()
    opt = DWDA([x], edges, lr=LR, schedule="constant", weights=Metropolis(), average=False)

    def ours() -> Tensor:
        for _ in range(rounds):
            x.grad = x - b
            opt.step()
        return x

    np.testing.assert_allclose(ours(), theirs().reshape(d, n).T, atol=1e-5)
    t = race(seconds, ours=ours, theirs=theirs)
    return t["theirs"] / t["ours"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes; targets do not apply")
    quick = parser.parse_args().quick
    n, rounds, seconds = (100, 5, 0.05) if quick else (100_000, 300, 4.0)

    for small in (n // 10, n):
        t = race(seconds, small=step(small, 16), large=step(10 * small, 16))
        report(f"time, n = {10 * small:,} / n = {small:,}", t["large"] / t["small"], most=13)
    t = race(seconds, short=whole_run(1000, 16, rounds), long=whole_run(1000, 16, 10 * rounds))
    report(f"time, {10 * rounds:,} / {rounds} rounds, n = 1,000", t["long"] / t["short"], most=13)

    base = memory(n // 10, 16, 5)
    report(f"memory, n = {n:,} / n = {n // 10:,}", memory(n, 16, 5) / base, most=10.1)
    report("memory, d = 160 / d = 16", memory(n // 10, 160, 5) / base, most=10.1)
    report("memory, 50 / 5 rounds", memory(n // 10, 16, 50) / base, most=1.01)

    if not find_spec("tvopt"):
        print("tvopt is not installed")
        return
    # tvopt runs on one thread, and work this small is slower on two.
    for threads in sorted({torch.get_num_threads(), 1}, reverse=True):
        torch.set_num_threads(threads)
        for d, least in ((1, 5), (100, 15)):
            ratio = beside_tvopt(d, 5 if quick else 100, seconds)
            report(f"tvopt's dpgm / whole round, d = {d}, {threads} thread(s)", ratio, least=least)


if __name__ == "__main__":
    main()
