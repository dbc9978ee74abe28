"""From the many spellings of a time to one clock, and from readings to rows on that clock."""

from .ticks import Times

__all__ = ["Times"]
