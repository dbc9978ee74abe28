"""Halve and double each constant of the three judges, to see whether any sits on a cliff.

Each judge has its own small set of cases, and scores that are better when lower.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from multiprocessing import get_context
from types import ModuleType

import torch

from dwda_torch import Estimator
from dwda_torch.sensors.moving import constants as field_constants
from dwda_torch.sensors.records import constants as record_constants
from dwda_torch.weights import constants as gradient_constants

from ..common.harness import Experiment, options
from . import fields, gradients
from .fault_suite import Suite

Score = Callable[[], dict[str, float]]


def record_score(rounds: int = 500, seeds: int = 2) -> dict[str, float]:
    """The error against the oracle's, and the verdicts of the second half, over five faults."""
    excess, missed, alarms = [], [], []
    for fault in ("none", "offset", "huge", "dead", "flipped"):
        suite = Suite(fault, range(seeds), rounds, thetas=[0.3])
        z = torch.stack([suite.read(t) for t in range(rounds)])
        trace = Estimator(suite.edges, suite.model.H).replay(z)
        h = (suite.model.H[:, 0] * ~suite.faulty.unsqueeze(1)).view(seeds, -1)
        oracle = (h * z.mean(0).view(seeds, -1)).sum(1, True) / h.square().sum(1, True)
        # The oracle's variance is known and its error independent, which takes out most chance.
        variance = 1 / (48 * rounds * h.square().sum(1, True))
        apart = (trace.estimates[-1].view(seeds, -1) - oracle).square() / variance
        excess.append(apart.flatten()[~suite.faulty])
        distrusted = (trace.trust[rounds // 2 :] < 0.5).double()
        missed.append(1 - distrusted[:, suite.faulty].flatten())
        alarms.append(distrusted[:, ~suite.faulty].flatten())
    return {
        "RMSE / oracle": float((1 + torch.cat(excess).mean()).sqrt()),
        "missed, %": 100 * float(torch.cat(missed).mean()),
        "false alarms, %": 100 * float(torch.cat(alarms).mean()),
    }


JUDGES: dict[str, tuple[ModuleType, Score]] = {
    "records": (record_constants, record_score),
    "field": (field_constants, fields.score),
    "gradients": (gradient_constants, gradients.score),
}


def tunable(module: ModuleType) -> dict[str, float]:
    return {name: value for name, value in vars(module).items() if name.isupper()}


def scored_with(module: ModuleType, name: str, value: float, score: Score) -> dict[str, float]:
    """The score under another value, in a new process, since compiled code holds its constants."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_set_and_score, module.__name__, name, value, score).result()


def _set_and_score(module: str, name: str, value: float, score: Score) -> dict[str, float]:
    setattr(import_module(module), name, value)
    return score()


def main(argv: Sequence[str] | None = None) -> Experiment:
    parser = options(__doc__)
    parser.add_argument("--only", choices=JUDGES, help="try one judge")
    args = parser.parse_args(argv)
    with Experiment("constants", args) as experiment:
        for judge in [args.only] if args.only else list(JUDGES)[: 1 if args.quick else None]:
            module, score = JUDGES[judge]
            usual = score()
            constants = list(tunable(module).items())[: 1 if args.quick else None]
            for name, value in experiment.progress(constants, judge):
                values = (type(value)(value * factor) for factor in (0.5, 2))
                scores = [scored_with(module, name, other, score) for other in values]
                row = {judge: name, "value": value}
                for key, middle in usual.items():
                    shown = f"{scores[0][key]:.3g} / {middle:.3g} / {scores[1][key]:.3g}"
                    row[f"{key}: half / as is / double"] = shown
                experiment.row(row)
    return experiment


if __name__ == "__main__":
    main()
