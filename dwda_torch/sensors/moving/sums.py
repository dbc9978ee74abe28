"""Discounted least-squares sums of the readings that passed."""

import numpy as np

from ..compiled.algebra import Solver, add, add_up, assign, clear, dot, equate, minimise, whiten
from ..compiled.jit import compiled
from ..compiled.scalars import TINY, clamp, towards
from ..sums import INERTIA
from .constants import SPIKE, WILD, WINDOW
from .state import First, Scratch, Second, Sensor, Settings


@compiled
def offer(
    me: Sensor,
    channels: np.ndarray,
    H: np.ndarray,
    correlation: np.ndarray,
    x: np.ndarray,
    gain: float,
    fresh: np.ndarray,
    change: np.ndarray,
    rows: np.ndarray,
    solver: Solver | None,
) -> None:
    """Fill the sums of the readings, and of their change that is not yet in x."""
    for c in range(len(channels)):
        equate(rows[c], H[c], channels[c].value, 1.0)
    whiten(rows, correlation, solver)
    add_up(fresh, gain, rows)
    for c in range(len(channels)):
        equate(rows[c], H[c], channels[c].value - channels[c].offset - dot(H[c], x), 1.0)
    whiten(rows, correlation, solver)
    add_up(change, gain * me.offset_weight, rows)


@compiled
def absorb(
    me: Sensor,
    sums: np.ndarray,
    estimate: np.ndarray,
    source: np.ndarray,
    weights: np.ndarray,
    first: First,
    second: Second,
    settings: Settings,
    scratch: Scratch,
) -> None:
    """(A, b) <- P (discount * (A, b) + gain * (H'H, H'z))"""
    d, past, fresh, change, x = len(sums), scratch.past, scratch.fresh, scratch.change, scratch.x
    clear(past)
    clear(fresh)
    clear(change)
    gains = squares = 0.0
    for k in range(len(source)):
        j, weight = source[k], weights[k]
        add(past, weight, first.past[j])
        add(fresh, weight, second.fresh[j])
        add(change, weight, second.change[j])
        gains += weight * second.verdicts[j].gain
        squares += (weight * second.verdicts[j].gain) ** 2

    if settings.follow_changes:  # Shift the past's minimiser by the least-squares change.
        for a in range(d):
            x[a] = 0.0
            for b in range(d):
                change[a, b] += INERTIA / settings.memory * past[a, b]
        minimise(x, change, scratch.solver)
        for a in range(d):
            past[a, d] += dot(past[a], x)

    for a in range(d):
        x[a] = estimate[a]
    minimise(x, past, scratch.solver)
    square = 0.0
    for a in range(d):
        square += (fresh[a, d] - dot(fresh[a], x)) ** 2 / (fresh[a, a] + TINY**2)
    assign(sums, _kept(me, square, gains, squares, settings), past)
    add(sums, 1.0, fresh)


@compiled
def note_offsets(
    me: Sensor, channels: np.ndarray, H: np.ndarray, x: np.ndarray, gain: float, settings: Settings
) -> None:
    """Keep how far trusted readings lie from the new estimate, to tell their next change."""
    if gain > 0.5:
        me.offset_weight = gain
        for c in range(len(channels)):
            channels[c].offset = channels[c].value - dot(H[c], x)
    else:
        me.offset_weight *= 1 - 1 / settings.memory


@compiled
def _kept(me: Sensor, square: float, gains: float, squares: float, settings: Settings) -> float:
    """The share of the past to keep: all, unless the trusted readings contradict it.

    That rids the sums of a glitch, or of a wild reading that came before any verdict. `gains` is
    the sum of the new readings' weights, and `squares` that of their squares.
    """
    # How far the past lies from the readings, and how far noise, lag or habit would put it.
    misfit = np.sqrt(square / (gains + TINY))
    lag = 0.0 if settings.follow_changes else settings.memory - 1
    usual = (np.sqrt(squares + TINY) / (gains + TINY) + lag) * me.yardstick
    me.misfit = min(me.misfit, WILD * me.yardstick)
    limit = SPIKE * max(usual, me.misfit)
    if gains > 0:
        me.misfit = towards(me.misfit, min(misfit, limit), 1 / clamp(me.count, 1.0, WINDOW))
    if me.exposed:
        return 0.0
    return (limit / misfit) ** 4 if misfit > limit and me.yardstick > 0 else 1.0
