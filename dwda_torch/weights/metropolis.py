"""Doubly stochastic weights from degrees alone."""

from torch import Tensor

from .base import Round, WeightRule


class Metropolis(WeightRule):
    """P_ij = 1 / max(|S_i|, |S_j|), with the rest of the row on the diagonal.

    P is symmetric, so the network minimises the mean loss on any undirected graph.
    """

    needs_undirected = True

    def announce(self, round: Round) -> Tensor:
        return round.in_degree()

    def weigh(self, round: Round, heard: Tensor) -> Tensor:
        return metropolis_weights(round, heard)

    def symmetric(self, round: Round, heard: Tensor) -> Tensor:
        return neighbour_weights(round, heard)


def metropolis_weights(round: Round, degree: Tensor) -> Tensor:
    """The weights, given the degrees that were heard. Do not write to the result."""
    return round.cached(
        "metropolis", lambda: complete_rows(round, neighbour_weights(round, degree))
    )


def neighbour_weights(round: Round, degree: Tensor) -> Tensor:
    """The Metropolis weights, with zeros on the diagonal. Do not write to the result."""

    def weights() -> Tensor:
        return round.neighbours() / round.incoming(degree).maximum(round.links.spread(degree))

    return round.cached("neighbour weights", weights)


def complete_rows(round: Round, weights: Tensor) -> Tensor:
    """Put on the zero diagonal what each row lacks of one."""
    return weights.index_copy(0, round.links.loops, 1 - round.links.reduce(weights, "sum"))
