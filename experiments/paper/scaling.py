"""Rounds to a fixed accuracy against the size of the network, on the hinge loss.

Duchi, Agarwal and Wainwright (2012) predict growth with 1 / gap, for k in proportion to sqrt(gap):
n^2 on a cycle, n on a grid, and none on an expander. The same 576 points are split among n agents.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from dwda_torch import DWDA, Metropolis, graphs
from dwda_torch.analysis import spectral_gap

from ..common.baselines import metropolis_matrix
from ..common.harness import Experiment, checkpoints, exponent, options
from .problems import D, Hinge

FAMILIES: dict[str, Callable[[int, int], Tensor]] = {
    "cycle": lambda n, seed: graphs.cycle(n),
    "grid": lambda n, seed: graphs.grid(n),
    "expander": lambda n, seed: graphs.random_regular(n, 4, seed=seed),
}
#: Every agent's running average must come this close to f*.
ACCURACY = 0.1
#: Multiples of k = R sqrt(gap) / L; the likely winners go early, so the others stop early.
FACTORS = (1, 16, 8, 32, 4, 64, 2, 128, 256)
#: The most rounds of all seeds together.
BUDGET = 10**7


def main(argv: Sequence[str] | None = None) -> Experiment:
    args = options(__doc__).parse_args(argv)
    with Experiment("scaling", args) as experiment:
        problem = Hinge(experiment.seeds)
        R = float(problem.best.norm(dim=1).max()) / 2**0.5
        sizes = (6, 9) if experiment.quick else (16, 36, 64, 144)
        steps = {"k = R sqrt(gap) / L": 1, "best k": 2 if experiment.quick else len(FACTORS)}
        panels = {step: experiment.panel(step, x="agents", y="rounds", log="xy") for step in steps}
        for name, family in FAMILIES.items():
            gaps, needed = [], []
            for n in experiment.progress(sizes, name):
                networks = [family(n, seed) for seed in experiment.seeds]
                matrices = [metropolis_matrix(graph, n) for graph in networks]
                gaps.append(np.mean([spectral_gap(P) for P in matrices]))
                union, k = graphs.disjoint_union(networks, n), R * gaps[-1] ** 0.5
                runs = [rounds_needed(problem, union, n, k, BUDGET)]
                for factor in FACTORS[1 : steps["best k"]]:
                    # A step that needs this long cannot have the best mean.
                    limit = int(min(BUDGET, *(run.sum() for run in runs)))
                    runs.append(rounds_needed(problem, union, n, factor * k, limit))
                needed.append(runs)
            for step, tried in steps.items():
                won = [int(np.mean(runs[:tried], axis=1).argmin()) for runs in needed]
                best = np.transpose([runs[i] for runs, i in zip(needed, won, strict=True)])
                panels[step].curve(name, sizes, best)
                experiment.row(
                    {
                        "graph": name,
                        "step": step,
                        "factors": ", ".join(str(FACTORS[i]) for i in won),
                        f"rounds at n = {sizes[0]}": best[:, 0],
                        f"at n = {sizes[-1]}": best[:, -1],
                        "exponent in n": exponent(sizes, best),
                        "that of 1 / gap": -exponent(sizes, gaps),
                    }
                )
    return experiment


def rounds_needed(problem: Hinge, graph: Tensor, n: int, k: float, limit: int) -> np.ndarray:
    """Each seed's first round within `ACCURACY`, to 5%; infinite once the sum passes `limit`."""
    x = torch.zeros(len(problem.best) * n, D, dtype=torch.float64)
    optimizer = DWDA(
        [x], graph, lr=k, schedule="sqrt", weights=Metropolis(), constraint=problem.constraint
    )
    needed, looks = np.full(len(problem.best), np.inf), set(checkpoints(BUDGET, 330))
    for t in range(1, limit + 1):
        x.grad = problem.gradient(x, t - 1)
        optimizer.step()
        if t in looks:
            with optimizer.averaged():
                close = (problem.excess(x).amax(1) <= ACCURACY).numpy()
            needed[close] = needed[close].clip(max=t)
            if np.isfinite(needed).all() or needed.clip(max=t).sum() > limit:
                break
    return needed


if __name__ == "__main__":
    main()
