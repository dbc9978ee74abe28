"""Ten agents train an MLP on the digits; two of them are faulty, or some are honest but unusual.

The graph is 4-regular and batches have 16 images. Accuracy is that of `Agents.consensus`, weighted
by trust, on 397 held-out images. "Without" trains the other eight alone. A seed fixes the batches,
so runs whose shares stay at 1 equal those of Metropolis. Three seeds by default.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from dwda_torch import DWDA, Agents, Metropolis, Trust, graphs
from dwda_torch.weights import WeightRule

from ..common import splits
from ..common.harness import Experiment, options
from .data import digits

AGENTS, SHARED, BATCH, POINTS, RARE = 10, 1400, 16, 10, 8
#: The agents that are faulty, or whose batches are small.
TWO = [0, 5]
OPTIMIZERS: dict[str, dict[str, Any]] = {
    "constant": {"schedule": "constant", "lr": 0.3},
    "momentum": {"schedule": "constant", "lr": 0.03, "momentum": 0.9},
    "adam": {"schedule": "adam", "lr": 0.003},
}
SCALED = {"sign": -1, "times 30": 30}
#: The spread of pure noise in each entry; about 25 times that of a first gradient.
NOISE = 0.3
FAULTY_SPLITS = ("even", "Dirichlet(0.5)")
HONEST_SPLITS = (*FAULTY_SPLITS, "Dirichlet(0.1)", "sorted", "rare class", "small batches")
#: Each rule, and the faults that it meets.
RULES = {
    "Metropolis": (Metropolis(), ["without"]),
    "Trust": (Trust(), ["times 30", "noise", "sign", "labels"]),
    "strict": (Trust(strict=True), ["sign", "labels"]),
}


class Run(NamedTuple):
    split: str
    #: "none", "sign", "times 30", "noise", "labels" or "without".
    fault: str
    seed: int


def main(argv: Sequence[str] | None = None) -> Experiment:
    parser = options(__doc__, rounds=1500)
    parser.add_argument("--optimizer", choices=OPTIMIZERS, default="constant")
    args = parser.parse_args(argv)
    args.seeds = args.seeds or (1 if args.quick else 3)
    with Experiment("bad_data", args, columns=2) as experiment:
        seeds, rounds = experiment.seeds, experiment.rounds
        curves, shares = {}, {}
        for name, (rule, faults) in RULES.items():
            cases = [(split, fault) for split in FAULTY_SPLITS for fault in faults]
            cases += [(split, "none") for split in HONEST_SPLITS]
            runs = [Run(*case, seed) for case in cases for seed in seeds]
            accuracy, share = train(runs, rule, rounds, OPTIMIZERS[args.optimizer])
            for place, case in enumerate(cases):
                own = slice(place * len(seeds), (place + 1) * len(seeds))
                curves[(*case, name)], shares[(*case, name)] = accuracy[own], share[own]

        for split in FAULTY_SPLITS:
            panel, row = experiment.panel(split, y="test error, %", log="y"), {}
            for name, (_, faults) in RULES.items():
                for fault in faults:
                    curve, label = curves[split, fault, name], f"{fault}, {name}"
                    panel.curve(label, rounds // POINTS * np.arange(1, POINTS + 1), 100 - curve)
                    row[label] = curve[:, -1]
            experiment.row({"accuracy, %": split, **row})
        for split in HONEST_SPLITS:
            row = {name: curves[split, "none", name][:, -1] for name in RULES}
            least = shares[split, "none", "Trust"].min()
            experiment.row({"no fault": split, **row, "least mean share, Trust": least})
    return experiment


def train(
    runs: list[Run], rule: WeightRule, rounds: int, settings: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Run side by side. Return the accuracy [runs, points] and the mean shares [runs, agents]."""
    images, labels = digits()
    images = images.flatten(1)
    dealt = [deal(run, labels) for run in runs]
    shards = [shard for own, _ in dealt for shard in own]
    sizes = torch.tensor([len(shard) for shard in shards]).unsqueeze(1)
    pool = nn.utils.rnn.pad_sequence(shards, batch_first=True)
    targets, weights = labels[pool], torch.full((len(shards), BATCH), 1 / BATCH)
    agents, edges = Agents(model(0), len(shards)), []
    rows: list[slice] = []
    noisy: list[int] = []
    for run, (own, _) in zip(runs, dealt, strict=True):
        start = rows[-1].stop if rows else 0
        rows.append(slice(start, start + len(own)))
        edges.append(graphs.random_regular(len(own), seed=run.seed) + start)
        for stacked, one in zip(agents.parameters(), model(run.seed).parameters(), strict=True):
            stacked.detach()[rows[-1]] = one.detach()
        two = torch.tensor(TWO) + start
        if run.fault in SCALED:
            weights[two] *= SCALED[run.fault]
        elif run.fault == "noise":
            noisy += two.tolist()
        elif run.fault == "labels":
            targets[two] = 9 - targets[two]
        elif run.split == "small batches":
            weights[two] = (torch.arange(BATCH) < 2) / 2

    graph = torch.cat(edges, dim=1)
    optimizer = DWDA(agents.parameters(), graph, weights=rule, average=False, **settings)
    draws = torch.cat([uniform(run, rounds) for run in runs], dim=1).unbind()
    accuracy, share = np.zeros((len(runs), POINTS)), torch.zeros(len(shards))
    for point in range(POINTS):
        for draw in draws[point * (rounds // POINTS) :][: rounds // POINTS]:
            picks = (draw * sizes).long()
            logits = agents(images[pool.gather(1, picks)])
            losses = cross_entropy(logits.mT, targets.gather(1, picks), reduction="none")
            optimizer.zero_grad()
            (losses * weights).sum().backward()
            for param in agents.parameters():
                assert param.grad is not None
                param.grad[noisy] = NOISE * torch.randn_like(param[noisy])
            optimizer.step()
            share += optimizer.share
        for place, (network, (_, held)) in enumerate(zip(rows, dealt, strict=True)):
            trust = torch.zeros(len(shards))
            trust[network] = optimizer.trust[network]
            right = agents.consensus(trust)(images[held]).argmax(1) == labels[held]
            accuracy[place, point] = 100 * float(right.float().mean())
    shares = nn.utils.rnn.pad_sequence([share[own] for own in rows], batch_first=True)
    return accuracy, shares.numpy() / (rounds // POINTS * POINTS)


def uniform(run: Run, rounds: int) -> Tensor:
    """What picks the batches [rounds, agents, BATCH], whatever the rule and the other runs."""
    draws = torch.rand(rounds, AGENTS, BATCH, generator=torch.Generator().manual_seed(run.seed))
    return draws[:, present(run)]


def present(run: Run) -> list[int]:
    return [i for i in range(AGENTS) if run.fault != "without" or i not in TWO]


def model(seed: int) -> nn.Module:
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


def deal(run: Run, labels: Tensor) -> tuple[list[Tensor], Tensor]:
    """The numbers of each agent's images, and of the held-out ones."""
    rng = np.random.default_rng(run.seed)
    shared, held = torch.from_numpy(rng.permutation(len(labels))).tensor_split([SHARED])
    shards = list(shared.chunk(AGENTS))
    if run.split == "sorted":
        shards = [shared[part] for part in splits.by_label(labels[shared], AGENTS)]
    elif run.split == "rare class":
        shards = list(shared[labels[shared] != RARE].tensor_split(AGENTS))
        shards[3] = torch.cat([shards[3], shared[labels[shared] == RARE]])
    elif run.split.startswith("Dirichlet"):
        parts = splits.dirichlet(labels[shared], AGENTS, float(run.split[10:-1]), rng, BATCH)
        shards = [shared[part] for part in parts]
    return [shards[i] for i in present(run)], held


if __name__ == "__main__":
    main()
