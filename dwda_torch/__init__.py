"""Decentralized online learning for PyTorch."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._moved import MOVED, Finder

if TYPE_CHECKING:
    from .agents import Agents
    from .constraints import Ball, Box, Constraint, Simplex
    from .network.mixing import DualMixing
    from .optim import DWDA, clip_grad_norm_
    from .sensors import Estimator
    from .weights import DOA, Fixed, Metropolis, PushSum, Screen, Trust, Uniform

__version__ = "0.2.0"

__all__ = [
    "DOA",
    "DWDA",
    "Agents",
    "Ball",
    "Box",
    "Constraint",
    "DualMixing",
    "Estimator",
    "Fixed",
    "Metropolis",
    "PushSum",
    "Screen",
    "Simplex",
    "Trust",
    "Uniform",
    "clip_grad_norm_",
]

sys.meta_path.append(Finder(__name__, MOVED))

# Names load on first use, so that `dwda --help` does not wait for torch.
_HOMES = {
    "agents": ("Agents",),
    "constraints": ("Ball", "Box", "Constraint", "Simplex"),
    "network.mixing": ("DualMixing",),
    "optim": ("DWDA", "clip_grad_norm_"),
    "sensors": ("Estimator",),
    "weights": ("DOA", "Fixed", "Metropolis", "PushSum", "Screen", "Trust", "Uniform"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
