"""Check a log of readings: what `dwda estimate` does, from the rows to the results."""

from .dataframes import CheckResult, check

__all__ = ["CheckResult", "check"]
