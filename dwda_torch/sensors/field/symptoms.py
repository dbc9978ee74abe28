"""The tests for each kind of fault."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..trace import KINDS
from . import constants
from .habits import Reading, worst
from .relations import Forecast

SPIKE, SHIFT, DRIFT, NOISE, FROZEN, DIFFERS = map(
    KINDS.index, ("spike", "shift", "drift", "noise", "frozen", "differs")
)


class Found(NamedTuple):
    """What the tests show of each reading [n, p]."""

    #: Each sensor's fault [n, 1], as an index into `KINDS`; zero if it shows none.
    kind: Tensor
    #: Beyond the limit for a single reading, with a jump in the sensor's own readings.
    jumped: Tensor
    #: Far from the others, whatever the links have learned.
    wild: Tensor
    frozen: Tensor
    #: The largest share of its limit that a running mean has reached.
    suspicion: Tensor


class Symptoms:
    """The tests, with their limits divided by the sensitivity."""

    def __init__(self, like: Tensor, sensitivity: float) -> None:
        self._like = like
        self.spike, self.wild = constants.SPIKE / sensitivity, constants.WILD / sensitivity
        self._shift = constants.LIMIT / sensitivity
        drift, gain = constants.DRIFT / sensitivity, constants.GAIN / sensitivity
        # A limit on a ratio to the usual must stay above one.
        self._ratio = 1 + (constants.LIMIT - 1) / sensitivity

        def column(*values: float) -> Tensor:
            return like.new_tensor(values).view(-1, 1, 1)

        # The evidence is five running means: of the score; of the score signed by whether the
        # quantity is high, which a wrong gain moves; the same two, slowly; and of its steps.
        fast, slow = constants.WINDOW, constants.slow()
        self._rates = 1 / column(fast, fast, slow, slow, fast)
        self._limits = column(self._shift, self._shift, drift, gain, self._ratio)
        self._fast = column(1, 1, 0, 0, 0).bool()
        self._high = constants.HEADROOM * self._limits
        self._low = -self._high

    def initial(self) -> dict[str, Tensor]:
        """The state before the first round."""
        fills = {
            # The last reading, and the neighbours' level then.
            "last": torch.nan,
            "level": 0,
            # For how long the reading has repeated, the neighbours' level when that began, and
            # the longest that it repeated lately.
            "run": 0,
            "anchor": 0,
            "longest": 0,
            # The size of the residual when the sensor was first distrusted.
            "onset": 0,
        }
        state = {name: torch.full_like(self._like, fill) for name, fill in fills.items()}
        return state | {"evidence": self._like.new_zeros(5, *self._like.shape)}

    def find(self, state: dict[str, Tensor], now: Reading, told: Forecast, was: Tensor) -> Found:
        """Test this round's readings. `was` [n, 1] marks the sensors that were distrusted."""
        size = now.residual.abs()
        state["onset"] = state["onset"].where(was, size)
        spike = now.score.abs() > self.spike
        # A site that has long been far off gets up to twice the room. One that was never believed
        # must come well inside the limit.
        far = self.wild * now.spread
        new = (far / constants.HEADROOM).where(was, far)
        far = (far + state["apart"].minimum(far)).where(now.mature, new)
        wild = now.apart > far + state["resolution"]
        (shift, gain, drift, slow_gain, noise), suspicion = self._weigh(state, now, told)
        frozen = self._frozen(state, now, told)

        # A spike that stays where it was is a shift, and a shift that has grown is a drift.
        sudden = spike | wild
        shift = shift | gain | (sudden & was & (now.step < size))
        grown = size > constants.HEADROOM * state["onset"]
        kind = (sudden * SPIKE).masked_fill(drift | slow_gain, DRIFT).masked_fill(shift, SHIFT)
        kind = kind.masked_fill(shift & grown, DRIFT).masked_fill(noise, NOISE)
        kind = worst(kind.masked_fill(frozen, FROZEN) * now.taken)
        return Found(
            kind, spike & (now.moved > self.spike * state["pace"]), wild, frozen, suspicion
        )

    def presume(self, state: dict[str, Tensor], shifted: Tensor) -> None:
        """Give these sensors [n, 1] the strongest evidence of a shift."""
        state["evidence"][0] = self._high[0] * shifted
        state["onset"] = state["onset"].masked_fill(shifted, torch.inf)

    def forget(self, state: dict[str, Tensor], afresh: Tensor) -> None:
        """Drop the evidence against these sensors [n, 1], whose residuals no longer compare."""
        state["evidence"] = state["evidence"].masked_fill(afresh, 0)
        state["onset"] = state["onset"].masked_fill(afresh, torch.inf)

    def _weigh(
        self, state: dict[str, Tensor], now: Reading, told: Forecast
    ) -> tuple[Tensor, Tensor]:
        """Move the evidence. Return which means are over their limits, and the suspicion."""
        step, size = now.step / now.scale, now.score.abs()
        signed = torch.stack([now.score, now.score * (told.level - state["mean"]).sign()])
        # What is plainly off needs no slow evidence, which would outlast it.
        news = torch.cat([signed, signed.masked_fill(size > self.spike, 0), step.unsqueeze(0)])
        # A jump back to the expected value ends a shift at once.
        back = now.tested & (step > self.spike) & (size < self._shift)
        evidence = state["evidence"].masked_fill(self._fast & back, 0)
        evidence = evidence.lerp(news.clamp(self._low, self._high), self._rates * now.tested)
        state["evidence"], strength = evidence, evidence.abs()
        shares = strength / self._limits
        over = shares > 1
        # A drift counts only while the recent readings bear it out.
        over[2:4] &= strength[:2] > self._limits[2:4]
        return over, shares.amax(0)

    def _frozen(self, state: dict[str, Tensor], now: Reading, told: Forecast) -> Tensor:
        """Whether a reading has repeated for unusually long, counted as far as the others moved."""
        changed = now.taken & (now.value != state["last"])
        moving = now.taken & ((told.level - state["level"]).abs() > now.rounding)
        away = ((told.level - state["anchor"]).abs() - now.grain) / (constants.LIMIT * now.scale)
        limit = self._ratio * (state["longest"] + constants.HEADROOM)
        longest = state["longest"] * (1 - 1 / constants.slow())
        longest = longest.maximum(state["run"].minimum(limit))
        state["longest"] = longest.where(changed, state["longest"])
        state["run"] = state["run"].addcmul(away.clamp(0, 1), moving).masked_fill(changed, 0)
        state["anchor"] = told.level.where(changed | ~told.heard, state["anchor"])
        state["last"] = now.value.where(now.taken, state["last"])
        state["level"] = told.level.where(now.taken, state["level"])
        return state["run"] > limit
