"""`Trust` from gradients alone: broken sensors, healthy agents that differ, and a repair.

The sensors are those of `experiments.faults`, and RMSE is over the healthy agents, all seeds and
three values of theta. Three seeds by default.
"""

import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from dwda_torch import DWDA, Ball, graphs
from dwda_torch.sensors import FAULTS, SensorModel

from ..common.harness import Experiment, options
from .fault_suite import FAMILIES, N, Suite

SHAPES: dict[str, Callable[[int], Tensor]] = {
    "random": lambda seed: graphs.erdos_renyi(24, 0.2, seed=seed),
    "geometric": lambda seed: graphs.geometric(24, seed=seed),
    "tree": lambda seed: graphs.random_tree(24, seed=seed),
    "star": lambda seed: graphs.star(24),
}


def main(argv: Sequence[str] | None = None) -> Experiment:
    args = options(__doc__, rounds=3000).parse_args(argv)
    args.seeds = args.seeds or (1 if args.quick else 3)
    with Experiment("gradients", args, columns=1) as experiment:
        seeds, rounds = experiment.seeds, experiment.rounds
        faults = experiment.progress(FAULTS[:2] if experiment.quick else FAULTS, "sensors")
        errors = {fault: sensors(fault, seeds, rounds) for fault in faults}
        for place, name in enumerate(("iterate", "running average")):
            experiment.row({"RMSE": name, **{f: pair[place] for f, pair in errors.items()}})
        # These networks are small, so ten stand for each seed.
        draws = range(10 * seeds[0], 10 * seeds[-1] + 10)
        for noise in (0.0, 0.3):
            missed = differing(noise, draws, rounds)
            for name, values in (("median", missed.median(1).values), ("worst", missed.amax(1))):
                case = {"distance from the mean optimum": f"noise {noise:g}, {name}"}
                experiment.row({**case, **dict(zip(SHAPES, values, strict=True))})
        trust = repair(seeds, rounds // 6)
        panel = experiment.panel(f"Jammed sensors, repaired in round {rounds // 6}", y="trust")
        panel.curve("mean, least and greatest", range(1, len(trust) + 1), trust.T)
        check = "rounds until every repaired sensor's trust stays above 0.5"
        experiment.row({"check": check, "measured": waited(trust)})
    return experiment


def sensors(fault: str, seeds: Sequence[int], rounds: int) -> tuple[float, float]:
    """The RMSE of the last iterate and of the running average."""
    networks = Suite(fault, seeds, rounds)
    step, optimizer = networks.optimizer()
    last = networks.run(ours=step)["ours"]
    with optimizer.averaged():
        average = networks.error(optimizer.param_groups[0]["params"][0])
    return float(last.mean().sqrt()), float(average.mean().sqrt())


def differing(noise: float, seeds: Sequence[int], rounds: int) -> Tensor:
    """Agents with optima from N(0, 1): how far [shapes, seeds] they end from the mean one."""
    edges = graphs.disjoint_union([make(seed) for make in SHAPES.values() for seed in seeds], 24)
    random = torch.Generator().manual_seed(seeds[0])
    optima = torch.randn(len(SHAPES) * len(seeds) * 24, 1, generator=random)
    x = torch.zeros_like(optima)
    optimizer = DWDA([x], edges)
    for _ in range(rounds):
        x.grad = x - optima + noise * torch.randn(x.shape, generator=random)
        optimizer.step()
    return (x - optima).view(len(SHAPES), -1, 24).mean(2).abs()


def repair(seeds: Sequence[int], rounds: int) -> Tensor:
    """The trust [2 * rounds, sensors] of those that are jammed in the first half."""
    n = N * len(seeds)
    jammed, sound = SensorModel(n, fault="jam", seed=seeds[0]), SensorModel(n, seed=seeds[0])
    x, H = torch.zeros(n, 1, dtype=torch.float64), sound.H[:, 0]
    edges = graphs.disjoint_union([FAMILIES["regular"](seed) for seed in seeds], N)
    optimizer, history = DWDA([x], edges, constraint=Ball(0.5)), []
    for t in range(2 * rounds):
        x.grad = H * (H * x - (jammed if t < rounds else sound).read(t))
        optimizer.step()
        history.append(optimizer.trust[jammed.faulty])
    return torch.stack(history)


def waited(trust: Tensor) -> int:
    """The last round of the second half in which some trust was at most one half."""
    doubted = (trust[len(trust) // 2 :].amin(1) <= 0.5).nonzero()
    return int(doubted[-1]) + 1 if len(doubted) else 0


def score() -> dict[str, float]:
    """A short test of the judge's constants. Lower is better."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The graph is not strongly connected|Trust has long been")
        return {
            "offset sensors, RMSE": sensors("offset", range(2), 800)[0],
            "differing agents, error": float(differing(0.3, range(5), 600).mean()),
            "repair, rounds": waited(repair(range(1), 300)),
        }


if __name__ == "__main__":
    main()
