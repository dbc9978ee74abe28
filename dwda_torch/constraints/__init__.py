"""The feasible sets X, and least squares over them."""

from .sets import Ball, Box, Constraint, Simplex, checked_constraint, scaled
from .solve import least_squares

__all__ = ["Ball", "Box", "Constraint", "Simplex", "checked_constraint", "least_squares", "scaled"]
