"""Judge each sensor's whole record, and put it in the sums anew in every round."""

from typing import Any

import torch
from torch import Tensor

from ...constraints import Constraint
from ..mode import Mode, Post
from ..observation import Observation, Seen, split
from ..trace import KINDS
from . import constants, medians, migration, record
from .medians import Yardsticks

# The median of the square of a standard normal.
_MEDIAN_SQUARE = 0.455
# In an agent's first rounds its past counts only where nothing new arrives.
_TRACE = 1e-50
# A variance that stands for none, and can still be divided by.
_TINY = 1e-200


class Records(Mode):
    """Least squares on the records' means, each weighted by how well it fits the estimate."""

    def __init__(
        self, observation: Observation, constraint: Constraint | None, sensitivity: float
    ) -> None:
        super().__init__(observation, constraint)
        self._sensitivity = sensitivity
        H = observation.H
        n, _, d = H.shape
        self._readings = observation.used.sum(1, keepdim=True).clamp_min(1).to(H)
        self._squares = observation.scaled.square().sum(2)
        del self.state["kind"]
        self.state |= record.blank(observation.deviation.contiguous())
        self.state |= {
            # One more than the rounds since the first reading reached the agent.
            "age": H.new_ones(n, 1),
            # The mixed records; and their running mean, which gives the estimate.
            "mixed": H.new_zeros(n, d * d + d),
            "sums": H.new_zeros(n, d * d + d),
            # What the estimate said a round earlier.
            "expected": torch.full_like(self._squares, torch.nan),
            # The mean weight of the records in "mixed".
            "weight": H.new_zeros(n, 1),
            "tally": H.new_zeros(n, 8),
            "medians": H.new_full((n, 1, 4), torch.nan),
            # How far the spread moved in the last round, as a logarithm.
            "upheaval": H.new_zeros(n, 1),
        }

    def step(self, seen: Seen, post: Post) -> None:
        state = self.state
        age = state["age"] = state["age"] + state["informed"].any(1, keepdim=True)
        keep = (age - constants.FORGET).div_(age).clamp_min_(_TRACE)
        # Young yardsticks are rough, so verdicts wait for clearer evidence. Weights do not.
        sure = (age - record.FEWEST).clamp_min_(0).div_(age + constants.FORGET).square_()
        trust, yardsticks = post.round.agent_state("trust", fill=1.0), self._yardsticks()
        weight, votes = self._judge(seen, yardsticks, trust, sure)

        # What a yardstick let in before it moved is void, and so are sums from a time or place
        # with a far tighter one: they would outweigh every new record.
        kept = state["upheaval"].mul(-2).exp_().mul_(keep)
        heaviest = (yardsticks.noise / yardsticks.spread).mul_(age)
        kept = kept.clamp_min_(_TRACE).fmin(heaviest.div_(state["weight"]))
        total = _blend(state["weight"], weight.amax(1, keepdim=True), kept)
        fresh = self.observation.sums(state["mean"] * self.observation.deviation, weight)
        mixed = _blend(state["mixed"], fresh, kept)
        # An agent's own record has not spread yet, and would tilt its estimate. A second running
        # mean takes that out.
        sums = _blend(state["sums"], mixed, kept)
        # Votes are averaged without regard to trust, or a minority once in power would stay there.
        # That counts a vote once for each link, which the division undoes.
        degree = post.round.in_degree().unsqueeze(1)
        own = medians.ballot(votes, state["medians"]).div_(degree * self._readings)
        tally = _blend(state["tally"], own, keep.square_())

        width = sums.size(1)
        arrived = post.send(torch.cat([mixed, sums, total, tally], dim=1))
        ends = width, 2 * width, 2 * width + 1
        state["mixed"], state["sums"], state["weight"], _ = arrived.tensor_split(ends, dim=1)
        state["tally"] = post.total(post.incoming(slice(ends[2], None))).div_(degree)
        found = medians.count(state["tally"])
        state["upheaval"] = (found - state["medians"])[:, :, 2].abs_().nan_to_num_(0)
        state["medians"] = found
        self.settle(*split(state["sums"]))

    def kind(self, trust: Tensor) -> Tensor:
        state, limit = self.state, self._limit
        rounding, noise, _, _ = self._yardsticks()
        misfit = state["mean"] - self.expected() / self.observation.deviation
        # The recent mean runs ahead of the record, by more than its own standard error.
        ahead = (state["recent"] - state["mean"]) * misfit.sign()
        signs = {
            "drift": ahead * ahead.abs() * constants.WINDOW > state["variance"].fmax(noise),
            "shift": state["held"] > 1,
            "spike": state["held"] == 1,
            "noise": state["variance"] > noise * limit,
            "frozen": self._frozen(rounding, noise),
        }
        kind = torch.full_like(trust, KINDS.index("shift"), dtype=torch.int8)
        for name, sign in signs.items():
            kind.masked_fill_(sign.any(1), KINDS.index(name))
        apart = (misfit.square() > noise * limit) & (state["count"] > constants.WINDOW)
        return kind.where(trust < 0.5, apart.any(1).to(torch.int8) * KINDS.index("differs"))

    def adopt(self, old: dict[str, Any], network: dict[str, Any]) -> None:
        super().adopt(old, network)
        migration.adopt(self, old)

    @property
    def _limit(self) -> float:
        return (constants.LIMIT / self._sensitivity) ** 2

    def _yardsticks(self) -> Yardsticks:
        return Yardsticks(*self.state["medians"].exp().unbind(2))

    def _judge(
        self, seen: Seen, yardsticks: Yardsticks, trust: Tensor, sure: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Take in the readings and write the trust. Return the records' weights and their votes."""
        state, limit, deviation = self.state, self._limit, self.observation.deviation
        rounding, typical, spread, usual_error = yardsticks
        floor = state["mean"].square().mul_((4 * seen.eps) ** 2).add_(_TINY)
        noise = typical.fmax(floor)

        y = (seen.z / deviation).where(seen.taken, torch.nan)
        change = record.note_changes(state, y, seen.taken, floor)
        variance = record.extend(state, y, seen.taken, change, noise, limit, sure)
        own_noise = state["variance"].maximum(noise)
        record.restart_if_moved(state, own_noise, limit)
        count = state["count"]

        # Rounding does not average out, except as far as noise dithers it.
        error = (noise / count).fmax(torch.add(rounding - noise, rounding).fmax(floor))
        own_error = (own_noise / count).maximum(error)
        # Noise alone spreads the records by less than twice the usual error. The rest is a
        # difference between them, which no length of record shrinks.
        lasting = spread.sub(usual_error, alpha=2).fmin(spread)
        weight = (typical / own_error.maximum(lasting)).fmin(count)
        # Or the noise is correlated in time, and a short record is as much further off.
        correlated = (own_error * (spread / usual_error)).minimum(own_noise)
        scale = correlated.fmax(own_error).maximum(spread)
        expected = self.expected() / deviation
        square = (state["mean"] - expected).square_()
        motion, state["expected"] = (expected - state["expected"]).square_(), expected
        # The estimate's own error must not put a record beyond the limit.
        misfit = square / self._leverage().mul_(weight).div_(constants.LIMIT**2).add_(1)
        loudness = (state["variance"] / typical).nan_to_num_(0)
        frozen = self._frozen(rounding, typical)

        # No verdict rests on an estimate that is still moving by as much.
        scale = motion.nan_to_num_(0).mul_(limit).maximum(scale)
        score = (misfit / scale).fmax(loudness).mul_(sure)
        verdict = score.mul_(-1 / limit).add_(1.5).clamp_(0, 1)
        verdict.masked_fill_(frozen.logical_or(state["held"]), 0)
        torch.where(seen.present, verdict.amin(1), trust, out=trust)

        # Where the records spread wider than noise explains, the far half loses weight at once:
        # faults that drag the estimate their way stand out only once it has swung back.
        shoulder = constants.SHOULDER**2
        doubt = misfit.div_(error.mul(shoulder).maximum(spread)).nan_to_num_(0)
        doubt.add_(loudness, alpha=1 / shoulder).mul_(self._sensitivity**2)
        weight.mul_(doubt.square_().mul_(-0.5).exp_()).masked_fill_(frozen, 0)

        # One change may be the jump of a sensor that has just broken, so a step takes two.
        step = (state["step"] / 4).masked_fill_(state["changes"] < 2, torch.nan)
        variance = variance.add_(rounding.fmin(step)).masked_fill_(count < 2, torch.nan)
        distance = square.div_(_MEDIAN_SQUARE).maximum(error)
        votes = step, variance, distance, error.masked_fill_(typical.isnan(), torch.nan)
        return weight, torch.stack(votes, dim=2)

    def _frozen(self, rounding: Tensor, noise: Tensor) -> Tensor:
        """Which readings have long been the same, although typical noise spans a step."""
        long = self.state["repeats"] > constants.WINDOW / self._sensitivity
        # `rounding` is the square of half a step, and `noise` includes it.
        return long & (noise > rounding * (2**2 + 1))

    def _leverage(self) -> Tensor:
        """h' A^-1 h [n, p] for each row h of H: large where the others hardly measure the same."""
        if self.observation.H.size(2) == 1:
            return self._squares / self.state["sums"][:, :1]
        curvature, H = split(self.state["sums"])[0], self.observation.scaled
        diagonal = curvature.diagonal(dim1=1, dim2=2)
        ridge = torch.diag_embed((diagonal * 1e-12).clamp_min(_TINY))
        return (torch.linalg.solve_ex(curvature + ridge, H.mT).result.mT * H).sum(2).abs_()


def _blend(old: Tensor, new: Tensor, keep: Tensor) -> Tensor:
    """keep * old + (1 - keep) * new. Unlike `lerp`, it does not round a tiny `keep` away."""
    return new.addcmul(new, keep, value=-1).addcmul_(old, keep)
