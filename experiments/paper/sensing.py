"""The paper's sensor network, run for many seeds and settings at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from dwda_torch import DWDA, Ball
from dwda_torch.analysis import Regret, measured_gamma
from dwda_torch.analysis.matrices import as_sparse
from dwda_torch.graphs import disjoint_union
from dwda_torch.sensors import SensorModel
from dwda_torch.weights import WeightRule

from ..common.harness import Experiment, checkpoints

#: The paper's number of sensors, k, beta and theta_max.
N, K, BETA, THETA_MAX = 100, 0.25, 0.9, 0.5
#: The paper names no theta.
THETA = 0.1
#: At the paper's k the estimates move so slowly that any graph mixes fast enough.
LARGE_K = 4.0

Key = TypeVar("Key")


@dataclass
class Case:
    """One setting: a graph of `N` agents for each seed, and the sensors of all of them in turn."""

    graphs: Sequence[Tensor]
    model: SensorModel
    #: The links that are up in round t = 0, 1, ..., numbered as the sensors are.
    links: Callable[[int], Tensor] | None = None


@dataclass
class Trace:
    """A run at its checkpoints. Arrays are [seeds, agents, checkpoints]."""

    rounds: np.ndarray
    x: np.ndarray
    regret: np.ndarray
    #: Against the healthy sensors' losses alone.
    healthy_regret: np.ndarray
    #: For each checkpoint, the matrices of the rounds up to it.
    matrices: list[list[csr_array]]

    def matrix(self, network: int, checkpoint: int = -1, round: int = -1) -> csr_array:
        """One network's mixing matrix."""
        own = slice(network * N, (network + 1) * N)
        return self.matrices[checkpoint][round][own, own]

    def margin(self, network: int, nu: int) -> np.ndarray:
        """1 - tau of the last `nu` rounds at each checkpoint; NaN before there are as many."""
        result = np.full(len(self.rounds), np.nan)
        for point in np.flatnonzero(self.rounds >= nu).tolist():
            window = [self.matrix(network, point, round) for round in range(-nu, 0)]
            result[point] = measured_gamma(window, nu, complement=True)
        return result


def simulate(
    experiment: Experiment,
    cases: Mapping[Key, Case],
    rule: WeightRule,
    *,
    k: float = K,
    keep: int = 1,
) -> dict[Key, Trace]:
    """Run the paper's method on all cases as one graph, which costs little more than one case.

    Args:
        keep: How many matrices to keep at each checkpoint.
    """
    models, size = [case.model for case in cases.values()], len(experiment.seeds) * N
    H, faulty = torch.cat([m.H for m in models]), torch.cat([m.faulty for m in models])
    x, ball = torch.zeros(len(H), 1, dtype=torch.float64), Ball(THETA_MAX)
    unions = [disjoint_union(case.graphs, N) for case in cases.values()]
    graph = disjoint_union(unions, size)
    optimizer = DWDA(
        [x], graph, lr=k, schedule="sqrt", weights=rule, constraint=ball, average=False
    )
    masks = [None, ~faulty] if faulty.any() else [None]
    regrets = [Regret(H, ball, among=mask, batch=len(H) // N) for mask in masks]
    rounds, switching = checkpoints(experiment.rounds), any(c.links for c in cases.values())
    recent: list[csr_array] = []
    matrices: list[list[csr_array]] = []
    seen, up = [], None
    for t in experiment.progress(range(experiment.rounds), type(rule).__name__):
        readings = {model: model.read(t) for model in set(models)}
        z = torch.cat([readings[model] for model in models])
        for regret in regrets:
            regret.update(x, z)
        if switching:
            pairs = zip(cases.values(), unions, strict=True)
            up = disjoint_union([c.links(t) if c.links else every for c, every in pairs], size)
        residual = H[:, 0] * x - z
        x.grad = H[:, 0] * residual
        optimizer.step(losses=0.5 * residual[:, 0] ** 2, edge_index=up)
        ahead = rounds[len(matrices)] - (t + 1)
        if ahead < keep:
            recent = [*recent, as_sparse(optimizer.mixing_matrix())][-keep:]
        if ahead == 0:
            seen.append(torch.stack([x[:, 0], regrets[0].of_iterate, regrets[-1].of_iterate]))
            matrices.append(recent)
    arrays = torch.stack(seen, -1).view(3, len(cases), -1, N, len(rounds)).numpy()
    traces = {}
    for place, key in enumerate(cases):
        own = slice(place * size, (place + 1) * size)
        kept = [[P[own, own] for P in window] for window in matrices]
        traces[key] = Trace(rounds, arrays[0, place], arrays[1, place], arrays[2, place], kept)
    return traces


def paper_sensors(seeds: Sequence[int], theta: float = THETA, **options: Any) -> SensorModel:
    """Sensors that read a theta + b, with the paper's constants. `options` go to the model."""
    return SensorModel(len(seeds) * N, theta, **{"paper": True, "seed": seeds[0], **options})


def differing_sensors(seeds: Sequence[int]) -> SensorModel:
    """Sensors that each read their own theta_i from U(-1, 1), so that mixing matters."""
    generator = torch.Generator().manual_seed(seeds[0])
    theta = 2 * torch.rand(len(seeds) * N, 1, generator=generator, dtype=torch.float64) - 1
    return SensorModel(len(seeds) * N, theta, seed=seeds[0])
