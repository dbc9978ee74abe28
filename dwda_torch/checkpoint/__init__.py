"""What all saved states have in common: a format number, checks, and settings as plain data."""

from .formats import FORMAT, checked_format, copied, reading, require_same
from .settings import Described, spelled

__all__ = ["FORMAT", "Described", "checked_format", "copied", "reading", "require_same", "spelled"]
