"""Regret, ergodicity and the paper's bounds."""

from .bounds import Bounds, doa_regret_bound, sensor_constants, tau_bound
from .comparator import ComparatorRegret
from .consensus import dual_distances, stationary
from .ergodicity import backward_product, ergodic_coefficient, is_scrambling, measured_gamma
from .regret import NeighbourRegret, Regret
from .spectrum import laplacian, spectral_gap
from .topology import cut_nodes, diameter_range, fixed_nu, switching_delta, switching_nu

__all__ = [
    "Bounds",
    "ComparatorRegret",
    "NeighbourRegret",
    "Regret",
    "backward_product",
    "cut_nodes",
    "diameter_range",
    "doa_regret_bound",
    "dual_distances",
    "ergodic_coefficient",
    "fixed_nu",
    "is_scrambling",
    "laplacian",
    "measured_gamma",
    "sensor_constants",
    "spectral_gap",
    "stationary",
    "switching_delta",
    "switching_nu",
    "tau_bound",
]
