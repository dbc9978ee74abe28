"""Snapshots of formats 1 and 2. A field that they do not have keeps its first value."""

from typing import Any

import numpy as np
import torch

from ..compiled.judge import Judge, put, put_sums
from ..trace import SHIFTED
from .constants import HEADROOM, LIMIT, WINDOW

# Format 2 had a tensor for each of these, [n, 1] for a sensor and [n, p] for a channel.
_SENSOR = "standing age reports interval count apart distance calm confirmed alone"
_CHANNEL = "good pace variance resolution unrest residual last level run anchor longest onset"
# And these as the rows of "evidence", and of a link's "relation".
_EVIDENCE = "shift gain drift slow_gain noise"
_RELATION = "count level gap variance gap_variance covariance"


def fill(judge: Judge, old: dict[str, Any], version: int) -> None:
    """Bring a new judge, which has the trust already, to where the snapshot was."""
    was, latest, (sensors, channels, *_) = old["state"], judge.latest, judge.state
    d = latest.estimates.shape[1]
    put(latest.estimates, was["estimates"], "estimates")
    put(latest.informed, was["informed"], "informed")
    put_sums(judge.state.sums, was["sums"][:, : d * d + d], "sums")
    put(channels["offset"], was["offsets"] / judge.observation.deviation, "offsets")
    put(sensors["offset_weight"], was["gain"], "gain")
    sensors["trusted"] = latest.trust >= 0.5
    sensors["failed"] = sensors["wild"] = ~sensors["trusted"]
    if version == 1:
        _presume(judge)
    else:
        _copy_fields(judge, was, old["network"]["per_link"])
    # The error of a distrusted sensor then shows as a jump from its last trusted reading.
    channels["tame_value"] = np.where(
        np.isnan(channels["good"]), channels["mean_level"], channels["good"]
    )
    channels["tame_residual"] = channels["residual"] * sensors["trusted"][:, None]
    room = LIMIT * sensors["distance"][:, None]
    channels["lowest"], channels["highest"] = (
        channels["tame_value"] - room,
        channels["tame_value"] + room,
    )
    latest.kind[:] = sensors["kind"]


def _presume(judge: Judge) -> None:
    """Keep the distrusted sensors out, until they read about what the others do."""
    sensors, channels, *_ = judge.state
    shifted, H = ~sensors["trusted"], judge.observation.scaled.cpu().numpy()
    channels["mean_level"] = np.einsum("npd,nd->np", H, judge.latest.estimates)
    channels["shift"][shifted] = HEADROOM * judge.settings.shift
    channels["onset"][shifted] = np.inf
    # Enough of a history that the first readings are tested, not learned.
    sensors["count"][shifted] = HEADROOM * WINDOW
    sensors["kind"][shifted] = SHIFTED


def _copy_fields(judge: Judge, was: dict[str, Any], per_link: dict[str, Any]) -> None:
    sensors, channels, links, fits, *_ = judge.state
    for name in (*_SENSOR.split(), "misfit"):
        put(sensors[name], was[name][:, 0], name)
    for name in _CHANNEL.split():
        put(channels[name], was[name], name)
    for row, name in enumerate(_EVIDENCE.split()):
        put(channels[name], was["evidence"][row], name)
    put(channels["mean_level"], was["mean"], "mean")
    put(sensors["kind"], was["kind"], "kind")
    expected = was["expected"] * judge.observation.deviation
    put(judge.latest.expected, expected.where(judge.observation.used, torch.nan), "expected")

    x, sees = was["report"].tensor_split([fits.shape[1]], dim=1)
    put_sums(fits, torch.cat([sees if sees.numel() else torch.ones_like(x), x], dim=1), "report")
    if "relation" in per_link:  # Else it was saved before the first round.
        for row, name in enumerate(_RELATION.split()):
            put(links[name], per_link["relation"][:, row].T, name)
        counts = per_link["sender's count"].T.expand(len(links), -1)
        put(links["senders_count"], counts, "sender's count")
