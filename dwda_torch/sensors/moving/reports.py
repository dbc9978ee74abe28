"""What an agent tells its neighbours of its latest readings, and what that says about theirs.

It reports the x that fits those readings, and repeats that until it has new ones.
"""

import numpy as np

from ..compiled.algebra import Solver, add_up, equate, invert, whiten
from ..compiled.jit import compiled
from ..compiled.scalars import TINY, clamp, quartiles, towards
from .constants import FLOOR, HEADROOM, LIMIT, MEMORY, WINDOW
from .state import Channel, First, Heard, Scratch, Sensor, Status
from .symptoms import accuses

# The readings over which a fast move fades. Rain or a jam reaches one site after another.
_LINGERING = WINDOW / 4


@compiled
def take(channels: np.ndarray, z: np.ndarray) -> bool:
    """Note this round's readings, and say if there are any."""
    present = False
    for c in range(len(channels)):
        channel = channels[c]
        channel.value = z[c] / channel.deviation if channel.response > 0 else np.nan
        present |= not np.isnan(channel.value)
    return present


@compiled
def refit(
    fit: np.ndarray,
    channels: np.ndarray,
    H: np.ndarray,
    correlation: np.ndarray,
    rows: np.ndarray,
    solver: Solver | None,
) -> None:
    """Find the x that fits the readings, and the projection on what they see of it."""
    for c in range(len(channels)):
        equate(rows[c], H[c], channels[c].value, 1.0)
    whiten(rows, correlation, solver)
    if solver is None or len(fit) == 1:
        add_up(fit, 1.0, rows)
        fit[0, 0], fit[0, 1] = 1.0, fit[0, 1] / fit[0, 0]
    else:
        invert(fit, rows)
    for a in range(len(fit)):
        fit[a, -1] = clamp(fit[a, -1], -1 / TINY, 1 / TINY)


@compiled
def announce(me: Sensor, channels: np.ndarray, present: bool, status: Status) -> None:
    """Say how much the fit counts, and what is usual for this sensor."""
    me.age += 1
    if present:
        rate = 1 / clamp(me.reports, 1.0, WINDOW)
        me.interval = towards(me.interval, np.log(me.age) if me.age > 1 else 0.0, rate)
        me.age, me.standing = 0.0, 1.0
        me.reports += 1
        # A move that was the sensor's own doing says nothing of the field afterwards.
        me.activity *= 0.0 if me.failed or me.departed else 1 - 1 / _LINGERING
        for c in range(len(channels) if me.count > 1 else 0):
            channel = channels[c]
            move = abs(channel.value - channel.last) / max(channel.pace, channel.resolution, TINY)
            if move > me.activity:  # Not if either reading is missing.
                me.activity = min(move, MEMORY)

    interval = np.exp(me.interval) if me.age > 0 else 1.0
    late = me.age / interval
    status.count, status.distance, status.activity = me.count, me.distance, me.activity
    status.vote = me.standing * (1.0 if me.trusted else FLOOR) / (late + 1) ** 2
    status.voices = (2.0 if me.relay else 1.0) if status.vote > HEADROOM * FLOOR else 0.0
    status.current = 1.0 if me.age + 0.5 < interval else 0.0
    if not me.relay:
        me.peers = me.standing
        me.accused = accuses(me.kind) * (2.0 if me.wild or me.failed else 1.0)
    status.peers, status.accused = me.peers if late < LIMIT else 0.0, me.accused
    status.reach, status.blur = me.reach, 0.0
    for c in range(len(channels)):
        status.blur += (channels[c].pace * late * me.reach) ** 2


@compiled
def hear(me: Sensor, channel: Channel, status: Status, other: bool, word: Heard) -> None:
    """Complete a word that has its `value` and `share`. The agent's own has no vote."""
    # A finer sensor sees a rough one's noise magnified.
    word.distance = status.distance * max(channel.response * status.reach, 1.0)
    word.square, word.count = status.blur * (1.0 if me.relay else channel.response**2), status.count
    word.vote = status.vote * word.share if other else 0.0
    word.voices = status.voices if other and word.share > FLOOR else 0.0
    word.peers = status.peers if word.vote > 0 else 0.0
    word.activity, word.accused = status.activity, status.accused


@compiled
def pass_on(
    me: Sensor,
    i: int,
    source: np.ndarray,
    up: np.ndarray,
    first: First,
    x: np.ndarray,
    informed: np.ndarray,
    fit: np.ndarray,
    scratch: Scratch,
) -> None:
    """A relay reports the median of the sensors that it hears, or else its estimate.

    The median is for a scalar, and takes at least three sensors. So does its word on how active
    and how accused they are.
    """
    d, heard, order, votes, distance = len(x), scratch.heard[0], scratch.order, 0.0, 0.0
    senders = sensors = peers = known = 0
    for k in range(len(source)):
        status = first.statuses[source[k]]
        if up[k] and source[k] != i and status.vote > 0:
            word = heard[senders]
            word.value, word.distance = first.fits[source[k], 0, d], status.distance
            # Relays are left out of the median, in which they would confirm each other for ever.
            word.vote = status.vote if status.voices < 2 else 0.0
            word.peers = status.peers if status.reach > 0 else 0.0
            word.activity, word.accused = status.activity, status.accused
            votes += status.vote
            distance += status.vote * status.distance
            senders += 1
            sensors += status.voices == 1
            peers += word.peers > 0
    for a in range(d):
        known += informed[a]
    if senders == 0 or known == 0:
        return

    for a in range(d):
        fit[a, a], fit[a, d] = (1.0, x[a]) if informed[a] else (0.0, 0.0)
    me.distance = distance / max(votes, TINY)
    heard, me.peers = heard[:senders], 2.0 if peers > 2 else 0.0
    me.activity = quartiles(heard["activity"], heard["peers"], order)[2]
    me.accused = quartiles(heard["accused"], heard["peers"], order)[1]
    if d == 1 and sensors > 2:
        fit[0, 1] = quartiles(heard["value"], heard["vote"], order)[1]
        me.distance = quartiles(heard["distance"], heard["vote"], order)[1]
    me.standing, me.age, me.count = votes / senders, -1.0, min(me.count + 1, MEMORY)
