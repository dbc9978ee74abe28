"""A round: announce, (first message), judge, (second message), absorb, solve, conclude.

In each phase an agent writes only to itself, its own links and its own next message. Rows of a
message past the last agent come from other processes.
"""

import numpy as np

from ..compiled.algebra import Solver, assign, minimise
from ..compiled.jit import compiled
from ..compiled.rounds import Batch, Graph, Phase, assert_shape, inform, keep_results, sizes, weigh
from ..compiled.scalars import TINY, clamp
from ..trace import CHANGED
from .constants import WINDOW
from .habits import measure
from .relations import forecast, forget_relation, relate
from .reports import announce, hear, pass_on, refit, take
from .state import Channel, First, Scratch, Second, Settings, State
from .sums import absorb, note_offsets, offer
from .symptoms import find
from .vectors import project
from .verdicts import judge


def run(
    phases: int,
    start: int,
    stop: int,
    batch: Batch,
    settings: Settings,
    state: State,
    first: First,
    second: Second,
    scratch: Scratch,
) -> None:
    """Take the agents from `start` to `stop` through these phases, for each row of z."""
    (z, eps, H, correlation, graph, latest, _), rows, solver = batch, scratch.rows, scratch.solver
    p, d = sizes(batch, solver)
    assert start >= 0 and state.channels.shape[1] == p and len(scratch.x) == d
    assert len(scratch.told) == len(scratch.now) == len(scratch.found) == p
    assert_shape(d, d + 1, (state.fits, state.sums, first.fits, first.past))
    assert_shape(d, d + 1, (second.fresh, second.change))
    assert_shape(d, d + 1, (scratch.past, scratch.fresh, scratch.change))
    assert_shape(p, d + 1, (rows,))
    for t in range(len(z)):
        for i in range(start, stop if phases & Phase.ANNOUNCE else start):
            me, channels = state.sensors[i], state.channels[i]
            if phases & Phase.WEIGH:
                weigh(i, graph, latest.trust)
            present = take(channels, z[t, i])
            if present:
                refit(state.fits[i], channels, H[i], correlation[i], rows, solver)
            announce(me, channels, present, first.statuses[i])
            assign(first.fits[i], 1.0, state.fits[i])
            assign(first.past[i], 1 - 1 / settings.memory, state.sums[i])

        for i in range(start, stop if phases & Phase.JUDGE else start):
            me, channels, x = state.sensors[i], state.channels[i], latest.estimates[i]
            low, high = graph.offsets[i], graph.offsets[i + 1]
            own = _listen(i, x, graph, H[i], state, first, scratch, solver)
            me.yardstick = 0.0
            for c in range(len(channels)):
                channel, told, now = channels[c], scratch.told[c], scratch.now[c]
                links, heard = state.links[c, low:high], scratch.heard[c, : high - low]
                forecast(channel, links, heard, own, scratch.order, told)
                measure(me, channel, told, len(x), eps, now)
                find(me, channel, now, told, settings, scratch.found[c])
                known = told.voices > 0 and channel.response > 0
                latest.expected[i, c] = told.expected * channel.deviation if known else np.nan
                me.yardstick = max(me.yardstick, told.yardstick)
            verdict = second.verdicts[i]
            verdict.gain = judge(me, channels, scratch, settings)
            verdict.calm = me.calm
            fresh, change = second.fresh[i], second.change[i]
            offer(me, channels, H[i], correlation[i], x, verdict.gain, fresh, change, rows, solver)

        for i in range(start, stop if phases & (Phase.ABSORB | Phase.CONCLUDE) else start):
            me, channels, x = state.sensors[i], state.channels[i], latest.estimates[i]
            low, high = graph.offsets[i], graph.offsets[i + 1]
            source, sums, informed = graph.source[low:high], state.sums[i], latest.informed[i]
            if phases & Phase.ABSORB:
                for c in range(len(channels)):
                    _learn(channels[c], state.links[c, low:high], source, second.verdicts)
                weights = graph.weights[low:high]
                absorb(me, sums, x, source, weights, first, second, settings, scratch)
                inform(informed, sums)
            if phases & Phase.SOLVE:
                minimise(x, sums, solver)
            if phases & Phase.CONCLUDE:
                note_offsets(me, channels, H[i], x, second.verdicts[i].gain, settings)
                if me.relay:
                    up, fit = graph.up[low:high], state.fits[i]
                    pass_on(me, i, source, up, first, x, informed, fit, scratch)
                latest.trust[i], latest.kind[i] = me.trusted, me.kind
                keep_results(i, latest, t, batch.trace)


@compiled
def _listen(
    i: int,
    x: np.ndarray,
    graph: Graph,
    H: np.ndarray,
    state: State,
    first: First,
    scratch: Scratch,
    solver: Solver | None,
) -> int:
    """Fill `heard` from the reports, and return the place of the agent's own."""
    me, channels = state.sensors[i], state.channels[i]
    low, high = graph.offsets[i], graph.offsets[i + 1]
    source, up, own = graph.source[low:high], graph.up[low:high], 0
    if solver is not None and len(x) > 1:
        project(me, i, H, x, state.sums[i], source, up, first, scratch, solver)
    for k in range(len(source)):
        j = source[k]
        status, sent = first.statuses[j], False
        if up[k] and j == i:
            own = k
        for c in range(len(channels)):
            word = scratch.heard[c, k]
            if len(x) == 1:  # A relay of a scalar listens as a sensor that reads x itself.
                word.value, word.share = (1.0 if me.relay else H[c, 0]) * first.fits[j, 0, 1], 1.0
            hear(me, channels[c], status, up[k] and j != i, word)
            sent |= word.vote > 0
        for c in range(len(channels)):
            link = state.links[c, low + k]
            link.value = scratch.heard[c, k].value if up[k] and status.current else np.nan
            # An end that starts afresh takes the link with it. A sender shows that by a lower
            # count, so the news survives lost messages.
            if me.count == 0 or (sent and status.count < link.senders_count):
                forget_relation(link)
            if sent:
                link.senders_count = status.count
            if me.kind == CHANGED:
                link.count *= 1 - 1 / WINDOW  # The past says less of a field that has changed.
    return own


@compiled
def _learn(channel: Channel, links: np.ndarray, source: np.ndarray, verdicts: np.ndarray) -> None:
    """Let each link learn from its two ends' readings, as far as both verdicts allow."""
    mine = clamp(channel.value, -1 / TINY, 1 / TINY)
    for k in range(len(links)):
        weight = min(channel.learning, verdicts[source[k]].calm)
        if weight > 0 and not np.isnan(links[k].value):
            relate(links[k], links[k].value, mine, weight)
