"""What an operator would call a fault, from the shape of its residuals.

A judge names the test that tripped, which is not the same: a step trips the test for spikes first.
Nothing here decides whether a reading is trusted.
"""

import numpy as np

# Faulty readings up to this many, or sparser than this share of the event's, are spikes.
_FEW, _SPARSE = 2, 1 / 3
# An error has both signs if this share of the residuals, and more than a few, have the rarer one.
_MIXED = 0.2
# A drift gains this share of its final size during the event.
_GROWTH = 0.25


def diagnose(
    residuals: np.ndarray, *, verdict: str, density: float, stuck: float, usual_error: float
) -> tuple[str, float]:
    """The kind of an event, and its size in the unit of the readings.

    Args:
        residuals: Reading minus expected value, [readings, p], evenly spread over the event.
        verdict: What the judge said most often.
        density: The share of the event's readings that were flagged.
        stuck: The share of the flagged readings whose value was stuck.
        usual_error: The mean absolute residual before the event.
    """
    r = residuals[:, np.nansum(np.abs(residuals), axis=0).argmax()]
    r = r[~np.isnan(r)]
    if not len(r):
        return verdict or "shift", np.nan
    middle, peak = _median(r), float(r[np.abs(r).argmax()])
    if verdict in ("differs", "changed"):
        return verdict, middle
    if stuck > 0.5:
        return "frozen", peak
    if len(r) <= _FEW:
        return verdict if verdict in ("shift", "drift", "noise") else "spike", peak

    magnitude, step = _median(np.abs(r)), _median(np.abs(np.diff(r)))
    rarer = min((r > 0).sum(), (r < 0).sum())
    mixed = rarer > max(_FEW, _MIXED * len(r))
    # An offset below the noise has both signs too, but residuals of the usual size.
    large = verdict in ("noise", "spike") or magnitude > 2 * usual_error > 0
    if large and (mixed or verdict == "noise") and step > magnitude / 2:
        return "noise", float(np.hypot.reduce(r) / np.sqrt(len(r)))
    if density < _SPARSE and verdict in ("spike", ""):
        return "spike", peak
    if mixed and step < magnitude / 2:  # It wanders, as with a wrong gain.
        return "drift", peak

    early, midway, late = (_median(third) * np.sign(middle) for third in np.array_split(r, 3))
    chance = 4 * step / np.sqrt(len(r) / 3)
    if early < midway < late and late - early > max(_GROWTH * late, chance):
        return "drift", _median(r[-max(3, len(r) // 10) :])
    return "shift", middle


def _median(values: np.ndarray) -> float:
    return float(np.median(values))
