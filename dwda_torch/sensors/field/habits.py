"""What is usual for each sensor, and how far a reading lies from that."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..observation import Observation, Seen
from . import constants
from .relations import Forecast
from .reports import TINY

# Learned from trusted readings, [n, p] each, with the values that they start from.
_OF_A_READING = {
    "mean": 0,  # of the neighbours' level
    "good": torch.nan,  # the last trusted reading
    "pace": 0,  # the mean step between those
    "variance": 1,  # of the residual, over that of a link's guess
}
# The same for a sensor as a whole, [n, 1].
_OF_A_SENSOR = {
    "count": 0,  # of the readings learned from
    "apart": 0,  # their mean distance from the neighbours' level
    "jitter": 0,  # the recent mean step of the residual
}


class Reading(NamedTuple):
    """This round's readings [n, p], in units of their noise where that is known."""

    #: A missing one is replaced by the expected value.
    value: Tensor
    #: Which there are, and which of those a recent, trusted neighbour can speak to.
    taken: Tensor
    tested: Tensor
    #: Whether the sensor [n, 1] has learned from enough readings to have habits.
    mature: Tensor
    #: The reading less the expected value, the usual size of that, and their ratio.
    residual: Tensor
    scale: Tensor
    score: Tensor
    #: How far the residual has moved since the last reading.
    step: Tensor
    #: The usual size, were the neighbours no further apart in this round than lately.
    calm_scale: Tensor
    #: The distance from the neighbours' level, and the usual one between sensors (or infinity).
    apart: Tensor
    spread: Tensor
    #: The distance from the last trusted reading; zero if there is none.
    moved: Tensor
    #: The rounding error of floats, and the smallest difference that means anything.
    rounding: Tensor
    grain: Tensor


class Habits:
    """Each sensor's record of itself."""

    def __init__(self, observation: Observation) -> None:
        self._deviation, self._d = observation.deviation, observation.H.size(2)

    def initial(self) -> dict[str, Tensor]:
        """The state before the first round."""
        (n, p), full = self._deviation.shape, self._deviation.new_full
        # The smallest step (zero while unknown), the unrest of late, the last residual, and what
        # is sent of `apart`.
        kept = {"resolution": full((n, p), 0), "unrest": full((n, p), 0)}
        kept |= {"residual": full((n, p), 0), "distance": full((n, 1), 0)}
        own = {name: full((n, p), fill) for name, fill in _OF_A_READING.items()}
        return kept | own | {name: full((n, 1), fill) for name, fill in _OF_A_SENSOR.items()}

    def measure(self, state: dict[str, Tensor], seen: Seen, told: Forecast) -> Reading:
        """Set the readings against the forecast."""
        value = (seen.z / self._deviation).clamp(-1 / TINY, 1 / TINY)
        value, count = value.where(seen.taken, told.expected), state["count"]
        rounding = told.level.abs() * seen.eps + TINY
        # Until a sensor's step is known, it may be as large as the distance between sensors.
        grain = state["resolution"]
        grain = grain.where(grain > 0, told.yardstick.maximum(state["distance"]))
        # Student's t to first order, for a scale that rests on `count` readings.
        youth = (constants.SPIKE**2 / 4 / count).exp()
        # Among equal, constant readings, only a long calm makes the first change suspect.
        mature = count >= constants.HEADROOM * constants.WINDOW
        youth = youth.masked_fill((grain == 0) & ~mature, torch.inf)
        grain = grain.maximum(rounding)

        # No history excuses an error that is far beyond the distance between sensors.
        error = (state["variance"].sqrt() * told.error).minimum(constants.LIMIT * _yardstick(told))
        lately = state["unrest"].square() + 1
        # When all sensors get noisier together, none is at fault.
        least = grain.maximum(told.jitter / constants.HEADROOM)
        scale = (error * lately.addcmul(told.unrest, told.unrest).sqrt()).maximum(least) * youth
        residual = value - told.expected
        # Far in its tails, Student's t grows as a power of one over the degrees of freedom.
        freedom = (told.voices + told.experience - self._d).clamp_min(TINY)
        spread = told.spread.masked_fill(told.spread <= rounding, torch.inf)
        return Reading(
            value=value,
            taken=seen.taken,
            tested=seen.taken & (told.voices > 0),
            mature=mature,
            residual=residual,
            scale=scale,
            score=residual / scale,
            step=(residual - state["residual"]).abs(),
            calm_scale=(error * lately.sqrt()).maximum(least) * youth,
            apart=((value - told.level).abs() - rounding).clamp_min(0),
            spread=spread * constants.WILD ** (1 / freedom),
            moved=(value - state["good"]).abs().nan_to_num(0),
            rounding=rounding,
            grain=grain,
        )

    def learn(
        self, state: dict[str, Tensor], now: Reading, told: Forecast, trusted: Tensor, calm: Tensor
    ) -> None:
        """Take in the readings of the trusted sensors [n, 1], with the weights `calm` [n, p]."""
        state["residual"] = now.residual.where(now.taken, state["residual"])
        cleared, most = worst(now.tested) & trusted, constants.WILD * _yardstick(told)
        rate = cleared / (state["count"] + 1).clamp_max(constants.slow())
        state["apart"] = state["apart"].lerp(worst(now.apart.minimum(most) * now.tested), rate)
        # Distrusted sensors keep this up too, for the case that they are the majority.
        usual = now.calm_scale.where(now.mature, told.yardstick)
        step = worst(now.step.minimum(constants.SPIKE * usual) * now.taken)
        jitter = state["jitter"].lerp(step, 1 / constants.WINDOW)
        state["jitter"] = jitter.where(worst(now.taken & told.heard), state["jitter"])

        count = state["count"] = (state["count"] + worst(calm)).clamp_max(constants.MEMORY)
        rate, moved = calm / (count + TINY), now.moved
        state["mean"] = state["mean"].lerp(told.level, rate)
        state["pace"] = state["pace"].lerp(moved.minimum(most), rate)
        # A repeated reading says nothing of the error: dry hours would shrink it to zero.
        sound = now.taken & trusted
        stepped = sound & (moved > now.rounding)
        surplus = (now.score.square().clamp_max(constants.LIMIT**2) - 1) * stepped
        state["variance"] = state["variance"] * (1 + surplus * calm / (count + constants.WINDOW))
        finer = stepped & ((moved < state["resolution"]) | (state["resolution"] == 0))
        state["resolution"] = moved.where(finer, state["resolution"])
        state["good"] = now.value.where(sound, state["good"])
        unrest = told.unrest.minimum(constants.SPIKE * (state["unrest"] + 1))
        unrest = state["unrest"].lerp(unrest, 1 / constants.WINDOW)
        state["unrest"] = unrest.where(told.heard, state["unrest"])

        # Sensors around a faulty one are far from their neighbours too, which must not excuse it.
        distance = state["apart"].minimum(constants.LIMIT * _yardstick(told))
        distance = distance.maximum(state["pace"]).maximum(state["resolution"])
        # A single distance may be next to nothing by chance.
        state["distance"] = worst(distance) * (count > 1)

    def forget(self, state: dict[str, Tensor], afresh: Tensor) -> None:
        """Make these sensors [n, 1] start again. At a count of zero, so do their links."""
        for name, fill in (_OF_A_READING | _OF_A_SENSOR).items():
            state[name] = state[name].masked_fill(afresh, fill)


def _yardstick(told: Forecast) -> Tensor:
    """The usual distance between sensors as a bound, which is infinite while it is unknown."""
    return told.yardstick.masked_fill(told.yardstick == 0, torch.inf)


def worst(values: Tensor) -> Tensor:
    """The largest [n, 1] of each sensor's values [n, p]."""
    return values if values.size(1) == 1 else values.amax(1, keepdim=True)
