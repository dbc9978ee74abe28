"""The judge and the sums for a constant quantity. docs/estimator.md has the equations."""

from .mode import Records

__all__ = ["Records"]
