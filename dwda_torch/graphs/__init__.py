"""Graphs as `edge_index` tensors. Column (j, i) means that agent i hears agent j."""

from .convert import as_edge_index, disjoint_union
from .generators import (
    complete,
    cycle,
    erdos_renyi,
    exponential,
    geometric,
    grid,
    path,
    random_regular,
    random_tree,
    star,
)
from .switching import LinkLoss, MovingNodes, OnePartner, Periodic

__all__ = [
    "LinkLoss",
    "MovingNodes",
    "OnePartner",
    "Periodic",
    "as_edge_index",
    "complete",
    "cycle",
    "disjoint_union",
    "erdos_renyi",
    "exponential",
    "geometric",
    "grid",
    "path",
    "random_regular",
    "random_tree",
    "star",
]
