"""Who learns most in a given time on slow links: DWDA with two bits, DDP, PowerSGD or local SGD?

Four ranks train a transformer of 202,000 parameters, each behind a rate-limited uplink. Every
method gets the same seconds. A trial on those links finds how many steps it can take in them, and
its warm-up and annealing are fitted to that number. So is its lr, which is doubled or halved for as
long as that helps, on a seed of its own. The ranks' mean model is scored, off the clock. It needs
Linux, root, iproute2 and an idle machine.
"""

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from matplotlib.axes import Axes
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from ..common.harness import Experiment, options
from ..common.panels import Panel
from . import hosts, rivals
from .models import Text
from .training import POINTS, trapezoid

RANKS, BATCH, WIDTH, FIRST_LR = 4, 64, 96, 0.01
AXES = "seconds of training", "validation loss (lower is better)"
METHODS: dict[str, rivals.Method] = {
    "DWDA, bits=2": rivals.dwda(bits=2),
    "DDP": rivals.ddp,
    "PowerSGD": rivals.power_sgd,
    "local SGD": rivals.local_sgd,
}


class Race(Panel):
    """All speeds share one scale, and the first method stands out."""

    def draw(self, axes: Axes) -> None:
        super().draw(axes)
        axes.lines[0].set_linewidth(2.4)
        axes.set(xlim=0, ylim=(2, 3.4))
        axes.grid(alpha=0.3)


def main(argv: Sequence[str] | None = None) -> Experiment:
    parser = options(__doc__)
    parser.add_argument("--mbit", type=float, nargs="*", default=[10, 100, 1000], help="uplinks")
    parser.add_argument("--seconds", type=float, default=10, help="of each run (default: 10)")
    each = f"one for each of {'; '.join(METHODS)}"
    parser.add_argument("--steps", type=int, nargs=len(METHODS), help=f"skip the trials: {each}")
    parser.add_argument("--lr", type=float, nargs=len(METHODS), help=f"skip the tuning: {each}")
    args = parser.parse_args(argv)
    args.seeds = args.seeds or (1 if args.quick else 3)
    if args.quick:
        args.steps, args.lr = [POINTS] * len(METHODS), [FIRST_LR] * len(METHODS)
    if args.steps and min(args.steps) < POINTS:
        parser.error(f"--steps must be at least {POINTS}")
    with Experiment("slow_links", args) as experiment:
        seeds = list(experiment.seeds)
        for mbit in experiment.progress(args.mbit, "speeds"):
            steps = args.steps or rivals.launch(RANKS, mbit, trials, args.seconds)[0]
            lrs = args.lr or list(map(tuned, METHODS, steps, [seeds[-1] + 1] * len(METHODS)))
            plans = list(zip(METHODS, lrs, steps, strict=True))
            report(experiment, mbit, plans, rivals.launch(RANKS, mbit, race, plans, seeds))
        for n in (4, 8, 64, 1024):
            experiment.row({"disagreement of ranks": str(n), **disagreements(n)})
    return experiment


def report(experiment: Experiment, mbit: float, plans: list[tuple], ranks: list[dict]) -> None:
    panel = Race(f"Links of {mbit:,g} Mbit/s", *AXES, log="")
    experiment.panels.append(panel)
    for name, lr, steps in plans:
        runs = list(zip(*(rank[name] for rank in ranks), strict=True))  # By seed, then by rank.
        losses = np.array([scores([each["models"] for each in run]) for run in runs])
        times = np.array([[each["times"] for each in run] for run in runs]).max(1)
        sent = np.array([[each["bytes"] for each in run] for run in runs]).mean(1)
        panel.curve(name, times.mean(0), losses)
        plan = {"Mbit/s": f"{mbit:g}", "method": name, "lr": lr, "steps": steps}
        found = {"seconds": times[:, -1], "validation loss": losses[:, -1]}
        experiment.row({**plan, **found, "kB a rank and step": sent / steps / 1000})


def tuned(name: str, steps: int, seed: int) -> float:
    """The lr that beats its half and its double, in runs within a factor of 1.2 of this length."""
    steps, lr = round(2 ** (round(2 * math.log2(steps)) / 2)), FIRST_LR
    for factor in (2, 0.5):
        while final_loss(name, lr * factor, steps, seed) < final_loss(name, lr, steps, seed):
            lr *= factor
    return lr


@cache
def final_loss(name: str, lr: float, steps: int, seed: int) -> float:
    """The links' speed changes no result, so it is not limited."""
    ranks = rivals.launch(RANKS, None, train, name, lr, steps, seed)
    found = scores([rank["models"][-1:] for rank in ranks])[0]
    return found if math.isfinite(found) else math.inf


def trials(seconds: float) -> list[int]:
    """On each rank: how many steps each method can take."""
    found = []
    for name in METHODS:
        steps, times = 10, torch.zeros(1)
        while times[-1] < seconds / 4:
            steps *= 2
            times = torch.tensor(train(name, FIRST_LR, steps, 0)["times"])
            dist.all_reduce(times, dist.ReduceOp.MAX)
        # The first fifth holds every method's start, and the rest whole periods of local SGD.
        pace = float(times[-1] - times[POINTS // 5 - 1]) / (0.8 * steps)
        found.append(max(steps + round((seconds - float(times[-1])) / pace), POINTS))
    return found


def race(plans: list[tuple], seeds: list[int]) -> dict[str, list[dict[str, Any]]]:
    """On each rank: every method's runs. They take turns, so that a busy spell is shared."""
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in METHODS}
    for seed in seeds:
        for name, lr, steps in plans:
            runs[name].append(train(name, lr, steps, seed))
    return runs


def train(name: str, lr: float, steps: int, seed: int) -> dict[str, Any]:
    """On each rank: its model and the time after each tenth of a run, and the bytes that left."""
    task, rank = Text(RANKS, apart=False, width=WIDTH), dist.get_rank()
    torch.manual_seed(seed)
    module, models, times = task.model(), [], []
    with ExitStack() as stack:
        model, optimizer = METHODS[name](module, lr, stack)
        scheduler, before = trapezoid(optimizer, steps), hosts.bytes_on_the_wire()
        dist.barrier()
        start = time.perf_counter()
        for part in np.array_split(range(steps), POINTS):
            for _ in part:
                inputs, targets = task.batch(BATCH // RANKS)
                optimizer.zero_grad()
                cross_entropy(model(inputs[rank]), targets[rank]).backward()
                optimizer.step()
                scheduler.step()
            times.append(time.perf_counter() - start)
            models.append(parameters_to_vector(module.parameters()).detach())
    sent = hosts.bytes_on_the_wire() - before
    return {"models": torch.stack(models), "times": times, "bytes": sent}


@torch.no_grad()
def scores(ranks: list[Tensor]) -> list[float]:
    """The validation loss of the ranks' mean, for each row of their models."""
    task, found = Text(1, apart=False, width=WIDTH), []
    model = task.model()
    for mean in torch.stack(ranks).mean(0):
        vector_to_parameters(mean, model.parameters())
        found.append(task.score(model))
    return found


def disagreements(n: int) -> dict[str, float]:
    """An agent's lasting squared distance from the mean, in units of the noise of one step.

    It is the sum, over the rounds, of what mixing whole rows has left of a step. Each partner
    halves that, until n agents share it. A ring's Metropolis weights have the eigenvalues below.
    """
    ring = (1 + 2 * np.cos(2 * np.pi * np.arange(1, n) / n)) / 3
    partners = sum(2.0**-rounds - 1 / n for rounds in range(n.bit_length()))
    return {"one partner": partners, "ring": (1 / (1 - ring**2)).sum() / n}


if __name__ == "__main__":
    main()
