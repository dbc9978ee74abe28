"""Check a log of readings: what `dwda estimate` does, from the rows to the results."""

from .frames import Result, check

__all__ = ["Result", "check"]
