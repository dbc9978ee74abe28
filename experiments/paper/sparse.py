"""Sparse logistic regression over a switching graph: an l1 term, beside other ways to get one.

Eight agents on a ring, which loses 30% of its links in each round, split scikit-learn's
breast-cancer data. Each method takes the step that gives it the least objective on the first seed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from torch import Tensor
from torch.nn.functional import softplus

from dwda_torch import DWDA, graphs

from ..common import splits
from ..common.baselines import ProximalGradient
from ..common.harness import Experiment, checkpoints, options

AGENTS, L1, LOSS, STEPS = 8, 0.02, 0.3, (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
SUBGRADIENT = "DWDA, subgradient"
METHODS: dict[str, Callable[[Tensor, Any, float], Any]] = {
    "DWDA, l1, exact": lambda x, graph, lr: DWDA(
        [x], graph, lr=lr, schedule="constant", l1=L1, exact=True
    ),
    "DWDA, l1": lambda x, graph, lr: DWDA([x], graph, lr=lr, schedule="constant", l1=L1),
    SUBGRADIENT: lambda x, graph, lr: DWDA([x], graph, lr=lr, schedule="constant", exact=True),
    "proximal gradient": lambda x, graph, lr: ProximalGradient(x, graph, lr=lr, l1=L1),
}


def main(argv: Sequence[str] | None = None) -> Experiment:
    args = options(__doc__, rounds=3000).parse_args(argv)
    args.seeds = args.seeds or (1 if args.quick else 3)
    with Experiment("sparse", args, columns=2) as experiment:
        rows, seeds, at = signed_rows(), experiment.seeds, checkpoints(experiment.rounds)
        best = liblinear(rows)
        least, kept = float(objective(rows, best[None])), int(best.count_nonzero())
        gaps = experiment.panel("Objective", y="excess over liblinear's", log="xy")
        counts = experiment.panel("Sparsity", y="non-zero weights of an agent", log="x")
        for name in experiment.progress(METHODS, "methods"):
            tried = {lr: run(name, lr, rows, seeds[0], at) for lr in STEPS}
            lr = min(tried, key=lambda lr: np.nan_to_num(tried[lr][0, -1], nan=np.inf))
            runs = [tried[lr], *(run(name, lr, rows, seed, at) for seed in seeds[1:])]
            value, count = np.stack(runs, axis=1)
            # Rounding can put it a little below liblinear's.
            gaps.curve(name, at, np.maximum(value - least, 1e-16))
            counts.curve(name, at, count)
            last = {"excess": value[:, -1] - least, "non-zero": count[:, -1]}
            experiment.row({"method": name, "lr": lr, **last})
        counts.curve("liblinear", at, np.full(len(at), kept), color="black", linestyle=":")
        experiment.row({"method": "liblinear", "lr": "", "excess": 0, "non-zero": kept})
    return experiment


def signed_rows() -> Tensor:
    """The standardised features times the label's sign, as many as the agents can share evenly."""
    features, labels = load_breast_cancer(return_X_y=True)
    rows = (features - features.mean(0)) / features.std(0) * (2 * labels[:, None] - 1)
    return torch.tensor(rows[: len(rows) // AGENTS * AGENTS])


def objective(rows: Tensor, x: Tensor) -> Tensor:
    """The mean loss and the l1 term, at each row of x."""
    return softplus(-x @ rows.T, threshold=40).mean(1) + L1 * x.abs().sum(1)


def liblinear(rows: Tensor) -> Tensor:
    """The central solution. It needs two classes, and a row's loss is the same with both signs."""
    signs = 1 - 2 * (np.arange(len(rows)) % 2)
    # scikit-learn 1.8 went from penalty= to l1_ratio=.
    old = LogisticRegression().get_params().get("penalty") == "l2"
    model = LogisticRegression(
        **{"penalty": "l1"} if old else {"l1_ratio": 1},
        C=1 / (L1 * len(rows)),
        solver="liblinear",
        fit_intercept=False,
        tol=1e-12,
        max_iter=10_000,
        random_state=0,
    )
    return torch.tensor(model.fit(rows.numpy() * signs[:, None], signs).coef_[0])


def run(name: str, lr: float, rows: Tensor, seed: int, at: np.ndarray) -> np.ndarray:
    """The agents' mean objective and mean count of non-zero weights [2, points]."""
    own = rows[torch.stack(splits.evenly(rows, AGENTS, seed))]
    x, points = rows.new_zeros(AGENTS, rows.size(1)), []
    method = METHODS[name](x, graphs.LinkLoss(graphs.cycle(AGENTS), LOSS, seed=seed), lr)
    for t in range(1, at[-1] + 1):
        x.grad = -(own * torch.sigmoid(-own @ x.unsqueeze(2))).mean(1)
        if name == SUBGRADIENT:
            x.grad += L1 * x.sign()
        method.step()
        if t in at:
            points.append([objective(rows, x).mean(), x.count_nonzero() / AGENTS])
    return np.array(points).T


if __name__ == "__main__":
    main()
