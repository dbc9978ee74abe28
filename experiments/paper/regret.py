"""Regret against the bound of Theorem 6, on the paper's directed random graph."""

from collections.abc import Sequence

import numpy as np

from dwda_torch import DOA, Uniform, graphs
from dwda_torch.analysis import Bounds, fixed_nu, sensor_constants

from ..common.harness import Experiment, exponent, options
from .sensing import BETA, Case, K, N, paper_sensors, simulate

#: What the paper's figure states.
PAPER_GAMMA, PAPER_NU = 0.2034, 5


def main(argv: Sequence[str] | None = None) -> Experiment:
    args = options(__doc__, rounds=50_000).parse_args(argv)
    with Experiment("regret", args, columns=2) as experiment:
        seeds, T = experiment.seeds, experiment.rounds
        networks = [graphs.erdos_renyi(N, 0.08, directed=True, seed=seed) for seed in seeds]
        case = Case(networks, paper_sensors(seeds))
        R, L = sensor_constants()
        bounds = Bounds(n=N, R=R, L=L, gamma=PAPER_GAMMA, nu=PAPER_NU)
        regrets = experiment.panel("Regret of the worst agent", y="regret", log="xy")
        scaled = experiment.panel("The same over sqrt(T)", y="regret / sqrt(T)", log="x")
        gains = experiment.panel(
            "DOA against fixed weights, seed by seed", y="% more regret", log="x"
        )
        taus = experiment.panel("tau of the last 5 matrices", y="tau", log="x")

        worsts = []
        for label, rule in (("DOA", DOA(BETA)), ("fixed weights", Uniform())):
            trace = simulate(experiment, {label: case}, rule, keep=PAPER_NU)[label]
            rounds, worst = trace.rounds, trace.regret.max(1)
            tau = 1 - np.array([trace.margin(k, PAPER_NU) for k in range(len(seeds))])
            bound = np.array([bounds.regret(t, K) for t in rounds])
            regrets.curve(label, rounds, worst)
            scaled.curve(label, rounds, worst / np.sqrt(rounds))
            taus.curve(label, rounds, tau)
            worsts.append(worst)
            early = rounds <= T / 10
            experiment.row(
                {
                    "weights": label,
                    "regret": worst[:, -1],
                    "exponent, T/100 to T/10": exponent(rounds[early], worst[:, early], T / 100),
                    "exponent, T/10 to T": exponent(rounds, worst, T / 10),
                    "bound / regret": bound[-1] / worst[:, -1],
                    "gamma at nu = 5": np.nanmax(tau, axis=1),
                }
            )
        gains.curve("DOA", rounds, 100 * (worsts[0] / worsts[1] - 1))
        regrets.curve("bound, at the paper's gamma and L", rounds, bound, color="k", linestyle="--")
        nu = [fixed_nu(network) for network in networks]
        experiment.row({"bound": bound[-1], "best k": bounds.best_k, "smallest nu": nu})
    return experiment


if __name__ == "__main__":
    main()
