"""What a judge's round is given, and the steps that it shares with the other's."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...weights.constants import RELAY
from .algebra import Solver
from .jit import compiled


class Phase(IntEnum):
    """The parts of a round, as bits. Messages pass after ANNOUNCE and after JUDGE.

    A network of several processes does WEIGH itself, and a constraint does SOLVE.
    """

    WEIGH, ANNOUNCE, JUDGE, ABSORB, SOLVE, CONCLUDE = 1, 2, 4, 8, 16, 32


class Graph(NamedTuple):
    """This round's links, self-loops included. Agent i hears offsets[i] to offsets[i + 1]."""

    offsets: np.ndarray
    #: For each link: the row of a message that came over it, whether one did, and its entry of P.
    source: np.ndarray
    up: np.ndarray
    weights: np.ndarray
    #: How many agents [n] each one expects to hear, itself included.
    degree: np.ndarray


class Results(NamedTuple):
    """A `Trace` in NumPy: of many rows, or without that dimension of the latest."""

    estimates: np.ndarray
    informed: np.ndarray
    trust: np.ndarray
    expected: np.ndarray
    kind: np.ndarray


class Batch(NamedTuple):
    """Rows of readings, what they go over, and where their results go."""

    #: [rows, n, p], and their relative rounding error.
    z: np.ndarray
    eps: float
    #: [n, p, d], in units of each reading's noise.
    H: np.ndarray
    #: The correlation [n, p, p] of that noise, or [n, 0, 0] if it has none.
    correlation: np.ndarray
    graph: Graph
    latest: Results
    trace: Results


@compiled
def sizes(batch: Batch, solver: Solver | None) -> tuple[int, int]:
    """p and d. For a scalar they are constants, and each shape that is checked loses its loops."""
    p, d = (1, 1) if solver is None else batch.H.shape[1:]
    assert batch.H.shape[1:] == (p, d)
    assert batch.latest.estimates.shape[1] == batch.latest.informed.shape[1] == d
    assert batch.latest.expected.shape[1] == batch.z.shape[2] == p
    return p, d


@compiled
def assert_shape(rows: int, columns: int, tables: tuple[np.ndarray, ...]) -> None:
    """Of the last two dimensions."""
    for table in tables:
        assert table.shape[-2] == rows and table.shape[-1] == columns


@compiled
def weigh(i: int, graph: Graph, trust: np.ndarray) -> None:
    """`weights.TrustedLinks`: Metropolis weights, scaled by the sender's trust down to a floor."""
    total, own = 0.0, graph.offsets[i]
    for k in range(graph.offsets[i], graph.offsets[i + 1]):
        j = graph.source[k]
        # No branch on where the self-loop lies, which a processor cannot guess.
        own = k if j == i else own
        kept = (trust[j] * (1 - RELAY) + RELAY) * (graph.up[k] & (j != i))
        graph.weights[k] = weight = kept / max(graph.degree[j], graph.degree[i])
        total += weight
    graph.weights[own] = 1 - total


@compiled
def inform(informed: np.ndarray, sums: np.ndarray) -> None:
    """Mark the entries of x that these sums say something about."""
    for a in range(len(informed)):
        informed[a] |= sums[a, a] > 0


@compiled
def keep_results(i: int, latest: Results, t: int, trace: Results) -> None:
    """Copy an agent's results to row t of the trace, if it has one."""
    if t < len(trace.trust):
        trace.trust[t, i], trace.kind[t, i] = latest.trust[i], latest.kind[i]
        for a in range(latest.estimates.shape[1]):
            trace.estimates[t, i, a] = latest.estimates[i, a]
            trace.informed[t, i, a] = latest.informed[i, a]
        for c in range(latest.expected.shape[1]):
            trace.expected[t, i, c] = latest.expected[i, c]
