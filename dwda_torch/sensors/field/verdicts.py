"""When a symptom costs a sensor its trust, and how the sensor gets it back."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..observation import Observation, Seen
from . import constants
from .habits import Habits, Reading, worst
from .relations import Forecast
from .symptoms import DIFFERS, NOISE, SHIFT, Found, Symptoms


class Verdict(NamedTuple):
    #: Which sensors [n, 1] are trusted, and the share of their readings that enters the sums.
    trusted: Tensor
    gain: Tensor
    #: Which sensors [n, 1] were just found out, and may have been faulty from the start.
    exposed: Tensor
    #: The readings [n, p] in units of their noise, and their weight in what is learned.
    readings: Tensor
    calm: Tensor


class Verdicts:
    """Each sensor judges itself, by what it has heard."""

    def __init__(self, observation: Observation, sensitivity: float) -> None:
        self._deviation = observation.deviation
        self._habits, self._symptoms = Habits(observation), Symptoms(self._deviation, sensitivity)

    def initial(self) -> dict[str, Tensor]:
        """The state before the first round."""
        ones = torch.ones_like(self._deviation[:, :1])
        own = {
            # The weight of its last readings in what its neighbours learn.
            "calm": ones,
            # For how many readings trusted neighbours have confirmed that it is faulty, and for
            # how many on end it has heard none of them.
            "confirmed": torch.zeros_like(ones),
            "alone": torch.zeros_like(ones),
            # The residual that may be a distrusted sensor's new normal, and for how long it held.
            "settled": torch.zeros_like(self._deviation),
            "held": torch.zeros_like(ones),
        }
        return self._habits.initial() | self._symptoms.initial() | own

    def judge(self, state: dict[str, Tensor], seen: Seen, told: Forecast, was: Tensor) -> Verdict:
        """Judge this round's readings and learn from them. `was` marks the distrusted sensors."""
        now = self._habits.measure(state, seen, told)
        found = self._symptoms.find(state, now, told, was)
        # It takes less to go on differing than to begin, so that the word does not flicker.
        limit = self._symptoms.spike * now.spread
        limit = (limit / constants.HEADROOM).where((state["kind"] == DIFFERS).unsqueeze(1), limit)
        differs = state["apart"] > limit
        trusted = ~self._convict(state, now, told, found, was, differs)

        # Learning slows as suspicion grows, or a slow fault would become the normal.
        outlier = (now.residual / (constants.SPIKE * now.calm_scale)).square().clamp_min(1)
        calm = (1 - found.suspicion.square()).clamp_min(0) / outlier * (now.tested & trusted)
        self._habits.learn(state, now, told, trusted, calm)
        present = worst(now.taken)
        state["calm"] = worst(calm).where(present, state["calm"])
        afresh = self._misled(state, now, found) | self._moved(state, now, found, trusted, differs)
        self._habits.forget(state, afresh)
        self._symptoms.forget(state, afresh)

        # A sound site that lies far from the rest says less about the common quantity.
        far = worst(now.apart / now.spread * now.tested) / constants.LIMIT
        gain = (present & trusted) / far.clamp_min(1).square()
        return Verdict(trusted, gain, ~(trusted | was | now.mature), now.value, calm)

    def presume(self, state: dict[str, Tensor], shifted: Tensor, readings: Tensor) -> None:
        """Start with these sensors [n, 1] distrusted, until they read about what the others do."""
        self._symptoms.presume(state, shifted)
        # Enough of a history that the first readings are tested, not learned.
        state["count"] = state["count"].masked_fill(shifted, constants.HEADROOM * constants.WINDOW)
        state["mean"] = readings / self._deviation
        state["kind"] = state["kind"].masked_fill(shifted[:, 0], SHIFT)

    def _convict(
        self,
        state: dict[str, Tensor],
        now: Reading,
        told: Forecast,
        found: Found,
        was: Tensor,
        differs: Tensor,
    ) -> Tensor:
        """Set `kind`, and return which sensors [n, 1] are distrusted."""
        # One neighbour's word convicts only a sensor whose own readings give it away.
        proven = (told.voices > 1) | found.frozen | found.jumped | (found.wild & differs)
        faulty = (found.kind > 0) & (was | worst(proven & now.taken))
        witnessed, heard = worst(now.tested), worst(now.taken & told.heard)
        state["alone"] = (state["alone"] + heard).masked_fill(witnessed, 0)
        # Unconfirmed, a verdict lasts about as long again as it had lasted.
        lapsed = state["alone"] > state["confirmed"] + constants.WINDOW
        # Just before that, distrusted neighbours can lift it: all may have seen one change.
        judged = witnessed | (heard & (state["alone"] >= state["confirmed"]))
        faulty = ((faulty & judged) | (was & ~judged)) & ~lapsed
        state["confirmed"] = (state["confirmed"] + witnessed) * faulty

        known = worst(differs) & now.mature
        kind = found.kind.where(faulty, known * DIFFERS).to(torch.int8)
        state["kind"] = kind[:, 0].where((judged | lapsed)[:, 0], state["kind"])
        return faulty

    def _misled(self, state: dict[str, Tensor], now: Reading, found: Found) -> Tensor:
        """Which sensors [n, 1] have learned from a fault, their own or another's."""
        wild = found.wild & (state["apart"] > self._symptoms.wild * now.spread)
        dead = found.frozen & (state["resolution"] == 0)
        # Wild readings from before any test leave distances that the later ones do not bear out.
        lately = worst(now.apart.maximum(now.moved).maximum(state["resolution"]) + now.rounding)
        pace = worst(state["pace"])
        excess = (state["apart"] / lately.maximum(pace)).maximum(pace / lately / constants.WILD)
        # Chance alone must hardly ever undo a long history.
        spoilt = (excess > constants.WILD**3) | ((excess > constants.WILD) & ~now.mature)
        return worst((wild | dead | (spoilt & (found.kind == 0))) & now.tested)

    def _moved(
        self, state: dict[str, Tensor], now: Reading, found: Found, trusted: Tensor, differs: Tensor
    ) -> Tensor:
        """Which distrusted sensors [n, 1] have kept a new offset for long enough to be believed."""
        state["settled"] = state["settled"].where(state["held"] > 0, now.residual)
        astray = (now.residual - state["settled"]).abs() > constants.SPIKE * now.scale
        steady = ~(trusted | worst((astray | found.wild) & now.taken)) & (found.kind < NOISE)
        # One that differed and now reads like the others was put right, and need not wait as long.
        righted = worst(differs & now.taken & (now.apart < constants.LIMIT * now.spread))
        pace = torch.ones_like(state["held"]).masked_fill(
            righted, constants.MEMORY / constants.WINDOW
        )
        held = state["held"].addcmul(pace.where(steady, -pace), worst(now.tested)).clamp_min(0)
        state["held"] = held.masked_fill(held >= constants.MEMORY, 0)
        return held >= constants.MEMORY
