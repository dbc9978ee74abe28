"""DWDA beside decentralized gradient descent, gradient tracking and a central server.

Each method gets its best mean over one grid: the step, its schedule, and whether it reports the
last iterate or the running average. 64 agents sit on an 8 by 8 lattice.
"""

from collections.abc import Callable, Sequence
from functools import partial
from inspect import signature
from itertools import product
from typing import Any

import numpy as np
import torch

from dwda_torch import DWDA, Metropolis, graphs

from ..common.baselines import CentralDualAveraging, GradientDescent, GradientTracking
from ..common.harness import Experiment, checkpoints, options
from .problems import D, Hinge, Logistic, Problem, Stream

N = 64
STEPS = tuple(4.0**power for power in range(-3, 4))
DEFAULT_LR = signature(DWDA).parameters["lr"].default
BOTH = ("sqrt", "constant")


def main(argv: Sequence[str] | None = None) -> Experiment:
    with Experiment("comparison", options(__doc__, rounds=500).parse_args(argv)) as experiment:
        seeds, rounds = experiment.seeds, checkpoints(experiment.rounds, 12)
        graph = graphs.disjoint_union([graphs.grid(N)] * len(seeds), N)
        steps = (0.25, 1.0) if experiment.quick else STEPS
        # For each method: how to build it, its schedules and its steps.
        methods: dict[str, tuple[Callable[..., Any], Sequence[str], Sequence[float]]] = {
            "DWDA, defaults": (lambda x, **o: DWDA([x], graph, **o), ["adagrad"], [DEFAULT_LR]),
            "DWDA, defaults but lr": (lambda x, **o: DWDA([x], graph, **o), ["adagrad"], steps),
            "DWDA, Metropolis": (
                lambda x, **o: DWDA([x], graph, weights=Metropolis(), **o),
                BOTH,
                steps,
            ),
            "DWDA, exact": (lambda x, **o: DWDA([x], graph, exact=True, **o), ["constant"], steps),
            "gradient descent": (partial(GradientDescent, graph=graph), BOTH, steps),
            "gradient tracking": (partial(GradientTracking, graph=graph), BOTH, steps),
            "central dual averaging": (partial(CentralDualAveraging, n=N), BOTH, steps),
        }
        problems = {
            "hinge": Hinge(seeds),
            "logistic": Logistic(seeds),
            "noisy sensors": Stream(seeds, N, experiment.rounds),
        }
        for title, problem in problems.items():
            panel = experiment.panel(title, y="f(x) - f*, mean over agents", log="xy")
            for name, (build, schedules, lrs) in methods.items():
                tried = {}
                for schedule, lr in experiment.progress(list(product(schedules, lrs)), name):
                    x = torch.zeros(len(seeds) * N, D, dtype=torch.float64)
                    method = build(x, lr=lr, schedule=schedule, constraint=problem.constraint)
                    last, average = excess_losses(method, x, problem, rounds)
                    tried[schedule, lr, "last"], tried[schedule, lr, "average"] = last, average
                (schedule, lr, point), best = min(tried.items(), key=lambda t: t[1][:, -1].mean())
                panel.curve(name, rounds, best.clip(min=1e-12))
                choice = {"schedule": schedule, "lr": lr, "iterate": point}
                experiment.row({"problem": title, "method": name, "excess": best[:, -1], **choice})
    return experiment


def excess_losses(method: Any, x: torch.Tensor, problem: Problem, rounds: np.ndarray) -> np.ndarray:
    """The agents' mean f - f* at their iterates and running averages, as [2, seeds, points]."""
    average = x.clone()
    seen: list[torch.Tensor] = []
    for t in range(1, rounds[-1] + 1):
        x.grad = problem.gradient(x, t - 1)
        method.step()
        average.lerp_(x, 1 / (t + 1))
        if t == rounds[len(seen)]:
            seen.append(torch.stack([problem.excess(point).mean(1) for point in (x, average)]))
    return torch.stack(seen, -1).numpy()


if __name__ == "__main__":
    main()
