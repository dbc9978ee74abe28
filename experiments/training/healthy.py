"""Healthy networks whose data differ: does `Trust` leave every share at exactly 1?

Each model meets each kind of skew, from the start and from half way, under each schedule. Graphs
and their sizes take turns. The table counts the runs in which some share was ever below 1. One seed
by default.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn import datasets
from torch import Tensor, nn
from torch.nn import functional as F

from dwda_torch import DWDA, Agents, graphs

from ..common import splits
from ..common.harness import Experiment, options

BATCH = 12
SCHEDULES: dict[str, dict[str, Any]] = {
    "sqrt": {"schedule": "sqrt", "lr": 0.3},
    "constant": {"schedule": "constant", "lr": 0.05},
    "momentum": {"schedule": "constant", "lr": 0.01, "momentum": 0.9},
    "adagrad": {},
    "adam": {"schedule": "adam", "lr": 0.003, "weight_decay": 0.01},
}
#: Each gives the links of a round.
GRAPHS: list[tuple[int, Callable[[int], Tensor]]] = [
    (8, lambda t: graphs.cycle(8)),
    (4, lambda t: graphs.complete(4)),
    (16, graphs.LinkLoss(graphs.grid(16), 0.3)),
    (7, lambda t: graphs.star(7)),
    (8, graphs.OnePartner(8)),
    (6, lambda t: graphs.exponential(6, directed=True)),
    (12, graphs.Periodic(graphs.random_tree(12), 2)),
]
SKEWS = ("Dirichlet", "sorted", "gains", "two shifted", "weighted by count", "no data")


class Task(NamedTuple):
    #: The name of a loader of scikit-learn's.
    data: str
    model: Callable[[], nn.Module]
    #: One loss an example, from its outputs, its inputs and its target.
    loss: Callable[[Tensor, Tensor, Tensor], Tensor]


class Attention(nn.Module):
    """One head over the eight rows of an image."""

    def __init__(self) -> None:
        super().__init__()
        self.places = nn.Parameter(torch.randn(8, 8) / 2)
        self.project, self.classify = nn.Linear(8, 18), nn.Linear(48, 10)

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.project(x.view(-1, 8, 8) + self.places).chunk(3, 2)
        return self.classify(((query @ key.mT).softmax(2) @ value).flatten(1))


def near_a_saddle() -> nn.Module:
    """From a small start, a deep network's gradients grow for long before they fall."""
    layers = [nn.Linear(*sizes, bias=False) for sizes in ((13, 10), (10, 10), (10, 3))]
    for layer in layers:
        nn.init.normal_(layer.weight, std=0.03)
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])


def cross_entropy(out: Tensor, x: Tensor, y: Tensor) -> Tensor:
    return F.cross_entropy(out, y, reduction="none")


TASKS = {
    "CNN with BatchNorm": Task(
        "digits",
        lambda: nn.Sequential(
            nn.Unflatten(1, (1, 8, 8)),
            nn.Conv2d(1, 4, 4, 2),
            nn.BatchNorm2d(4),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(36, 10),
        ),
        cross_entropy,
    ),
    "autoencoder": Task(
        "digits",
        lambda: nn.Sequential(nn.Linear(64, 8), nn.Tanh(), nn.Linear(8, 64)),
        lambda out, x, y: 5 * (out - x).square().mean(1),
    ),
    "Huber regression": Task(
        "diabetes",
        lambda: nn.Sequential(nn.Linear(10, 24), nn.SiLU(), nn.Linear(24, 1)),
        lambda out, x, y: F.huber_loss(out[:, 0], y / 100, reduction="none"),
    ),
    "LayerNorm and dropout": Task(
        "breast_cancer",
        lambda: nn.Sequential(
            nn.Linear(30, 16), nn.LayerNorm(16), nn.GELU(), nn.Dropout(0.2), nn.Linear(16, 1)
        ),
        lambda out, x, y: F.binary_cross_entropy_with_logits(out[:, 0], 1.0 * y, reduction="none"),
    ),
    "attention": Task("digits", Attention, cross_entropy),
    "near a saddle": Task("wine", near_a_saddle, cross_entropy),
    "linear, hinge loss": Task(
        "digits",
        lambda: nn.Linear(64, 10),
        lambda out, x, y: F.multi_margin_loss(out, y, reduction="none"),
    ),
    "deep, squared error": Task(
        "diabetes",
        lambda: nn.Sequential(
            nn.Linear(10, 12), nn.ReLU(), nn.Linear(12, 12), nn.ELU(), nn.Linear(12, 1)
        ),
        lambda out, x, y: (out[:, 0] - y / 150).square() / 2,
    ),
}


class Data(NamedTuple):
    """What each agent draws from. Its features are scaled and shifted, and its loss is weighted."""

    examples: list[Tensor]
    gain: Tensor
    shift: Tensor
    weight: Tensor


def main(argv: Sequence[str] | None = None) -> Experiment:
    args = options(__doc__, rounds=600).parse_args(argv)
    args.seeds = args.seeds or 1
    with Experiment("healthy", args, columns=2) as experiment:
        seeds, rounds, held = experiment.seeds, experiment.rounds, []
        for name, task in experiment.progress(TASKS.items(), "models"):
            panel, row = experiment.panel(name, y="least share"), {}
            for schedule, settings in SCHEDULES.items():
                runs = {
                    k: v for seed in seeds for k, v in train(task, settings, seed, rounds).items()
                }
                panel.curve(schedule, range(rounds), [s.amin(1).numpy() for s in runs.values()])
                hit = {run: shares for run, shares in runs.items() if shares.min() < 1}
                row[schedule] = f"{len(hit)} of {len(runs)}"
                held += [(f"{name}, {schedule}, {run}", s.mean(0).min()) for run, s in hit.items()]
            experiment.row({"runs with a share below 1": name, **row})
        for run, least in held:
            experiment.row({"run": run, "least mean share": least})
    return experiment


def train(task: Task, settings: dict[str, Any], seed: int, rounds: int) -> dict[str, Tensor]:
    """Run all skews side by side, and return each run's shares [rounds, agents]."""
    torch.manual_seed(seed)
    x, y = load(task.data)
    runs = list(itertools.product(SKEWS, (0, rounds // 2)))
    sizes, links = zip(*(GRAPHS[(seed + k) % len(GRAPHS)] for k in range(len(runs))), strict=True)
    firsts = [0, *itertools.accumulate(sizes)]
    cycle = [torch.cat([own(t) + firsts[k] for k, own in enumerate(links)], 1) for t in range(60)]
    agents = Agents(task.model(), sum(sizes))
    optimizer = DWDA(agents.parameters(), lambda t: cycle[t % 60], average=False, **settings)
    rng, shares = np.random.default_rng(seed), []
    dealt = [deal(skew, n, x, y, rng) for (skew, _), n in zip(runs, sizes, strict=True)]
    for t in range(rounds):
        if t in (0, rounds // 2):
            now = [pair[t >= start] for pair, (_, start) in zip(dealt, runs, strict=True)]
            examples = [own for data in now for own in data.examples]
            pool = nn.utils.rnn.pad_sequence(examples, batch_first=True)
            counts = torch.tensor([[len(own)] for own in examples])
            gain, shift, weight = map(torch.cat, zip(*(data[1:] for data in now), strict=True))
        picks = pool.gather(1, (torch.rand(len(pool), BATCH) * counts).long())
        inputs = gain * x[picks] + shift
        losses = task.loss(agents(inputs).flatten(0, 1), inputs.flatten(0, 1), y[picks].flatten())
        optimizer.zero_grad()
        (weight * losses.view(-1, BATCH).mean(1)).sum().backward()
        optimizer.step()
        shares.append(optimizer.share)
    names = [f"{skew} from round {start}, seed {seed}" for skew, start in runs]
    return dict(zip(names, torch.stack(shares).split(sizes, 1), strict=True))


def load(name: str) -> tuple[Tensor, Tensor]:
    """Features of about unit size, and the targets."""
    x, y = map(torch.tensor, getattr(datasets, f"load_{name}")(return_X_y=True))
    x = x / 16 if name == "digits" else (x - x.mean(0)) / x.std(0)
    return x.float(), y.float() if y.is_floating_point() else y


def deal(skew: str, n: int, x: Tensor, y: Tensor, rng: np.random.Generator) -> tuple[Data, Data]:
    """The agents' data before the skew arrives, and from then on."""
    still = torch.zeros(n, 1, x.size(1))
    even = Data(splits.evenly(y, n, rng), still + 1, still, torch.ones(n))
    if skew == "Dirichlet":
        classes = y.argsort().argsort() * 5 // len(y) if y.is_floating_point() else y
        return even, even._replace(examples=splits.dirichlet(classes, n, 0.3, rng))
    if skew == "sorted":
        return even, even._replace(examples=splits.by_label(y, n))
    if skew == "gains":
        return even, even._replace(gain=still + 2 ** (2 * torch.rand(n, 1, 1) - 1))
    if skew == "two shifted":
        two = (torch.randperm(n) < 2).view(n, 1, 1)
        return even, even._replace(shift=two * x.std() * torch.randn(x.size(1)))
    if skew == "no data":  # For half of the agents, until it arrives.
        return even._replace(weight=1.0 * (torch.randperm(n) < n // 2)), even
    # As in federated averaging. The largest agent has ten times the data of the smallest.
    counts = 10 ** torch.linspace(0, 1, n)[torch.randperm(n)]
    ends = (counts.cumsum(0) / counts.sum() * len(y)).long()[:-1]
    examples = list(torch.randperm(len(y)).tensor_split(ends))
    return even, even._replace(examples=examples, weight=counts / counts.mean())


if __name__ == "__main__":
    main()
