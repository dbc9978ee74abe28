"""Regret when links take turns, fail at random, or follow moving sensors. The sensors differ."""

from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from dwda_torch import DOA, Metropolis, graphs
from dwda_torch.analysis import switching_delta, switching_nu

from ..common.harness import Experiment, options
from .sensing import BETA, LARGE_K, Case, N, differing_sensors, simulate

Links = Callable[[int], Tensor]

#: Short enough that standing sensors form several groups.
RADIUS = 0.1


def main(argv: Sequence[str] | None = None) -> Experiment:
    with Experiment("switching", options(__doc__, rounds=1500).parse_args(argv)) as experiment:
        seeds = experiment.seeds
        networks = [graphs.random_regular(N, 4, seed=seed) for seed in seeds]
        union = graphs.disjoint_union(networks, N)
        model = differing_sensors(seeds)

        def moving(speed: float) -> Links:
            swarms = [graphs.MovingNodes(N, RADIUS, speed=speed, seed=seed) for seed in seeds]
            return lambda t: graphs.disjoint_union([swarm(t) for swarm in swarms], N)

        sweeps: dict[str, tuple[Callable[..., Links], tuple[float, ...]]] = {
            "window": (lambda size: graphs.Periodic(union, size, seed=seeds[0]), (1, 4, 16, 64)),
            "link loss": (lambda p: graphs.LinkLoss(union, p, seed=seeds[0]), (0, 0.5, 0.9, 0.98)),
            "speed": (moving, (0, 0.002, 0.02)),
        }
        for name, (make, values) in sweeps.items():
            records = {value: list(map(make(value), range(experiment.rounds))) for value in values}
            cases = {value: Case(networks, model, records[value].__getitem__) for value in values}
            panel = experiment.panel(f"Regret against {name}", x=name, y="mean regret")
            rows = {
                value: {"sweep": name, "value": value, **windows(records[value])}
                for value in values
            }
            for label, rule in (("Metropolis", Metropolis()), ("DOA", DOA(BETA))):
                traces = simulate(experiment, cases, rule, k=LARGE_K)
                finals = [traces[value].regret[..., -1].mean(1) for value in values]
                panel.curve(label, values, np.transpose(finals))
                for value, final in zip(values, finals, strict=True):
                    rows[value][f"regret, {label}"] = final
            for row in rows.values():
                experiment.row(row)
    return experiment


def windows(record: list[Tensor]) -> dict[str, float]:
    """delta and nu of the first seed's network; infinite if its rounds never connect it."""
    first = [edges[:, edges[0] < N] for edges in record[:500]]
    try:
        delta = switching_delta(first, N)
        return {"delta": delta, "nu": switching_nu(first, N, delta)}
    except ValueError:
        return {"delta": np.inf, "nu": np.inf}


if __name__ == "__main__":
    main()
