"""Who learns most in a given time on slow links: DWDA with two bits, DDP, PowerSGD or local SGD?

Four ranks train the transformer of experiments.training, each behind a rate-limited uplink. Every
method gets the same seconds: a trial measures its step, and its warm-up and annealing are fitted
to the steps that it can take. Its lr is doubled or halved for as long as that helps a run of
--rounds steps. The ranks' mean model is scored. It needs Linux, root and iproute2.
"""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from ..common.harness import Experiment, options
from . import hosts, rivals
from .models import Text, Transformer
from .training import POINTS, trapezoid

RANKS, BATCH = 4, 64
METHODS: dict[str, rivals.Method] = {
    "DWDA, bits=2": rivals.dwda(bits=2),
    "DDP": rivals.ddp,
    "PowerSGD": rivals.power_sgd,
    "local SGD": rivals.local_sgd,
}


def main(argv: Sequence[str] | None = None) -> Experiment:
    parser = options(__doc__, rounds=120)
    parser.add_argument("--mbit", type=float, nargs="*", default=[10, 100, 1000], help="uplinks")
    parser.add_argument("--seconds", type=float, help="of each run (default: 10, or 1 if quick)")
    text = f"skip the tuning: one for each of {'; '.join(METHODS)}"
    parser.add_argument("--lr", type=float, nargs=len(METHODS), help=text)
    args = parser.parse_args(argv)
    args.seeds, seconds = args.seeds or 1, args.seconds or (1 if args.quick else 10)
    with Experiment("slow_links", args) as experiment:
        given = args.lr or ([0.02] * len(METHODS) if args.quick else None)
        lrs = dict(zip(METHODS, given or [tune(name, experiment) for name in METHODS], strict=True))
        for mbit in experiment.progress(args.mbit, "speeds"):
            panel = experiment.panel(f"{mbit:g} Mbit/s", x="seconds", y="validation loss")
            ranks = rivals.launch(RANKS, mbit, race, lrs, list(experiment.seeds), seconds)
            for name, lr in lrs.items():
                runs = list(zip(*(rank[name] for rank in ranks), strict=True))
                losses = np.array([scores([each["models"] for each in run]) for run in runs])
                times = np.array([run[0]["times"] for run in runs])
                panel.curve(name, times.mean(0), losses)
                cells = {"validation loss": losses[:, -1], "seconds": times[:, -1]}
                cells["steps"] = np.array([run[0]["steps"] for run in runs])
                cells["kB a rank and step"] = np.array([run[0]["sent"] / 1000 for run in runs])
                experiment.row({"Mbit/s": f"{mbit:g}", "method": name, "lr": lr, **cells})
        for n in (4, 8, 64, 1024):
            experiment.row({"disagreement of ranks": str(n), **disagreements(n)})
    return experiment


def tune(name: str, experiment: Experiment) -> float:
    """The lr that beats both its half and its double. The links' speed changes no result."""

    @cache
    def loss(lr: float) -> float:
        ranks = rivals.launch(RANKS, None, train, name, lr, experiment.seeds[0], experiment.rounds)
        found = scores([rank["models"][-1:] for rank in ranks])[0]
        experiment.row({"tuning": name, "lr": lr, "validation loss": found})
        return found if np.isfinite(found) else np.inf

    lr = 0.02
    for factor in (2, 0.5):
        while loss(lr * factor) < loss(lr):
            lr *= factor
    return lr


def race(lrs: dict[str, float], seeds: list[int], seconds: float) -> dict[str, list[dict]]:
    """On each rank: every method's runs."""
    runs = {}
    for name, lr in lrs.items():
        times = train(name, lr, 0, 4 * POINTS)["times"]
        # Steps 9 to 40 are past every method's start, and hold whole periods of local SGD.
        steps = torch.tensor(round(seconds * 32 / (times[-1] - times[1])))
        dist.broadcast(steps, 0)
        sent = hosts.bytes_on_the_wire()
        runs[name] = [train(name, lr, seed, max(int(steps), POINTS)) for seed in seeds]
        for run in runs[name]:
            run["sent"] = (hosts.bytes_on_the_wire() - sent) / len(seeds) / run["steps"]
    return runs


def train(name: str, lr: float, seed: int, steps: int) -> dict:
    """On each rank: its model and the time after each tenth of a run."""
    task, rank = Text(RANKS, apart=False), dist.get_rank()
    torch.manual_seed(seed)
    module, models, times = task.model(), [], []
    with ExitStack() as stack:
        model, optimizer = METHODS[name](module, lr, stack)
        scheduler = trapezoid(optimizer, steps)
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
    return {"models": torch.stack(models), "times": times, "steps": steps}


def scores(ranks: list[Tensor]) -> list[float]:
    """The validation loss of the ranks' mean, for each row of their models."""
    task, model, found = Text(1, apart=False), Transformer(), []
    with torch.no_grad():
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
