"""Regret under three types of noise, each with mean -1/4 and standard deviation 1/4."""

from collections.abc import Sequence

from dwda_torch import DOA, graphs

from ..common.harness import Experiment, exponent, options
from .sensing import BETA, Case, N, paper_sensors, simulate

NOISES = ("gaussian", "uniform", "laplace")


def main(argv: Sequence[str] | None = None) -> Experiment:
    with Experiment("noise", options(__doc__, rounds=20_000).parse_args(argv)) as experiment:
        seeds = experiment.seeds
        networks = [graphs.random_regular(N, 4, seed=seed) for seed in seeds]
        regrets = experiment.panel("Mean regret under DOA", y="regret", log="xy")
        scaled = experiment.panel("The same over sqrt(T)", y="regret / sqrt(T)", log="x")
        cases = {noise: Case(networks, paper_sensors(seeds, noise=noise)) for noise in NOISES}
        apart = experiment.panel("Against the mean of the three", y="% more regret", log="x")
        traces = simulate(experiment, cases, DOA(BETA))
        mean = sum(trace.regret.mean(1) for trace in traces.values()) / len(traces)
        for noise, trace in traces.items():
            regret = trace.regret.mean(1)
            regrets.curve(noise, trace.rounds, regret)
            scaled.curve(noise, trace.rounds, regret / trace.rounds**0.5)
            apart.curve(noise, trace.rounds, 100 * (regret / mean - 1))
            growth = exponent(trace.rounds, regret, experiment.rounds / 10)
            experiment.row({"noise": noise, "regret": regret[:, -1], "exponent, T/10 to T": growth})
    return experiment


if __name__ == "__main__":
    main()
