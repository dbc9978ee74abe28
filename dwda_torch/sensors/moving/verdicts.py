"""When a symptom costs a sensor its trust, and how the sensor gets it back.

A sensor judges itself, by its worst channel. With a symptom it is *suspect*, and goes on learning.
It *fails* if its own readings give it away too.
"""

import numpy as np

from ..compiled.jit import compiled
from ..trace import CHANGED, DIFFERS, NOISY, SOUND
from .constants import LIMIT, MEMORY, PLIANT, SPIKE, WILD, WINDOW
from .departures import end_excursion
from .habits import SLOW, forget_habits, learn
from .state import Scratch, Sensor, Settings
from .symptoms import accuses, forget_symptoms


@compiled
def judge(me: Sensor, channels: np.ndarray, scratch: Scratch, limits: Settings) -> float:
    """Judge this round's readings and learn from them. Return the share that enters the sums."""
    kind, me.departed = SOUND, False
    for c in range(len(channels)):
        kind = max(kind, scratch.found[c].kind)
        me.departed |= channels[c].jump != 0 and channels[c].plain
    faulty = _convict(me, kind, scratch)
    if _field_changed(me, faulty, scratch):
        faulty, me.kind = False, CHANGED
        for c in range(len(channels)):
            channels[c].jump = 0.0
            end_excursion(channels[c])
    me.exposed = faulty and not me.failed and not scratch.now[0].mature
    me.failed = faulty
    me.trusted = not (faulty or (limits.strict and SOUND < me.kind < DIFFERS))

    present, calm, far = False, 0.0, 1.0
    for c in range(len(channels)):
        channel, now = channels[c], scratch.now[c]
        present |= now.taken
        channel.learning = 0.0
        if now.tested and not (me.failed or scratch.found[c].clipped):
            # Learning slows as suspicion grows, or a slow fault would become the normal.
            outlier = max((now.residual / (SPIKE * now.calm_scale)) ** 2, 1.0)
            channel.learning = max(1 - scratch.found[c].suspicion ** 2, PLIANT) / outlier
            calm, far = max(calm, channel.learning), max(far, now.apart / (LIMIT * now.spread))
    if present:
        me.calm = calm
    learn(me, channels, scratch)

    moved = me.failed and _moved(kind, channels, scratch)
    if moved or _misled(me, kind, channels, scratch, limits.wild):
        for c in range(len(channels)):
            forget_habits(me, channels[c])
            forget_symptoms(channels[c])
    # A sound site that lies far from the rest says less about the common quantity.
    return 1 / far**2 if present and me.trusted else 0.0


@compiled
def _convict(me: Sensor, kind: int, scratch: Scratch) -> bool:
    """Set the sensor's `kind`, and return whether it fails."""
    tested = heard = proven = plain = differs = False
    for c in range(len(scratch.now)):
        now, told, found = scratch.now[c], scratch.told[c], scratch.found[c]
        differs |= found.differs and now.mature
        if now.taken:
            tested, heard = tested or now.tested, heard or told.heard
            # One neighbour's word convicts only a sensor whose own readings give it away.
            own = found.frozen or found.jumped or (found.wild and found.differs)
            proven |= told.voices > 1 or own
            plain |= found.plain
    if tested:
        me.alone = 0.0
    elif heard:
        me.alone += 1

    # Unconfirmed, a verdict lasts about as long again as it had lasted.
    faulty, lapsed = me.failed, me.alone > me.confirmed + WINDOW
    # Just before that, distrusted neighbours can lift it: all may have seen one change.
    if lapsed or tested or (heard and me.alone >= me.confirmed):
        suspect = kind != SOUND and (faulty or proven) and not lapsed
        faulty = suspect and plain
        me.kind = kind if suspect else DIFFERS if differs else SOUND
    me.confirmed = me.confirmed + tested if faulty else 0.0
    return faulty


@compiled
def _field_changed(me: Sensor, faulty: bool, scratch: Scratch) -> bool:
    """Whether this sensor is accused, with most of its neighbourhood. Set its `wild` too."""
    present = wild = changed = False
    for c in range(len(scratch.now)):
        if scratch.now[c].taken:
            present, wild = True, wild or scratch.found[c].wild
    if present:
        me.wild = wild
    for c in range(len(scratch.now)):
        now, told = scratch.now[c], scratch.told[c]
        # Mild doubts about the others are no excuse for an error code.
        company = told.grave if wild and faulty else told.accused
        most = company > 1 and 2 * (company + 1) > told.peers + 1
        changed |= now.taken and most and accuses(me.kind)
        # When all part at once, their disagreement widens the scales, and none has a symptom.
        changed |= now.taken and told.scattered and not faulty
    return changed and scratch.now[0].mature


@compiled
def _misled(me: Sensor, kind: int, channels: np.ndarray, scratch: Scratch, wild: float) -> bool:
    """Whether the sensor has learned from a fault, its own or another's."""
    tested, lately, pace = False, 0.0, 0.0
    for c in range(len(channels)):
        channel, now, found = channels[c], scratch.now[c], scratch.found[c]
        if now.tested and found.wild and me.count < SLOW and me.apart > wild * now.spread:
            return True
        if now.tested and found.frozen and channel.resolution == 0:
            return True
        tested, pace = tested or now.tested, max(pace, channel.pace)
        lately = max(lately, max(now.apart, now.moved, channel.resolution) + now.rounding)
    # Wild readings from before any test leave distances that the later ones do not bear out.
    # Chance alone must hardly ever undo a long history.
    excess = WILD**3 if scratch.now[0].mature else WILD
    spoilt = me.apart > excess * max(lately, pace) or pace > excess * WILD * lately
    return tested and kind == SOUND and spoilt


@compiled
def _moved(kind: int, channels: np.ndarray, scratch: Scratch) -> bool:
    """Whether a sensor that fails has kept a new offset for long enough to be believed."""
    for c in range(len(channels)):
        channel, now, found = channels[c], scratch.now[c], scratch.found[c]
        if now.tested and channel.jump != 0 and kind < NOISY and not found.wild:
            # No site may be moved further than sites differ.
            if channel.since > MEMORY and abs(channel.jump) < SPIKE * now.spread:
                return True
            # One that differed and now reads like the others was put right.
            differed = found.differs or abs(now.residual) - now.apart > SPIKE * now.spread
            among = now.apart < min(LIMIT * now.spread, abs(now.residual))
            if channel.since >= WINDOW and differed and among:
                return True
    return False
