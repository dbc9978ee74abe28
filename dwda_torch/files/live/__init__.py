"""A log that is being written: `tail` gives its bytes, `feed` its lines, `assembly` its rows."""

from .log import LiveLog, PastChanged

__all__ = ["LiveLog", "PastChanged"]
