"""Wording that the messages of every layer share."""

from collections.abc import Sequence


def listing(items: Sequence[object], most: int = 12) -> str:
    """Name the first few items."""
    named = ", ".join(str(item) for item in items[:most])
    return named if len(items) <= most else f"{named} and {len(items) - most} more"
