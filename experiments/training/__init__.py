"""Neural networks, with bad data, forged messages and slow links."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    """`experiments.training` is also the released path of training.py."""
    if name in ("POINTS", "STUDIES", "Run", "main", "train"):
        return getattr(import_module(".training", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
