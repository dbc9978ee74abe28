"""When a symptom costs a sensor its trust, and how the sensor gets it back.

A sensor judges itself, by its worst channel. `nows`, `tolds` and `founds` hold each channel's
`Reading`, `Forecast` and `Found`.
"""

import numpy as np

from ..compiled.jit import compiled
from .constants import LIMIT, MEMORY, SPIKE, WILD, WINDOW
from .habits import forget_habits, learn
from .state import Sensor, Settings
from .symptoms import DIFFERS, NOISE, SOUND, forget_symptoms


@compiled
def judge(
    me: Sensor,
    channels: np.ndarray,
    nows: np.ndarray,
    tolds: np.ndarray,
    founds: np.ndarray,
    limits: Settings,
) -> float:
    """Judge this round's readings and learn from them. Return the share that enters the sums."""
    kind = SOUND
    for c in range(len(channels)):
        kind = max(kind, founds[c].kind)
    faulty = _convict(me, kind, nows, tolds, founds)
    me.exposed = faulty and me.trusted and not nows[0].mature
    me.trusted = not faulty

    present, calm, far = False, 0.0, 1.0
    for c in range(len(channels)):
        channel, now = channels[c], nows[c]
        present |= now.taken
        channel.learning = 0.0
        if now.tested and me.trusted:
            # Learning slows as suspicion grows, or a slow fault would become the normal.
            outlier = max((now.residual / (SPIKE * now.calm_scale)) ** 2, 1.0)
            channel.learning = max(1 - founds[c].suspicion ** 2, 0.0) / outlier
            calm, far = max(calm, channel.learning), max(far, now.apart / (LIMIT * now.spread))
    if present:
        me.calm = calm
    learn(me, channels, nows, tolds)

    moved = _moved(me, kind, channels, nows, founds)
    if moved or _misled(me, kind, channels, nows, founds, limits):
        for c in range(len(channels)):
            forget_habits(me, channels[c])
            forget_symptoms(channels[c])
    # A sound site that lies far from the rest says less about the common quantity.
    return 1 / far**2 if present and me.trusted else 0.0


@compiled
def _convict(
    me: Sensor, kind: int, nows: np.ndarray, tolds: np.ndarray, founds: np.ndarray
) -> bool:
    """Set the sensor's `kind`, and return whether it is distrusted."""
    tested = heard = proven = differs = False
    for c in range(len(nows)):
        now, told, found = nows[c], tolds[c], founds[c]
        differs |= found.differs and now.mature
        if now.taken:
            tested, heard = tested or now.tested, heard or told.heard
            # One neighbour's word convicts only a sensor whose own readings give it away.
            own = found.frozen or found.jumped or (found.wild and found.differs)
            proven |= told.voices > 1 or own
    if tested:
        me.alone = 0.0
    elif heard:
        me.alone += 1

    # Unconfirmed, a verdict lasts about as long again as it had lasted.
    faulty, lapsed = not me.trusted, me.alone > me.confirmed + WINDOW
    # Just before that, distrusted neighbours can lift it: all may have seen one change.
    if lapsed or tested or (heard and me.alone >= me.confirmed):
        faulty = kind != SOUND and (faulty or proven) and not lapsed
        me.kind = kind if faulty else DIFFERS if differs else SOUND
    me.confirmed = me.confirmed + tested if faulty else 0.0
    return faulty


@compiled
def _misled(
    me: Sensor,
    kind: int,
    channels: np.ndarray,
    nows: np.ndarray,
    founds: np.ndarray,
    limits: Settings,
) -> bool:
    """Whether the sensor has learned from a fault, its own or another's."""
    tested, lately, pace = False, 0.0, 0.0
    for c in range(len(channels)):
        channel, now, found = channels[c], nows[c], founds[c]
        if now.tested and found.wild and me.apart > limits.wild * now.spread:
            return True
        if now.tested and found.frozen and channel.resolution == 0:
            return True
        tested, pace = tested or now.tested, max(pace, channel.pace)
        lately = max(lately, max(now.apart, now.moved, channel.resolution) + now.rounding)
    # Wild readings from before any test leave distances that the later ones do not bear out.
    # Chance alone must hardly ever undo a long history.
    excess = WILD**3 if nows[0].mature else WILD
    spoilt = me.apart > excess * max(lately, pace) or pace > excess * WILD * lately
    return tested and kind == SOUND and spoilt


@compiled
def _moved(
    me: Sensor, kind: int, channels: np.ndarray, nows: np.ndarray, founds: np.ndarray
) -> bool:
    """Whether a distrusted sensor has kept a new offset for long enough to be believed."""
    tested = astray = righted = False
    for c in range(len(channels)):
        channel, now, found = channels[c], nows[c], founds[c]
        if me.held == 0:
            channel.settled = now.residual
        if now.taken:
            tested |= now.tested
            astray |= found.wild or abs(now.residual - channel.settled) > SPIKE * now.scale
            righted |= found.differs and now.apart < LIMIT * now.spread
    if not tested:
        return False
    steady = not me.trusted and not astray and kind < NOISE
    # One that differed and now reads like the others was put right, and need not wait as long.
    pace = MEMORY / WINDOW if righted else 1.0
    held = me.held + pace if steady else max(me.held - pace, 0.0)
    me.held = held if held < MEMORY else 0.0
    return held >= MEMORY
