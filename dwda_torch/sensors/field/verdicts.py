"""Each sensor's tests of its own readings against its neighbours' forecast."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..observation import Observation, Seen
from ..trace import KINDS
from . import constants
from .relations import Forecast
from .reports import TINY

_SPIKE, _SHIFT, _DRIFT, _NOISE, _FROZEN, _DIFFERS = map(
    KINDS.index, ("spike", "shift", "drift", "noise", "frozen", "differs")
)


class Verdict(NamedTuple):
    #: Which sensors [n, 1] are distrusted.
    faulty: Tensor
    #: The share [n, 1] of each sensor's readings that enters the sums.
    gain: Tensor
    #: The readings [n, p] in units of their noise, and their weight in what is learned.
    readings: Tensor
    calm: Tensor


class _Residual(NamedTuple):
    #: The reading less the expected one [n, p], the size that is usual for that, and their ratio.
    value: Tensor
    scale: Tensor
    score: Tensor
    #: The usual size, were the neighbours no further apart in this round than lately.
    steady: Tensor
    #: How much wider a short history makes the limits.
    youth: Tensor
    #: The smallest difference that means anything.
    grain: Tensor


class Verdicts:
    """The tests. All tensors are [n, p], or [n, 1] where they concern a sensor as a whole."""

    def __init__(self, observation: Observation, sensitivity: float) -> None:
        self._deviation, self._used = observation.deviation, observation.used
        self._d = observation.H.size(2)
        self._spike, self._wild = constants.SPIKE / sensitivity, constants.WILD / sensitivity
        self._shift = constants.LIMIT / sensitivity
        # A limit on a ratio to the usual must stay above one.
        self._ratio = 1 + (constants.LIMIT - 1) / sensitivity
        fast, slow = constants.WINDOW, math.sqrt(constants.WINDOW * constants.MEMORY)
        self._slow = slow
        drift = constants.DRIFT / sensitivity

        def column(*values: float) -> Tensor:
            return self._deviation.new_tensor(values).view(-1, 1, 1)

        # The running means, of: the score, and the score signed by whether the quantity is high
        # (which a wrong gain moves); the same two, slowly; and the score's steps.
        self._rates = 1 / column(fast, fast, slow, slow, fast)
        self._limits = column(self._shift, self._shift, drift, drift, self._ratio)
        self._high = constants.HEADROOM * self._limits
        self._low = -self._high
        self._fast = column(1, 1, 0, 0, 0).bool()
        self._drift = drift

    def initial(self) -> dict[str, Tensor]:
        """The state before the first round."""
        (n, p), full = self._used.shape, self._deviation.new_full
        # Learned from trusted readings: the mean level, the mean step, the smallest step, and
        # the mean square of the residual over the links' error.
        learned = {"mean": 0, "pace": 0, "resolution": torch.inf, "variance": 1}
        # The last reading, the last trusted one, the last residual, and the unrest of late.
        last = {"last": torch.nan, "good": torch.nan, "residual": 0, "unrest": 0}
        # For how long the reading has repeated, the longest it did lately, the neighbours' level
        # when it last changed and in the last round; the residual that may be the new normal.
        runs = {"run": 0, "longest": 0, "anchor": 0, "level": 0, "settled": 0, "onset": 0}
        # The readings learned from; the mean distance from the neighbours' level, and what is
        # told of it; for how long a verdict lasts unconfirmed; for how long `settled` has held.
        whole = {"count": 0, "apart": 0, "distance": 0, "credit": constants.WINDOW, "held": 0}
        # The weight of its last readings in what its neighbours learn.
        whole["calm"] = 1
        state = {name: full((n, p), fill) for name, fill in (learned | last | runs).items()}
        state |= {name: full((n, 1), fill) for name, fill in whole.items()}
        return state | {"evidence": full((5, n, p), 0)}

    def judge(self, state: dict[str, Tensor], seen: Seen, told: Forecast, was: Tensor) -> Verdict:
        """Judge this round's readings and learn from them. `was` marks the distrusted sensors."""
        taken = seen.taken
        y = (seen.z / self._deviation).clamp(-1 / TINY, 1 / TINY).where(taken, told.expected)
        tested = taken & (told.voices > 0)
        residual = self._residual(state, y, told, seen.eps)
        step = (residual.value - state["residual"]).abs()
        state["residual"] = residual.value.where(taken, state["residual"])

        spike = residual.score.abs() > self._spike
        lasting, suspicion = self._accumulate(state, told, residual, step, spike, tested)
        frozen = self._frozen(state, y, told, residual, taken)
        rounding = seen.eps * told.level.abs()
        apart = ((y - told.level).abs() - rounding).clamp_min(0)
        # Like Student's t, the limit is wider when few distances have been seen.
        freedom = (told.voices + told.experience - self._d).clamp_min(TINY)
        spread = told.spread.masked_fill(told.spread <= rounding, torch.inf)
        far = spread * self._wild * constants.WILD ** (1 / freedom)
        wild = apart > far + state["resolution"].nan_to_num(posinf=0)

        kind = self._kind(state, residual, step, spike | wild, lasting, frozen, was)
        kind = _worst(kind * taken)
        excess = state["apart"] / (_worst(spread * residual.youth) * self._spike)
        # One neighbour's word convicts only a sensor whose own readings give it away.
        moved = (y - state["good"]).abs()
        jumped = spike & (moved > self._spike * state["pace"])
        proven = (
            (told.voices > 1) | frozen | jumped | (wild & (state["apart"] > self._spike * spread))
        )
        present, witnessed = _worst(taken), _worst(tested)
        faulty = (kind > 0) & (was | _worst(proven & taken)) & (state["credit"] > 0)
        judged = _worst(taken & told.heard)
        faulty = (faulty & judged) | (was & ~judged)
        # Without neighbours to confirm it, a verdict lasts as long again as it had lasted.
        credit = (state["credit"] + 1).masked_fill(~faulty, constants.WINDOW)
        state["credit"] = credit.where(witnessed, state["credit"] - judged.to(credit.dtype))

        sound = taken & ~faulty
        outlier = (residual.value / (constants.SPIKE * residual.steady)).square().clamp_min(1)
        calm = (1 - suspicion.square()).clamp_min(0) / outlier * (sound & tested)
        rate = (witnessed & ~faulty) / (state["count"] + 1).clamp_max(self._slow)
        state["apart"] = state["apart"].lerp(_worst(apart.minimum(far) * tested), rate)
        self._learn(state, y, told, residual, moved, sound, calm, seen.eps)

        state["calm"] = _worst(calm).where(present, state["calm"])

        named = kind.where(faulty, (excess > 1) * _DIFFERS).to(torch.int8)
        state["kind"] = named.squeeze(1).where(judged.squeeze(1), state["kind"])
        # What was learned is void if it is wild itself, or if a wild neighbour spoilt its start.
        spoilt = state["apart"] > constants.WILD * _worst(apart.maximum(state["pace"]))
        spoilt &= witnessed & (state["count"] < constants.WINDOW)
        misled = spoilt | _worst(wild & taken & (state["apart"] > far))
        self._restart(state, misled | self._moved(state, residual, faulty, witnessed, kind, wild))
        return Verdict(faulty, (present & ~faulty) / excess.clamp_min(1).square(), y, calm)

    def convict(self, state: dict[str, Tensor], faulty: Tensor, readings: Tensor) -> None:
        """Mark sensors [n, 1] as shifted, before anything is learned, given typical readings.

        They stay so until they read about what their neighbours do.
        """
        state["count"] = state["count"].masked_fill(faulty, constants.SPIKE**2)
        state["mean"] = readings / self._deviation
        state["evidence"][0] = self._high[0] * faulty
        state["kind"] = state["kind"].masked_fill(faulty[:, 0], _SHIFT)

    def _residual(
        self, state: dict[str, Tensor], y: Tensor, told: Forecast, eps: float
    ) -> _Residual:
        count = state["count"]
        # Until a sensor's step is known, it may be as large as the distance between sensors.
        unknown = told.yardstick.maximum(state["distance"])
        grain = state["resolution"].where(state["resolution"] < torch.inf, unknown)
        # Among equal, constant readings, only a long calm makes the first change suspect.
        blind = (grain == 0) & (count < constants.HEADROOM * constants.WINDOW)
        grain = grain.maximum(told.level.abs() * eps + TINY)
        # Student's t, to first order, for a scale that rests on `count` readings.
        youth = (constants.SPIKE**2 / 4 / count).exp().masked_fill(blind, torch.inf)
        # No history excuses an error that is far beyond the distance between sensors.
        error = (state["variance"].sqrt() * told.error).minimum(constants.LIMIT * told.yardstick)
        lately = state["unrest"].square() + 1
        steady = (error * lately.sqrt()).maximum(grain) * youth
        scale = (error * lately.addcmul(told.unrest, told.unrest).sqrt()).maximum(grain) * youth
        value = y - told.expected
        return _Residual(value, scale, value / scale, steady, youth, grain)

    def _accumulate(
        self,
        state: dict[str, Tensor],
        told: Forecast,
        residual: _Residual,
        step: Tensor,
        spike: Tensor,
        tested: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Move the running means. Return which are over their limits, and the largest share."""
        score, step = residual.score, step / residual.scale
        signed = torch.stack([score, score * (told.level - state["mean"]).sign()])
        # What is plainly off needs no slow evidence, which would outlast it.
        news = torch.cat([signed, signed.masked_fill(spike, 0), step.unsqueeze(0)])
        # A jump back to the expected value ends a shift at once.
        back = tested & (step > self._spike) & (score.abs() < self._shift)
        evidence = state["evidence"].masked_fill(self._fast & back, 0)
        evidence = evidence.lerp(news.clamp(self._low, self._high), self._rates * tested)
        state["evidence"] = evidence
        size = evidence.abs()
        shares = size / self._limits
        # A drift counts only while the recent readings bear it out.
        over = shares > 1
        over[2:4] &= size[:2] > self._drift
        return over, shares.amax(0)

    def _frozen(
        self,
        state: dict[str, Tensor],
        y: Tensor,
        told: Forecast,
        residual: _Residual,
        taken: Tensor,
    ) -> Tensor:
        """Whether a reading has repeated for unusually long, counted while the others moved."""
        changed = taken & (y != state["last"])
        away = ((told.level - state["anchor"]).abs() - residual.grain) / residual.scale
        moving = taken & (told.level != state["level"])
        run = state["run"].addcmul((away / constants.LIMIT).clamp(0, 1), moving)
        limit = self._ratio * (state["longest"] + constants.HEADROOM)
        longest = (state["longest"] * (1 - 1 / self._slow)).maximum(state["run"].minimum(limit))
        state["longest"] = longest.where(changed, state["longest"])
        state["run"] = run.masked_fill(changed, 0)
        state["anchor"] = told.level.where(changed | ~told.heard, state["anchor"])
        state["last"] = y.where(taken, state["last"])
        state["level"] = told.level.where(taken, state["level"])
        return state["run"] > limit

    def _learn(
        self,
        state: dict[str, Tensor],
        y: Tensor,
        told: Forecast,
        residual: _Residual,
        moved: Tensor,
        sound: Tensor,
        calm: Tensor,
        eps: float,
    ) -> None:
        """Update what is usual for each sensor."""
        weight = _worst(calm)
        count = state["count"] = (state["count"] + weight).clamp_max(constants.MEMORY)
        rate = calm / (count + TINY)
        moved = moved.nan_to_num(0)
        state["mean"] = state["mean"].lerp(told.level, rate)
        state["pace"] = state["pace"].lerp(moved, rate)
        # A repeated reading says nothing of the error: dry hours would shrink it to zero.
        relative = (residual.score.square().clamp_max(constants.LIMIT**2) - 1) * (moved > 0)
        state["variance"] = state["variance"] * (1 + relative * calm / (count + constants.WINDOW))
        unrest = told.unrest.minimum(constants.SPIKE * (state["unrest"] + 1))
        state["unrest"] = state["unrest"].lerp(unrest, told.heard * self._rates[0])

        stepped = sound & (moved > eps * y.abs())
        state["resolution"] = state["resolution"].minimum(moved).where(stepped, state["resolution"])
        state["good"] = y.where(sound, state["good"])
        known = state["resolution"].nan_to_num(posinf=0)
        # Sensors around a faulty one are far from their neighbours too, which must not excuse it.
        most = (constants.LIMIT * told.yardstick).masked_fill(told.yardstick == 0, torch.inf)
        distance = state["apart"].minimum(most).maximum(state["pace"]).maximum(known)
        # A single distance may be next to nothing by chance.
        state["distance"] = _worst(distance) * (count > 1)

    def _kind(
        self,
        state: dict[str, Tensor],
        residual: _Residual,
        step: Tensor,
        sudden: Tensor,
        lasting: Tensor,
        frozen: Tensor,
        was: Tensor,
    ) -> Tensor:
        """Name the fault of each reading; zero if it has none."""
        size = residual.value.abs()
        state["onset"] = state["onset"].where(was, size)
        shift, gain, drift, slow_gain, noise = lasting
        # A spike that stays where it was is a shift, and a shift that has grown is a drift.
        shift = shift | gain | (sudden & was & (step < size))
        grown = size > constants.HEADROOM * state["onset"]
        kind = (sudden * _SPIKE).masked_fill(drift | slow_gain, _DRIFT).masked_fill(shift, _SHIFT)
        kind = kind.masked_fill(shift & grown, _DRIFT)
        return kind.masked_fill(noise, _NOISE).masked_fill(frozen, _FROZEN)

    def _moved(
        self,
        state: dict[str, Tensor],
        residual: _Residual,
        faulty: Tensor,
        witnessed: Tensor,
        kind: Tensor,
        wild: Tensor,
    ) -> Tensor:
        """Whether a distrusted sensor has kept one new offset for as long as relations remember."""
        state["settled"] = state["settled"].where(state["held"] > 0, residual.value)
        astray = (residual.value - state["settled"]).abs() > constants.SPIKE * residual.scale
        steady = faulty & (kind < _NOISE) & ~_worst((astray | wild) & self._used)
        state["held"] = (state["held"] + witnessed * (2.0 * steady - 1)).clamp_min(0)
        return state["held"] >= constants.MEMORY

    def _restart(self, state: dict[str, Tensor], afresh: Tensor) -> None:
        """Make these sensors learn their relations anew."""
        fills = {"count": 0, "held": 0, "evidence": 0, "variance": 1, "apart": 0, "pace": 0}
        for name, fill in (fills | {"good": torch.nan, "onset": torch.inf}).items():
            state[name] = state[name].masked_fill(afresh, fill)


def _worst(values: Tensor) -> Tensor:
    """The largest [n, 1] over each sensor's readings."""
    return values if values.size(1) == 1 else values.amax(1, keepdim=True)
