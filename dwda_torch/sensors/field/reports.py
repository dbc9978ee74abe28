"""What an agent tells its neighbours of its latest readings, and what that says about theirs."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...graphs.links import Links
from ..mode import Post
from ..observation import Observation, Seen, split
from . import constants
from .quartiles import quartiles

#: Stands in for zero under a division. Its square is still a normal number.
TINY = 1e-100


class Heard(NamedTuple):
    """The neighbours' reports, link by link: [links, p], or [links, 1] for all readings alike."""

    #: What the receiver would read if it stood in the sender's place.
    value: Tensor
    #: The variance that the report has gained with its age.
    blur: Tensor
    #: Its weight: less if it is old, distrusted or about another part of x. Zero on a self-loop.
    vote: Tensor
    #: For how many recent, trusted sensors it speaks: 0, 1, or 2 if it comes from a relay.
    voices: Tensor
    #: One if it is the sender's current report, and zero if the next is overdue.
    current: Tensor
    #: How many readings the sender has learned from.
    learned: Tensor
    #: The sender's usual distance from its neighbours.
    distance: Tensor
    #: The size of its residual's recent steps.
    jitter: Tensor


class Reports:
    """A report is the x that fits an agent's latest readings, repeated until it has new ones.

    Readings are in units of their noise where that is known. A relay reports the median of the
    sensors that it hears, or its estimate if those are too few.
    """

    def __init__(self, observation: Observation) -> None:
        H = observation.scaled
        self._d = H.size(2)
        self.relay = ~observation.used.any(1, keepdim=True)
        self.any_relay = bool(self.relay.any())
        self._H = H.masked_fill(self.relay.unsqueeze(2), 1.0) if self._d == 1 else H
        self._squares = self._H.square().sum(2)
        # How much a reading [n, p] changes with x, and x with a sensor's readings [n, 1].
        self._response = H.norm(dim=2)
        self._reach = (1 / H.norm(dim=(1, 2)).unsqueeze(1)).masked_fill(self.relay, 0)
        self._voices = 1 + self.relay.to(H.dtype)
        self._unit = torch.eye(self._d, dtype=H.dtype, device=H.device)

    def initial(self) -> dict[str, Tensor]:
        """The state before the first round."""
        n, d, zeros = len(self._H), self._d, self._H.new_zeros
        return {
            # The x that fits; for a vector, followed by the projection on what the readings see.
            "report": zeros(n, d if d == 1 else d + d * d),
            # The weight of the report, the rounds since it was made, and how many were made.
            "standing": zeros(n, 1),
            "age": zeros(n, 1),
            "reports": zeros(n, 1),
            # The mean log of the rounds between two reports, which an outage hardly moves.
            "interval": zeros(n, 1),
        }

    def announce(self, state: dict[str, Tensor], seen: Seen, trust: Tensor) -> list[Tensor]:
        """Renew the reports of the sensors with readings, and return the columns to send."""
        present = seen.present.unsqueeze(1)
        if self._d == 1:
            fit = seen.sums[:, 1:] / seen.sums[:, :1]
        else:
            inverse = torch.linalg.pinv(seen.H)
            fit = torch.cat([_times(inverse, seen.y), (inverse @ seen.H).flatten(1)], dim=1)
        state["report"] = fit.clamp(-1 / TINY, 1 / TINY).where(present, state["report"])
        waited = state["age"] + 1
        rate = present / state["reports"].clamp(1, constants.WINDOW)
        state["interval"] = state["interval"].lerp(waited.clamp_min(1).log(), rate)
        state["reports"] = state["reports"] + present
        state["age"] = waited.masked_fill(present, 0)
        state["standing"] = state["standing"].masked_fill(present, 1)

        interval = state["interval"].exp()
        late = state["age"] / interval
        vote = state["standing"] * trust.clamp_min(constants.FLOOR) / (late + 1).square()
        voices = self._voices * (vote > constants.HEADROOM * constants.FLOOR)
        pace = state["pace"]
        pace = pace if pace.size(1) == 1 else pace.square().sum(1, keepdim=True).sqrt()
        blur = (pace * late * self._reach).square()
        current = state["age"] + 0.5 < interval
        habits = [state[name] for name in ("count", "distance", "jitter")]
        return [state["report"], blur, vote, voices, current, *habits, self._reach]

    def hear(self, state: dict[str, Tensor], post: Post, rows: Tensor) -> Heard:
        """Read the rows [links, k] that `announce` made."""
        links, others = post.round.links, post.round.neighbours().unsqueeze(1)
        report, *columns = rows.split([state["report"].size(1), *[1] * 8], dim=1)
        blur, vote, voices, current, count, distance, jitter, reach = columns
        vote, voices = vote * others, voices * others
        if self._d == 1:
            value = links.spread(self._H[:, :, 0]) * report
        else:
            value, share = self._project(state, post, report, vote * (voices > 0))
            share = share.masked_fill(links.spread(self.relay), 1)
            vote, voices = vote * share, voices * (share > constants.FLOOR)
        # A finer sensor sees a rough one's noise magnified, and a rough one a finer one's shrunk.
        finer = links.spread(self._response) * reach
        distance, jitter = distance * finer.clamp_min(1), jitter * finer.clamp_max(1)
        blur = blur * links.spread(self._squares)
        return Heard(value, blur, vote, voices, current, count, distance, jitter)

    def pass_on(self, state: dict[str, Tensor], post: Post, heard: Heard) -> None:
        """Make the relays' next reports from what they heard, and their new estimates."""
        links = post.round.links
        vote, distances = heard.vote[:, :1], heard.distance[:, :1]
        direct = heard.voices[:, :1] == 1
        columns = [vote, vote > 0, vote * distances, direct]
        votes, senders, distance, sensors = post.total(torch.cat(columns, dim=1)).split(1, dim=1)
        report, distance = state["estimates"], distance / votes.clamp_min(TINY)
        if self._d == 1:
            # Relays are left out of the median, in which they would confirm each other for ever.
            values = torch.cat([heard.value[:, :1], distances], dim=1)
            own = (vote * (heard.voices[:, :1] < 2)).expand(-1, 2).contiguous()
            middle, usual = quartiles(links, values, own)[1].split(1, dim=1)
            report, distance = middle.where(sensors > 2, report), usual.where(sensors > 2, distance)
        else:
            projection = torch.diag_embed(state["informed"].to(report.dtype))
            report = torch.cat([report * state["informed"], projection.flatten(1)], dim=1)
        renewed = self.relay & (senders > 0) & state["informed"].any(1, keepdim=True)
        news = {"report": report, "standing": votes / senders, "distance": distance}
        state.update({key: new.where(renewed, state[key]) for key, new in news.items()})
        state["age"] = state["age"].masked_fill(renewed, -1)
        state["count"] = (state["count"] + renewed).clamp_max(constants.MEMORY)

    def _project(
        self, state: dict[str, Tensor], post: Post, report: Tensor, vote: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each report in terms of the receiver's readings, and the share of them that it sees.

        What a sender does not see of x is filled in by a robust fit to all the reports.
        """
        links, d = post.round.links, self._d
        fit, sees = report[:, :d], report[:, d:].reshape(-1, d, d)
        past = split(state["sums"])[0]
        past = past / past.diagonal(dim1=1, dim2=2).mean(1).clamp_min(TINY).view(-1, 1, 1)
        x, ridge = state["estimates"], constants.FLOOR * self._unit
        prior = constants.FLOOR * (past + constants.FLOOR * ridge)
        for _ in range(2):
            misfit = fit - _times(sees, links.spread(x))
            weight = vote * _inliers(links, misfit.norm(dim=1, keepdim=True), vote)
            sums = post.total(weight * torch.cat([sees.flatten(1), misfit], dim=1))
            covered, pull = split(sums)
            x = x + torch.linalg.solve(covered + prior, pull)
        H, x = links.spread(self._H), links.spread(x)
        value = _times(H, x + fit - _times(sees, x))
        squares = self._squares.clamp_min(TINY)
        share = ((H @ sees) * H).sum(2) / links.spread(squares)

        # A reading is nobody's business if neither the neighbours nor the sums cover all it sees.
        covered = post.total(vote * sees.flatten(1)).view(-1, d, d) + past
        unseen = (torch.linalg.solve(covered + ridge, self._H.mT).mT * self._H).sum(2)
        return value, share * links.spread(constants.FLOOR * unseen < squares / 2)


def _inliers(links: Links, misfit: Tensor, vote: Tensor) -> Tensor:
    """Weights that fall from one to zero where a misfit is far beyond its receiver's median."""
    usual = links.spread(quartiles(links, misfit, vote)[1])
    return (misfit / (constants.SPIKE * usual + TINY)).square().add(1).pow(-2)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors.unsqueeze(1)).sum(2)
