"""Convex problems with a known minimum, one copy for each seed.

Agents are stacked seed after seed, as [seeds * n, d].
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import linprog, minimize
from scipy.sparse import csr_array, eye_array, hstack
from torch import Tensor

from dwda_torch import Box
from dwda_torch.sensors import SensorModel

#: Points of a data set, dimensions, and the half-width of the box X.
POINTS, D, SIDE = 576, 5, 4.0


class Problem:
    """The loss f = mean_i f_i of each seed, on a box."""

    constraint = Box(-SIDE, SIDE)

    def gradient(self, x: Tensor, t: int) -> Tensor:
        """Each agent's own (sub)gradient in round t = 0, 1, ..."""
        raise NotImplementedError

    def excess(self, x: Tensor) -> Tensor:
        """f(x_i) - f* as [seeds, agents], for any number of agents a seed."""
        raise NotImplementedError


class Classification(Problem):
    """Points on the unit sphere, split evenly among agents; one label in ten is flipped."""

    def __init__(self, seeds: Sequence[int]) -> None:
        self.signed = torch.from_numpy(np.stack([_signed_points(seed) for seed in seeds]))
        best = torch.from_numpy(np.stack([self.solve(points.numpy()) for points in self.signed]))
        self.best = best
        self._least = self.loss(self.signed @ best.unsqueeze(2)).mean(1)

    def gradient(self, x: Tensor, t: int) -> Tensor:
        own = self.signed.view(len(x), -1, D)
        return (self.slope(own @ x.unsqueeze(2)).mT @ own).squeeze(1) / own.size(1)

    def excess(self, x: Tensor) -> Tensor:
        return self.loss(self.signed @ x.view(len(self.signed), -1, D).mT).mean(1) - self._least

    def loss(self, margins: Tensor) -> Tensor:
        raise NotImplementedError

    def slope(self, margins: Tensor) -> Tensor:
        raise NotImplementedError

    def solve(self, points: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class Hinge(Classification):
    """Not smooth, with L = 1. A linear program gives the minimum."""

    def loss(self, margins: Tensor) -> Tensor:
        return (1 - margins).relu()

    def slope(self, margins: Tensor) -> Tensor:
        return -(margins < 1).double()

    def solve(self, points: np.ndarray) -> np.ndarray:
        cost = np.repeat([0, 1], [D, POINTS])
        limits = [(-SIDE, SIDE)] * D + [(0, None)] * POINTS
        rows = -hstack([csr_array(points), eye_array(POINTS)])
        return linprog(cost, rows, -np.ones(POINTS), bounds=limits).x[:D]


class Logistic(Classification):
    """Smooth."""

    def loss(self, margins: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(margins)

    def slope(self, margins: Tensor) -> Tensor:
        return -(-margins).sigmoid()

    def solve(self, points: np.ndarray) -> np.ndarray:
        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            margins = points @ x
            return np.logaddexp(0, -margins).mean(), -1 / (1 + np.exp(margins)) @ points / POINTS

        return minimize(loss, np.zeros(D), jac=True, bounds=[(-SIDE, SIDE)] * D, tol=1e-15).x


class Stream(Problem):
    """Sensors with a fresh noisy reading in each round. f is the expected loss."""

    def __init__(self, seeds: Sequence[int], n: int, rounds: int) -> None:
        self.best = torch.linspace(-0.5, 0.5, D, dtype=torch.float64)
        model = SensorModel(len(seeds) * n, self.best, seed=seeds[0])
        self._H, self._readings = model.H[:, 0], [model.read(t) for t in range(rounds)]
        self._seeds = len(seeds)

    def gradient(self, x: Tensor, t: int) -> Tensor:
        return self._H * ((self._H * x).sum(1, keepdim=True) - self._readings[t])

    def excess(self, x: Tensor) -> Tensor:
        errors = (x - self.best).view(self._seeds, -1, D)
        return 0.5 * (self._H.view(self._seeds, -1, D) @ errors.mT).square().mean(1)


def _signed_points(seed: int) -> np.ndarray:
    """Each point times its label."""
    rng = np.random.default_rng(seed)
    points = rng.standard_normal((POINTS, D))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    labels = np.sign(points @ rng.standard_normal(D)) * np.where(rng.random(POINTS) < 0.1, -1, 1)
    return points * labels[:, None]
