"""Reports about a vector, of which each sender may see only a part.

What a sender does not see of x is filled in by a robust fit to all the reports.
"""

import numpy as np

from ..compiled.algebra import Solver, add, assign, dot, factor, inverse_form, substitute
from ..compiled.jit import compiled
from ..compiled.scalars import TINY, quartiles
from .constants import FLOOR, SPIKE
from .state import First, Scratch, Sensor


@compiled
def project(
    me: Sensor,
    i: int,
    H: np.ndarray,
    estimate: np.ndarray,
    sums: np.ndarray,
    source: np.ndarray,
    up: np.ndarray,
    first: First,
    scratch: Scratch,
    solver: Solver,
) -> None:
    """Set each word's `value` and `share`."""
    d, x, past, ballot = len(estimate), scratch.x, scratch.past, scratch.heard[0, : len(source)]
    size = 0.0
    for a in range(d):
        x[a] = estimate[a]
        size += sums[a, a] / d
    assign(past, 1 / max(size, TINY), sums)
    for k in range(len(source)):
        status = first.statuses[source[k]]
        ballot[k].vote = status.vote if up[k] and source[k] != i and status.voices > 0 else 0.0
    for _ in range(2):
        _refine(x, past, source, first.fits, ballot, scratch.order, solver)

    # A reading is nobody's business if neither the neighbours nor the sums cover all it sees.
    assign(solver.matrix, 1.0, past)
    for k in range(len(source)):
        add(solver.matrix, ballot[k].vote, first.fits[source[k]])
    for a in range(d):
        solver.matrix[a, a] += FLOOR
    factor(solver.matrix)
    for c in range(len(H)):
        h = H[c]
        square = max(dot(h, h), TINY)
        covered = FLOOR * inverse_form(h, solver) < square / 2
        for k in range(len(source)):
            fit, word = first.fits[source[k]], scratch.heard[c, k]
            value = seen = 0.0
            for a in range(d):
                value += h[a] * (x[a] + fit[a, d] - dot(fit[a], x))
                seen += h[a] * dot(fit[a], h)
            word.value = value
            word.share = 1.0 if me.relay else seen / square if covered else 0.0


@compiled
def _refine(
    x: np.ndarray,
    past: np.ndarray,
    source: np.ndarray,
    fits: np.ndarray,
    ballot: np.ndarray,
    order: np.ndarray,
    solver: Solver,
) -> None:
    """Move x towards the fits, whose weights fall to zero far beyond the median misfit."""
    d, matrix, pull = len(x), solver.matrix, solver.vector
    for k in range(len(source)):
        fit, square = fits[source[k]], 0.0
        for a in range(d):
            square += (fit[a, d] - dot(fit[a], x)) ** 2
        ballot[k].value = np.sqrt(square)
    usual = quartiles(ballot["value"], ballot["vote"], order)[1]

    assign(matrix, FLOOR, past)
    for a in range(d):
        matrix[a, a] += FLOOR**3
        pull[a] = 0.0
    for k in range(len(source)):
        fit = fits[source[k]]
        weight = ballot[k].vote / (1 + (ballot[k].value / (SPIKE * usual + TINY)) ** 2) ** 2
        add(matrix, weight, fit)
        for a in range(d):
            pull[a] += weight * (fit[a, d] - dot(fit[a], x))
    factor(matrix)
    substitute(matrix, pull)
    for a in range(d):
        x[a] += pull[a]
