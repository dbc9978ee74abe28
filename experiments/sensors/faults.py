"""The defaults against faults in 100 sensors, beside an oracle that knows which are sound.

RMSE is that of the healthy agents' final estimates, over all seeds.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dwda_torch import Estimator, graphs
from dwda_torch.sensors import FAULTS, SensorModel

from ..common.harness import Experiment, options
from .fault_suite import FAMILIES, MORE_FAULTS, N, Suite

EVERY_FAULT = (*FAULTS, *MORE_FAULTS)
NETWORKS: dict[str, dict[str, Any]] = {
    "30% link loss": {"loss": 0.3},
    "grid": {"family": "grid"},
    "directed": {"family": "directed"},
    "d = 5": {"d": 5},
}


def main(argv: Sequence[str] | None = None) -> Experiment:
    parts = {"kinds": kinds, "networks": networks, "recovery": recovery}
    parser = options(__doc__, rounds=3000)
    parser.add_argument("--only", choices=parts, help="run one part")
    parser.add_argument("--faults", nargs="+", choices=EVERY_FAULT, help="for kinds and networks")
    args = parser.parse_args(argv)
    with Experiment("faults", args, columns=1) as experiment:
        for name in [args.only] if args.only else parts:
            parts[name](experiment)
    return experiment


def kinds(experiment: Experiment) -> None:
    """Every fault on the 4-regular graph, each seed with a theta of its own."""
    faults = experiment.args.faults or (
        ["none", "jam", "gain"] if experiment.quick else EVERY_FAULT
    )
    for fault in experiment.progress(faults, "kinds"):
        row: dict[str, Any] = {"RMSE / oracle": fault}
        for rounds, shares in (
            (experiment.rounds, (0.25, 0.4)),
            (min(experiment.rounds, 100), (0.25,)),
        ):
            ratios = Suite(fault, experiment.seeds, rounds, shares=shares, thetas=None).ratios()
            names = (f"{share:.0%}, round {rounds}" for share in shares)
            row |= dict(zip(names, ratios, strict=True))
        experiment.row(row)


def networks(experiment: Experiment) -> None:
    """Faults in a quarter of the sensors on harder networks, for each seed and three thetas."""
    faults = experiment.args.faults or (FAULTS[:2] if experiment.quick else FAULTS)
    for name, setting in NETWORKS.items():
        ratios = {
            fault: Suite(fault, experiment.seeds, experiment.rounds, **setting).ratios()
            for fault in experiment.progress(faults, name)
        }
        experiment.row({"RMSE / oracle": name, **ratios})


def recovery(experiment: Experiment) -> None:
    repair(experiment)
    units(experiment)


def repair(experiment: Experiment) -> None:
    """Jam a quarter of the sensors for a third of the run, and time their return."""
    n, end, seed = N * len(experiment.seeds), experiment.rounds // 3, experiment.seeds[0]
    jammed, sound = SensorModel(n, fault="jam", seed=seed), SensorModel(n, seed=seed)
    edges = graphs.disjoint_union([FAMILIES["regular"](s) for s in experiment.seeds], N)
    estimator, history = Estimator(edges, sound.H), []
    for t in experiment.progress(range(2 * end), "repair"):
        estimator.update((jammed if t < end else sound).read(t))
        history.append(estimator.trust[jammed.faulty])
    trust = torch.stack(history)
    panel = experiment.panel(f"Jammed sensors, repaired in round {end}", y="trust")
    panel.curve("mean, least and greatest", range(1, 2 * end + 1), trust.T)
    slowest = max([t + 1 - end for t in range(end, 2 * end) if trust[t].min() <= 0.5], default=0)
    check = "rounds until every repaired sensor's trust stays above 0.5"
    experiment.row({"check": check, "measured": slowest})


def units(experiment: Experiment) -> None:
    """Repeat a jammed run in other units, and compare it round by round."""
    model = SensorModel(N, fault="jam", seed=experiment.seeds[0])
    readings = torch.stack([model.read(t) for t in range(experiment.rounds // 3)])

    def run(H: Tensor, scale: float = 1, shift: float = 0) -> tuple[Tensor, Tensor]:
        estimator = Estimator(FAMILIES["regular"](experiment.seeds[0]), H)
        rows = [(estimator.update(scale * z + shift), estimator.trust < 0.5) for z in readings]
        return torch.stack([x for x, _ in rows]), torch.stack([flags for _, flags in rows])

    ones = torch.ones_like(model.H)
    for name, expected, (x, flags), shift in (
        ("units 1,000 times larger", run(model.H), run(model.H / 1000, 1 / 1000), 0),
        ("units 1,000 times smaller", run(model.H), run(model.H * 1000, 1000), 0),
        ("one scalar shifted by 273.15", run(ones), run(ones, 1, 273.15), 273.15),
    ):
        experiment.row(
            {
                "change": name,
                "largest change in an estimate": (x - shift - expected[0]).abs().max(),
                "verdicts changed": (flags != expected[1]).sum(),
            }
        )


if __name__ == "__main__":
    main()
