"""The typical agent: the network's medians of the mean and the noise, which are found by gossip.

Each agent averages its copy with its neighbours', then nudges it toward its own scores by a bounded
step. The copies rest where the nudges cancel, however far off a faulty score is.
"""

import math

import numpy as np

from . import constants
from .arrays import Arrays


def offer(state: Arrays, scores: np.ndarray, nothing: float, out: np.ndarray) -> None:
    """Write [n, 3]: whether each agent has a copy, and the copy or zeros. Own scores start one."""
    known, copy = state("known"), state("typical", 2)
    if not known.all():
        copy = np.where(known[:, None] > 0, copy, scores[:, :2])
        known = np.maximum(known, scores[:, 2] > nothing)
        copy = copy * known[:, None]
    out[:, 0], out[:, 1:] = known, copy


def average(state: Arrays, sums: np.ndarray, nothing: float) -> np.ndarray | None:
    """Take the sums [n, 3] of what was offered. Return which agents had no copy, if any."""
    known, copy = state("known"), state("typical", 2)
    np.divide(sums[:, 1:], sums[:, :1], out=copy)
    if known.all():
        return None
    copy[sums[:, 0] == 0] = nothing
    new = known == 0
    known[:] = sums[:, 0] > 0
    return new


def nudge(state: Arrays, scores: np.ndarray, say: np.ndarray, rate: float) -> None:
    """Move each copy toward the agent's own scores. `say` [n] is the weight of its vote."""
    copy = state("typical", 2)
    # A score moves by about this much in a round, by chance alone.
    step = 2 * math.sqrt(rate)
    # The slight rise settles a tie, so that of two equal camps neither is the outlier.
    vote = np.minimum(np.maximum(scores[:, :2] - copy, -step), step) + 2 / constants.WINDOW
    copy += vote * say[:, None]
