"""What a weight rule demands of the graph and of a round's input."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._text import listing
from ..graphs.convert import cut_off
from ..graphs.links import Links
from ..weights import Round, WeightRule


def check_graph(edges: Tensor, n: int, rule: WeightRule, links: Links) -> None:
    """Raise if the rule cannot run on the whole graph; warn if some agents are cut off."""
    if rule.needs_undirected:
        check_both_ways(links, None, type(rule).__name__, "use PushSum()")
    if lost := cut_off(edges, n):
        warnings.warn(
            f"The graph is not strongly connected: agents {listing(lost)} are cut off from the "
            "rest in at least one direction, and will not agree with it unless later rounds "
            "add links",
            stacklevel=4,
        )


def check_both_ways(links: Links, up: Tensor | None, who: str, otherwise: str) -> None:
    """Raise if a link is up and its opposite is not, which `who` cannot do with."""
    if link := links.one_way(up):
        raise ValueError(
            f"{who} needs an undirected graph, whose links are up both ways, but this one is "
            f"directed: link {link[0]} -> {link[1]} has no opposite. List both directions, or "
            f"{otherwise}"
        )


def check_bits(bits: Any, rule: WeightRule) -> None:
    """Raise unless rows can travel in so many bits."""
    if isinstance(bits, bool) or bits not in (1, 2):
        raise ValueError(f"Expected bits to be 1, 2 or None (got {bits!r})")
    if rule.conserves_mass or rule.screens:
        needs = "hand on shares of whole rows" if rule.conserves_mass else "see whole rows"
        raise ValueError(
            f"{type(rule).__name__} must {needs}, and with bits only differences travel; "
            "use Trust() or Metropolis(), or leave out bits"
        )


def check_shape(rule: WeightRule, round: Round, weights: Tensor) -> None:
    """Raise unless there is one weight for each link."""
    if weights.shape != round.source.shape:
        raise ValueError(
            f"Expected {type(rule).__name__}.weigh to return one weight a link, "
            f"{list(round.source.shape)} (got {list(weights.shape)})"
        )


def warn_of_bias(rule: WeightRule, round: Round, weights: Tensor) -> bool:
    """Warn if a user's own weights do not average what arrived, and say whether it did."""
    if type(rule).weigh.__module__.startswith("dwda_torch."):
        return False
    sums = round.links.reduce(weights.to(round.dtype), "sum")
    slack = round.links.offsets.diff() * (16 * torch.finfo(torch.float32).eps)
    if not (sound := (sums - 1).abs() <= slack).all():
        trouble = f"an agent weights that sum to {float(sums[~sound][0]):.6g}, not to 1"
    elif round.up is not None and weights[~round.up].any():
        trouble = "weight to a link that is down"
    else:
        return False
    warnings.warn(
        f"{type(rule).__name__}.weigh gave {trouble}, which biases the result. "
        "Return round.normalise(scores); this is reported once",
        RuntimeWarning,
        stacklevel=3,
    )
    return True


def checked_losses(
    losses: Any, rule: WeightRule, n: int, dtype: torch.dtype, device: torch.device
) -> Tensor | None:
    """One loss for each agent, or None if the rule can do without."""
    if losses is None:
        if rule.needs_losses:
            raise ValueError(
                f"{type(rule).__name__} learns from losses, but they are missing; "
                "call step(losses=...) with one loss for each agent"
            )
        return None
    losses = torch.as_tensor(losses, dtype=dtype, device=device)
    if losses.shape == (n,):
        return losses
    if n == 1 and losses.dim() == 0:
        return losses.view(1)
    raise ValueError(
        f"Expected losses of shape [{n}], one for each agent, not their sum or mean "
        f"(got {list(losses.shape)})"
    )
