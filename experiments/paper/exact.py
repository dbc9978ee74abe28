"""Agents with differing optima under a constant step, with and without exact=True.

64 agents on a ring minimise |x - b_i|^2 / 2 in 5 dimensions, with b_i from N(0, I) and all other
options at their defaults. The error is the root mean square distance from the mean of the b_i.
Each method gets the best lr of one grid.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
import torch

from dwda_torch import DWDA, graphs

from ..common.harness import Experiment, checkpoints, options

N, D = 64, 5
STEPS = (0.003, 0.01, 0.03)
#: The share of links that are down, and the noise of a gradient.
CASES = {"all links up": (0.0, 0.0), "30% of links down": (0.3, 0.0), "noisy gradients": (0.0, 1.0)}


def main(argv: Sequence[str] | None = None) -> Experiment:
    args = options(__doc__, rounds=3000).parse_args(argv)
    args.seeds = args.seeds or (1 if args.quick else 3)
    with Experiment("exact", args) as experiment:
        rounds = checkpoints(experiment.rounds)
        for title, case in CASES.items():
            panel = experiment.panel(title, y="distance from the optimum", log="xy")
            tried = {
                (exact, lr): errors(experiment.seeds, rounds, lr, exact, *case)
                for exact, lr in experiment.progress(list(product((False, True), STEPS)), title)
            }
            for exact, name in ((False, "plain"), (True, "exact=True")):
                lr = min(STEPS, key=lambda lr: tried[exact, lr][:, -1].mean())
                panel.curve(name, rounds, tried[exact, lr])
                row = {"error": tried[exact, lr][:, -1], "lr": lr}
                experiment.row({"case": title, "method": name, **row})
    return experiment


def errors(
    seeds: range, rounds: np.ndarray, lr: float, exact: bool, loss: float, noise: float
) -> np.ndarray:
    """Each seed's error at these rounds."""
    rng = np.random.default_rng(list(seeds))
    targets = torch.from_numpy(rng.standard_normal((len(seeds), N, D)))
    rings = graphs.disjoint_union([graphs.cycle(N)] * len(seeds), N)
    graph = graphs.LinkLoss(rings, loss, seed=seeds[0]) if loss else rings
    x = torch.zeros(len(seeds) * N, D, dtype=torch.float64)
    optimizer, seen = DWDA([x], graph, lr=lr, schedule="constant", exact=exact), []
    for t in range(1, rounds[-1] + 1):
        x.grad = x - targets.view_as(x)
        if noise:
            x.grad += noise * torch.from_numpy(rng.standard_normal(x.shape))
        optimizer.step()
        if t in rounds:
            apart = x.view_as(targets) - targets.mean(1, keepdim=True)
            seen.append(apart.square().sum(2).mean(1).sqrt())
    return torch.stack(seen, dim=1).numpy()


if __name__ == "__main__":
    main()
