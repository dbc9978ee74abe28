"""An MLP and a small CNN on scikit-learn's digits, trained by a ring of eight agents.

Each agent has 180 images and takes batches of 16; central SGD takes batches of 128, with the same
lr and as many steps. Accuracy is the mean over the agents' own models on 357 held-out images.
A seed takes a minute, so the default is three.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from dwda_torch import DWDA, Agents, Metropolis, Trust, graphs
from dwda_torch.weights import WeightRule

from ..common.harness import Experiment, options
from .data import digits

AGENTS, EACH, BATCH, LR, POINTS = 8, 180, 16, 0.3, 10
MODELS: dict[str, Callable[[], nn.Module]] = {
    "MLP": lambda: nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)),
    "CNN": lambda: nn.Sequential(
        nn.Conv2d(1, 8, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(72, 10)
    ),
}
RUNS: dict[str, tuple[str, WeightRule | None]] = {
    "central SGD": ("shuffled", None),
    "shuffled, Trust": ("shuffled", Trust()),
    "sorted, Metropolis": ("sorted", Metropolis()),
    "sorted, Trust": ("sorted", Trust()),
    "two scrambled, Metropolis": ("scrambled", Metropolis()),
    "two scrambled, Trust": ("scrambled", Trust()),
    "without those two": ("without", Metropolis()),
}


def main(argv: Sequence[str] | None = None) -> Experiment:
    args = options(__doc__, rounds=2000).parse_args(argv)
    args.seeds = args.seeds or (1 if args.quick else 3)
    with Experiment("digits", args, columns=2) as experiment:
        rounds, final = experiment.rounds, {}
        for model in MODELS:
            panel = experiment.panel(model, y="test error, %", log="y")
            for name, (split, rule) in RUNS.items():
                seeds = experiment.progress(experiment.seeds, f"{model}, {name}")
                curves = np.array([train(model, split, rule, seed, rounds) for seed in seeds])
                panel.curve(name, rounds // POINTS * np.arange(1, POINTS + 1), 100 - curves)
                final[model, name] = curves[:, -1]
        for name in RUNS:
            experiment.row({"accuracy, %": name, **{m: final[m, name] for m in MODELS}})
    return experiment


def train(model: str, split: str, rule: WeightRule | None, seed: int, rounds: int) -> list[float]:
    """The test accuracy after each tenth of a run. Without a rule, one agent runs plain SGD."""
    images, labels, test = deal(split, seed)
    torch.manual_seed(seed)
    batch = BATCH
    if rule is None:
        images, labels, batch = images.flatten(0, 1)[None], labels.view(1, -1), AGENTS * BATCH
    n = len(images)
    agents = Agents(MODELS[model](), n)
    optimizer = (
        torch.optim.SGD(agents.parameters(), lr=LR)
        if rule is None
        else DWDA(agents.parameters(), graphs.cycle(n), lr=LR, schedule="constant", weights=rule)
    )
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda t: min(1, 4 * (1 - t / rounds)))
    accuracy, own = [], torch.arange(n).unsqueeze(1)
    for _ in range(POINTS):
        for _ in range(rounds // POINTS):
            picks = own, torch.randint(labels.size(1), (n, batch))
            optimizer.zero_grad()
            agents.losses(cross_entropy, images[picks], labels[picks]).sum().backward()
            optimizer.step()
            scheduler.step()
        with torch.no_grad():
            guesses = agents(test[0].expand(n, *test[0].shape)).argmax(2)
        accuracy.append(100 * float((guesses == test[1]).float().mean()))
    return accuracy


def deal(split: str, seed: int) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
    """Each agent's images and labels, and the held-out ones."""
    images, labels = digits()
    generator = torch.Generator().manual_seed(seed)
    shared, held = torch.randperm(len(labels), generator=generator).tensor_split([AGENTS * EACH])
    if split == "sorted":
        shared = shared[labels[shared].argsort(stable=True)]
    shards = shared.view(AGENTS, EACH)
    bad = torch.randperm(AGENTS, generator=generator) < 2
    shards = shards[~bad] if split == "without" else shards
    own = labels[shards]
    if split == "scrambled":
        own[bad] = own[bad][:, torch.randperm(EACH, generator=generator)]
    return images[shards], own, (images[held], labels[held])


if __name__ == "__main__":
    main()
