"""Ways to deal labelled examples out to n agents. Each gives the numbers of each agent's."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

_TRIES = 1000


def evenly(labels: Any, n: int, seed: Any = 0) -> list[Tensor]:
    """At random, so that all agents' data are alike."""
    order = np.random.default_rng(seed).permutation(len(labels))
    return list(torch.from_numpy(order).tensor_split(n))


def by_label(labels: Any, n: int) -> list[Tensor]:
    """Sorted by label and cut into equal parts, so that each agent sees few classes."""
    return list(torch.as_tensor(labels).argsort(stable=True).tensor_split(n))


def dirichlet(labels: Any, n: int, alpha: float, seed: Any = 0, least: int = 1) -> list[Tensor]:
    """Each class in Dirichlet(alpha) proportions, drawn until every agent has `least` examples.

    Args:
        seed: A number, or a NumPy generator to draw from.
    """
    rng = np.random.default_rng(seed)
    classes, places = np.unique(np.asarray(labels), return_inverse=True)
    for _ in range(_TRIES):
        shares = rng.dirichlet(np.full(n, alpha), len(classes))
        owners = np.array([rng.choice(n, p=shares[place]) for place in places])
        if np.bincount(owners, minlength=n).min() >= least:
            return [torch.from_numpy(np.flatnonzero(owners == agent)) for agent in range(n)]
    raise ValueError(
        f"No draw of {_TRIES} gave each of {n} agents {least} examples; raise alpha, or lower n"
    )
