"""One sensor's least squares.

*Rows* [p, d + 1] are its readings' equations (H | y), and *sums* [d, d + 1] are (A | b) =
(H'H | H'y).
"""

from typing import NamedTuple

import numpy as np

from .jit import compiled

EPS = float(np.finfo(float).eps)
# Sums that a long outage has discounted to less have lost their digits.
_LEAST = float(np.finfo(float).tiny) / EPS**2
_RIDGE = EPS**0.65


class Solver(NamedTuple):
    """Room to solve for x.

    Where p = d = 1 there is None in its place, and what only vectors need is then not compiled.
    """

    #: [d, d]
    matrix: np.ndarray
    #: [d]
    vector: np.ndarray
    #: [p, p]
    root: np.ndarray


@compiled
def dot(row: np.ndarray, x: np.ndarray) -> float:
    """The product with the row's first len(x) entries."""
    total = 0.0
    for a in range(len(x)):
        total += row[a] * x[a]
    return total


@compiled
def assign(out: np.ndarray, factor: float, matrix: np.ndarray) -> None:
    """out = factor * matrix"""
    for a in range(out.shape[0]):
        for b in range(out.shape[1]):
            out[a, b] = factor * matrix[a, b]


@compiled
def add(out: np.ndarray, factor: float, matrix: np.ndarray) -> None:
    """out += factor * matrix"""
    for a in range(out.shape[0]):
        for b in range(out.shape[1]):
            out[a, b] += factor * matrix[a, b]


@compiled
def clear(out: np.ndarray) -> None:
    for a in range(out.shape[0]):
        for b in range(out.shape[1]):
            out[a, b] = 0.0


@compiled
def equate(row: np.ndarray, h: np.ndarray, y: float, factor: float) -> None:
    """Write factor * (h | y), or zeros if y is missing."""
    if np.isnan(y):
        y = factor = 0.0
    for a in range(len(h)):
        row[a] = factor * h[a]
    row[len(h)] = factor * y


@compiled
def whiten(rows: np.ndarray, correlation: np.ndarray, solver: Solver | None) -> None:
    """Make the rows' noise independent, by the Cholesky root of the correlation of those present.

    An empty `correlation` stands for none.
    """
    if solver is None:
        return
    root = solver.root
    for c in range(len(correlation)):
        present = dot(rows[c], rows[c, :-1]) > 0
        for e in range(c + 1):
            rest = correlation[c, e] - dot(root[c], root[e, :e])
            if not present or (e < c and root[e, e] == 0):
                root[c, e] = 0.0
            elif e < c:
                root[c, e] = rest / root[e, e]
                for a in range(rows.shape[1]):
                    rows[c, a] -= root[c, e] * rows[e, a]
            else:
                root[c, c] = np.sqrt(rest)
                for a in range(rows.shape[1]):
                    rows[c, a] /= root[c, c]


@compiled
def add_up(sums: np.ndarray, weight: float, rows: np.ndarray) -> None:
    """sums = weight * (H'H | H'y)"""
    for a in range(sums.shape[0]):
        for b in range(sums.shape[1]):
            total = 0.0
            for c in range(len(rows)):
                total += rows[c, a] * rows[c, b]
            sums[a, b] = weight * total


@compiled
def minimise(x: np.ndarray, sums: np.ndarray, solver: Solver | None) -> None:
    """Move x to the minimiser of x'Ax / 2 - b'x, in the directions that have curvature.

    This is `constraints.least_squares` without a constraint.
    """
    if solver is None or len(x) == 1:
        if sums[0, 0] > _LEAST:
            x[0] = sums[0, 1] / sums[0, 0]
        return
    d, matrix, step = len(x), solver.matrix, solver.vector
    for a in range(d):
        for b in range(d):
            matrix[a, b] = sums[a, b] if min(sums[a, a], sums[b, b]) > _LEAST else 0.0
        # A ridge on the step, relative to each diagonal entry so that units cancel.
        matrix[a, a] += _RIDGE * matrix[a, a] if sums[a, a] > _LEAST else 1.0
    factor(matrix)
    for _ in range(2):  # The second step removes the ridge's bias.
        for a in range(d):
            step[a] = sums[a, d]
            for b in range(d):
                step[a] -= sums[a, b] * x[b] if sums[b, b] > _LEAST else 0.0
        substitute(matrix, step)
        for a in range(d):
            x[a] += step[a] if sums[a, a] > _LEAST else 0.0


@compiled
def factor(matrix: np.ndarray) -> None:
    """Replace a positive definite matrix by its LU factors."""
    for a in range(len(matrix)):
        for b in range(a + 1, len(matrix)):
            matrix[b, a] /= matrix[a, a]
            for c in range(a + 1, len(matrix)):
                matrix[b, c] -= matrix[b, a] * matrix[a, c]


@compiled
def substitute(factors: np.ndarray, vector: np.ndarray) -> None:
    """Multiply the vector by the inverse of a matrix that went through `factor`."""
    for a in range(len(vector)):
        for b in range(a):
            vector[a] -= factors[a, b] * vector[b]
    for a in range(len(vector) - 1, -1, -1):
        for b in range(a + 1, len(vector)):
            vector[a] -= factors[a, b] * vector[b]
        vector[a] /= factors[a, a]


@compiled
def inverse_form(h: np.ndarray, solver: Solver) -> float:
    """h' M^-1 h, where the solver holds the factors of M."""
    for a in range(len(h)):
        solver.vector[a] = h[a]
    substitute(solver.matrix, solver.vector)
    return dot(h, solver.vector)


@compiled
def invert(fit: np.ndarray, rows: np.ndarray) -> None:
    """fit = H^+ (H | y): the projection on what the rows see, and the shortest x that fits them.

    The rows are used up. Jacobi's rotations make them orthogonal, and then each stands alone.
    """
    p, d = len(rows), len(fit)
    negligible = 0.0
    for c in range(p):
        negligible += dot(rows[c], rows[c, :d]) * (EPS * max(p, d)) ** 2
    for _ in range(30):  # A few sweeps are enough.
        rotated = False
        for c in range(p):
            for e in range(c):
                rotated |= _rotate(rows[e], rows[c], d, negligible)
        if not rotated:
            break
    clear(fit)
    for c in range(p):
        square = dot(rows[c], rows[c, :d])
        if square > negligible:
            for a in range(d):
                for b in range(d + 1):
                    fit[a, b] += rows[c, a] * rows[c, b] / square


@compiled
def _rotate(one: np.ndarray, other: np.ndarray, d: int, negligible: float) -> bool:
    """Turn two rows until their first d entries are orthogonal. Say if they were not."""
    first, second, cross = dot(one, one[:d]), dot(other, other[:d]), dot(one, other[:d])
    if min(first, second) <= negligible or abs(cross) <= d * EPS * np.sqrt(first * second):
        return False
    ratio = (second - first) / (2 * cross)
    tangent = np.copysign(1.0, ratio) / (abs(ratio) + np.sqrt(1 + ratio * ratio))
    cosine = 1 / np.sqrt(1 + tangent * tangent)
    for a in range(d + 1):
        old = one[a]
        one[a] = cosine * (old - tangent * other[a])
        other[a] = cosine * (other[a] + tangent * old)
    return True
