"""Neural networks under schedule="adam", on a ring or in two bits, beside central AdamW.

A byte-level transformer learns Python's standard library, and a CNN the digits. All methods see
the same total batch, warm up over the first quarter of the run and anneal over the last. Each
takes the lr of one grid that is best on the first seed. The agents' mean model is scored. A seed
takes minutes, so the default is three.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.functional import cross_entropy
from torch.optim.lr_scheduler import LambdaLR

from dwda_torch import DWDA, Agents, graphs

from ..common.harness import Experiment, options
from .models import Digits, Task, Text

POINTS = 10


class Run(NamedTuple):
    task: Callable[[int], Task]
    #: None for central AdamW, which pools the agents' batches.
    options: dict[str, Any] | None
    graph: Callable[[int], Any] = graphs.cycle
    #: The share of messages that are lost, and of agents that die half way.
    loss: float = 0.0
    deaths: float = 0.0


def _text(n: int, apart: bool) -> Callable[[int], Task]:
    return lambda seed: Text(n, apart)


def _partners(n: int, bits: int | None, **faults: float) -> Run:
    return Run(_text(n, False), {"bits": bits}, graphs.OnePartner, **faults)


_DIGITS = partial(Digits, 8, 0.1)
#: For each study: its score, the total batch, the grid of lr, and the runs.
STUDIES: dict[str, tuple[str, int, tuple[float, ...], dict[str, Run]]] = {
    "text": (
        "validation loss",
        64,
        (0.02, 0.04, 0.08),
        {
            "central AdamW": Run(_text(1, False), None),
            "4 agents": Run(_text(4, False), {}),
            "8 agents": Run(_text(8, False), {}),
            "4 agents, own files": Run(_text(4, True), {}),
            "8 agents, own files": Run(_text(8, True), {}),
        },
    ),
    "bits": (
        "validation loss",
        64,
        (0.02, 0.04, 0.08),
        {
            "central AdamW": Run(_text(1, False), None),
            "4 agents, 2 bits": _partners(4, 2),
            "8 agents, 2 bits": _partners(8, 2),
            "8 agents, whole rows": _partners(8, None),
            "20% lost, 2 bits": _partners(8, 2, loss=0.2),
            "20% lost, whole rows": _partners(8, None, loss=0.2),
            "2 die, 2 bits": _partners(8, 2, deaths=0.25),
            "2 die, whole rows": _partners(8, None, deaths=0.25),
        },
    ),
    "digits": (
        "test error in percent",
        128,
        (0.01, 0.03, 0.1),
        {
            "central AdamW": Run(_DIGITS, None),
            "8 agents, Dirichlet(0.1)": Run(_DIGITS, {}),
            "the same, local_moments": Run(_DIGITS, {"local_moments": True}),
        },
    ),
}


def main(argv: Sequence[str] | None = None) -> Experiment:
    parser = options(__doc__, rounds=400)
    parser.add_argument("--only", choices=STUDIES, help="run one study")
    parser.add_argument("--runs", nargs="+", metavar="NAME", help="only these rows of its table")
    parser.add_argument("--lr", type=float, nargs="+", help="the grid, in place of the study's")
    args = parser.parse_args(argv)
    if unknown := set(args.runs or ()).difference(*(runs for *_, runs in STUDIES.values())):
        parser.error(f"no study has a run named {min(unknown)!r}")
    args.seeds = args.seeds or (1 if args.quick else 3)
    with Experiment("training", args, columns=2) as experiment:
        rounds = POINTS if args.quick else experiment.rounds
        for short, (score, batch, grid, runs) in STUDIES.items():
            if args.only not in (None, short):
                continue
            panel, (first, *later) = experiment.panel(short, y=score, log="y"), experiment.seeds
            lrs = args.lr or (grid[:1] if args.quick else grid)
            for name, run in runs.items():
                if name not in (args.runs or runs):
                    continue
                tried = {
                    lr: train(run, lr, first, batch, rounds)
                    for lr in experiment.progress(lrs, name)
                }
                lr = min(tried, key=lambda lr: tried[lr][-1])
                curves = np.array([tried[lr], *(train(run, lr, s, batch, rounds) for s in later)])
                panel.curve(name, rounds // POINTS * np.arange(1, POINTS + 1), curves)
                experiment.row({short: name, score: curves[:, -1], "lr": lr})
    return experiment


def train(run: Run, lr: float, seed: int, batch: int, rounds: int) -> list[float]:
    """The score after each tenth of a run."""
    task = run.task(seed)
    torch.manual_seed(seed)
    model, n = task.model(), task.n
    optimizer: torch.optim.Optimizer
    if run.options is None:
        optimizer = torch.optim.AdamW(model.parameters(), lr=lr, weight_decay=0.01)
    else:
        model = agents = Agents(model, n)
        settings = {"lr": lr, "schedule": "adam", "weight_decay": 0.01, **run.options}
        graph = run.graph(n)
        graph = graphs.LinkLoss(graph, run.loss, symmetric=False, seed=seed) if run.loss else graph
        optimizer = DWDA(model.parameters(), graph, **settings)
    scheduler, scores = trapezoid(optimizer, rounds), []
    for point in range(POINTS):
        alive = torch.arange(n) < n * (1 - run.deaths * (point >= POINTS // 2))
        for t in range(point * (rounds // POINTS), (point + 1) * (rounds // POINTS)):
            inputs, targets = task.batch(batch // n)
            optimizer.zero_grad()
            if run.options is None:
                cross_entropy(model(inputs.flatten(0, 1)), targets.flatten()).backward()
            else:
                agents.losses(cross_entropy, inputs, targets).sum().backward()
            if isinstance(optimizer, DWDA) and not alive.all():
                optimizer.step(edge_index=graph(t)[:, alive[graph(t)].all(0)])
            else:
                optimizer.step()
            scheduler.step()
        with torch.no_grad():
            mean = model if run.options is None else agents.consensus(alive.float())
            scores.append(task.score(mean))
    return scores


def trapezoid(optimizer: torch.optim.Optimizer, rounds: int) -> LambdaLR:
    """Warm up over the first quarter of a run, and anneal over the last."""
    return LambdaLR(optimizer, lambda t: min(1, 4 * (t + 1) / rounds, 4 * (1 - t / rounds)))


if __name__ == "__main__":
    main()
