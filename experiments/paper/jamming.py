"""Fixed weights, DOA and Trust when 25 of 100 sensors on a 4-regular graph are jammed."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components

from dwda_torch import DOA, Trust, Uniform, graphs

from ..common.harness import Experiment, options
from .sensing import BETA, Case, N, paper_sensors, simulate

THETAS, JAMMED = (-0.3, 0.1, 0.4), 25


def main(argv: Sequence[str] | None = None) -> Experiment:
    parser = options(__doc__, rounds=20_000)
    parser.add_argument(
        "--linear",
        action="store_true",
        help="healthy sensors read H theta + b, as the losses assume, and not a theta + b",
    )
    args = parser.parse_args(argv)
    with Experiment("jamming", args) as experiment:
        seeds = experiment.seeds
        networks = [graphs.random_regular(N, 4, seed=seed) for seed in seeds]
        # The graph is random, so its first agents are a random choice.
        faults = {"fault": "jam", "faulty": torch.arange(len(seeds) * N) % N < JAMMED}
        cases = {
            theta: Case(networks, paper_sensors(seeds, theta, paper=not args.linear, **faults))
            for theta in THETAS
        }
        rules = {"fixed": Uniform(), "DOA": DOA(BETA), "Trust": Trust()}
        traces = {name: simulate(experiment, cases, rule) for name, rule in rules.items()}

        for theta in THETAS:
            of_all = experiment.panel(f"theta = {theta}: against all sensors", y="regret")
            of_healthy = experiment.panel(f"theta = {theta}: against the healthy", y="regret")
            pieces = experiment.panel(
                f"theta = {theta}: links above 0.001", y="strongly connected parts", log="x"
            )
            for name in rules:
                trace = traces[name][theta]
                # Means over the healthy agents.
                x, regret, healthy = (
                    values[:, JAMMED:].mean(1)
                    for values in (trace.x, trace.regret, trace.healthy_regret)
                )
                matrices = [trace.matrix(k, point) for k, point in np.ndindex(regret.shape)]
                counts = [connected_components(P > 1e-3, connection="strong")[0] for P in matrices]
                parts = np.reshape(counts, regret.shape)
                of_all.curve(name, trace.rounds, regret)
                of_healthy.curve(name, trace.rounds, healthy)
                pieces.curve(name, trace.rounds, parts)
                experiment.row(
                    {
                        "theta": theta,
                        "weights": name,
                        "regret, all": regret[:, -1],
                        "regret, healthy": healthy[:, -1],
                        "estimate": x[:, -1],
                        "parts": parts[:, -1],
                    }
                )
    return experiment


if __name__ == "__main__":
    main()
