"""A round: announce, (message), absorb, solve, conclude.

In each phase an agent writes only to itself and its own next message. Rows of a message past the
last agent come from other processes.
"""

import numpy as np

from ..compiled import algebra
from ..compiled.algebra import Solver, add, assign, clear
from ..compiled.jit import compiled
from ..compiled.rounds import Batch, Graph, Phase, assert_shape, inform, keep_results, sizes, weigh
from ..compiled.scalars import at_most
from .constants import FORGET
from .medians import read_tally
from .state import Message, Scratch, Sensor, Settings, State
from .verdicts import NONE, classify, judge

# In an agent's first rounds its past counts only where nothing new arrives.
_TRACE = 1e-50


def run(
    phases: int,
    start: int,
    stop: int,
    batch: Batch,
    settings: Settings,
    state: State,
    message: Message,
    scratch: Scratch,
) -> None:
    """Take the agents from `start` to `stop` through these phases, for each row of z."""
    (p, d), graph, latest = sizes(batch, scratch.solver), batch.graph, batch.latest
    assert state.channels.shape[1] == p and state.medians.shape[1] == 4
    assert_shape(d, d + 1, (state.mixed, state.sums, message.mixed, message.sums))
    assert_shape(p, d + 1, (scratch.rows,))
    assert_shape(2, 4, (state.tally, message.tally))
    for t in range(len(batch.z)):
        for i in range(start, stop if phases & Phase.WEIGH else start):
            weigh(i, graph, latest.trust)

        for i in range(start, stop if phases & Phase.ANNOUNCE else start):
            _grow_older(state.sensors[i], latest.informed[i])
            _leverage(scratch.leverage, batch.H[i], state.sums[i], scratch.solver)
            _judge(i, t, batch, settings, state, message, scratch)
            _offer(i, graph.degree[i], state, message)

        for i in range(start, stop if phases & Phase.ABSORB else start):
            _absorb(i, graph, state, message)
            inform(latest.informed[i], state.sums[i])
            if phases & Phase.SOLVE:
                algebra.minimise(latest.estimates[i], state.sums[i], scratch.solver)

        for i in range(start, stop if phases & Phase.CONCLUDE else start):
            me, channels, x = state.sensors[i], state.channels[i], latest.estimates[i]
            read_tally(me, state.tally[i], state.medians[i])
            for c in range(len(channels)):
                channel = channels[c]
                known = channel.used and _known(batch.H[i, c], latest.informed[i])
                channel.expected = algebra.dot(batch.H[i, c], x) if known else np.nan
                latest.expected[i, c] = channel.expected * channel.deviation
            latest.trust[i], latest.kind[i] = me.trust, classify(me, channels, settings)
            keep_results(i, latest, t, batch.trace)


@compiled
def _grow_older(me: Sensor, informed: np.ndarray) -> None:
    for a in range(len(informed)):
        if informed[a]:
            me.age += 1
            break


@compiled
def _leverage(out: np.ndarray, H: np.ndarray, sums: np.ndarray, solver: Solver | None) -> None:
    """h' A^-1 h for each row h of H: large where the others hardly measure the same."""
    if solver is None or len(sums) == 1:
        for c in range(len(H)):
            out[c] = H[c, 0] ** 2 / sums[0, 0]
        return
    assign(solver.matrix, 1.0, sums)
    for a in range(len(sums)):
        solver.matrix[a, a] += max(sums[a, a] * 1e-12, NONE)
    algebra.factor(solver.matrix)
    for c in range(len(H)):
        out[c] = abs(algebra.inverse_form(H[c], solver))


@compiled
def _judge(
    i: int, t: int, batch: Batch, settings: Settings, state: State, sent: Message, scratch: Scratch
) -> None:
    """Set the trust, and start the message with the sensor's own records and votes."""
    me, medians, ballot = state.sensors[i], state.medians[i], sent.tally[i]
    z, eps, present, lowest, heaviest = batch.z[t, i], batch.eps, False, 1.0, 0.0
    clear(ballot)
    for c in range(len(z)):
        channel = state.channels[i, c]
        y = z[c] / channel.deviation if channel.used else np.nan
        trust, weight = judge(me, channel, y, eps, scratch.leverage[c], settings, medians, ballot)
        present, lowest = present or not np.isnan(y), min(lowest, trust)
        heaviest = max(heaviest, weight)
        algebra.equate(scratch.rows[c], batch.H[i, c], channel.average, np.sqrt(weight))
    if present:
        me.trust = lowest
    algebra.whiten(scratch.rows, batch.correlation[i], scratch.solver)
    algebra.add_up(sent.mixed[i], 1.0, scratch.rows)
    sent.weight[i] = heaviest


@compiled
def _offer(i: int, degree: float, state: State, message: Message) -> None:
    """Blend what the agent has heard so far into its message."""
    me = state.sensors[i]
    keep = max((me.age - FORGET) / me.age, _TRACE)
    # What a yardstick let in before it moved is void, and so are sums from a time or place with a
    # far tighter one: they would outweigh every new record.
    kept = max(me.steadiness**2 * keep, _TRACE)
    kept = at_most(kept, me.noise / me.spread * me.age / me.weight)
    message.weight[i] = kept * me.weight + (1 - kept) * message.weight[i]
    _blend(message.mixed[i], kept, state.mixed[i], 1 - kept, message.mixed[i])
    # An agent's own record has not spread yet, and would tilt its estimate. A second running mean
    # takes that out.
    _blend(message.sums[i], kept, state.sums[i], 1 - kept, message.mixed[i])
    # Votes are averaged without regard to trust, or a minority once in power would stay there.
    # That counts a vote once for each link, which the division undoes.
    share = (1 - keep**2) / (degree * me.readings)
    _blend(message.tally[i], keep**2, state.tally[i], share, message.tally[i])


@compiled
def _absorb(i: int, graph: Graph, state: State, message: Message) -> None:
    me, mixed, sums, tally = state.sensors[i], state.mixed[i], state.sums[i], state.tally[i]
    me.weight = 0.0
    clear(mixed)
    clear(sums)
    clear(tally)
    for k in range(graph.offsets[i], graph.offsets[i + 1]):
        if graph.up[k]:
            j, weight = graph.source[k], graph.weights[k]
            me.weight += weight * message.weight[j]
            add(mixed, weight, message.mixed[j])
            add(sums, weight, message.sums[j])
            add(tally, 1.0, message.tally[j])
    assign(tally, 1 / graph.degree[i], tally)


@compiled
def _known(h: np.ndarray, informed: np.ndarray) -> bool:
    """Whether a reading depends on informed entries of x alone."""
    known = True
    for a in range(len(h)):
        known &= h[a] == 0 or informed[a]
    return known


@compiled
def _blend(out: np.ndarray, keep: float, old: np.ndarray, share: float, new: np.ndarray) -> None:
    for a in range(out.shape[0]):
        for b in range(out.shape[1]):
            out[a, b] = keep * old[a, b] + share * new[a, b]
