"""The 1 / sqrt(T) rate of Theorem 4, on the hinge loss, with Metropolis weights."""

from collections.abc import Sequence

import numpy as np
import torch

from dwda_torch import DWDA, Metropolis, graphs
from dwda_torch.analysis import Bounds, ergodic_coefficient, fixed_nu

from ..common.baselines import metropolis_matrix
from ..common.harness import Experiment, checkpoints, exponent, options
from .problems import D, Hinge

N, K = 64, 1.0


def main(argv: Sequence[str] | None = None) -> Experiment:
    with Experiment("rate", options(__doc__, rounds=10_000).parse_args(argv)) as experiment:
        count, rounds = len(experiment.seeds), checkpoints(experiment.rounds)
        problem = Hinge(experiment.seeds)
        R = float(problem.best.norm(dim=1).max()) / 2**0.5
        means = experiment.panel("Mean of f(x(t)) - f* at agent 0", y="excess loss", log="xy")
        averages = experiment.panel(
            "f(running average) - f*, worst agent", y="excess loss", log="xy"
        )
        families = {"cycle": graphs.cycle, "grid": graphs.grid, "expander": graphs.random_regular}
        for name, family in families.items():
            graph = family(N)
            x = torch.zeros(count * N, D, dtype=torch.float64)
            optimizer = DWDA(
                [x],
                graphs.disjoint_union([graph] * count, N),
                lr=K,
                schedule="sqrt",
                weights=Metropolis(),
                constraint=problem.constraint,
            )
            total = torch.zeros(count, dtype=torch.float64)
            seen: list[torch.Tensor] = []
            for t in experiment.progress(range(1, experiment.rounds + 1), name):
                total += problem.excess(x[::N])[:, 0]
                x.grad = problem.gradient(x, t - 1)
                optimizer.step()
                if t == rounds[len(seen)]:
                    with optimizer.averaged():
                        seen.append(torch.stack([total / t, problem.excess(x).amax(1)]))
            mean, average = torch.stack(seen, -1).numpy()
            means.curve(name, rounds, mean)
            averages.curve(name, rounds, average)

            # Any nu that scrambles is allowed, and a longer one can give a far smaller bound.
            P, bound = metropolis_matrix(graph, N), np.inf
            for nu in (fixed_nu(graph) * 2**doublings for doublings in range(6)):
                gamma = ergodic_coefficient(P.to_dense().matrix_power(nu))
                bounds = Bounds(n=N, R=R, L=1, gamma=gamma, nu=nu, corrected=True)
                bound = min(bound, bounds.convergence(experiment.rounds, K))
            experiment.row(
                {
                    "graph": name,
                    "mean excess": mean[:, -1],
                    "its exponent": exponent(rounds, mean, experiment.rounds / 10),
                    "corrected bound": bound,
                    "excess of the average": average[:, -1],
                    "exponent of the average": exponent(rounds, average, experiment.rounds / 10),
                }
            )
        means.curve("1 / sqrt(T)", rounds, rounds**-0.5, color="k", linestyle="--")
    return experiment


if __name__ == "__main__":
    main()
