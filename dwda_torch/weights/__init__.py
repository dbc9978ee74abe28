"""Weight rules: how much each agent listens to each neighbour."""

from .base import Round, WeightRule
from .doa import DOA
from .fixed import Fixed
from .metropolis import Metropolis
from .notices import TrustWarning
from .push_sum import PushSum
from .screen import Screen
from .trust import Trust
from .uniform import Uniform

__all__ = [
    "DOA",
    "Fixed",
    "Metropolis",
    "PushSum",
    "Round",
    "Screen",
    "Trust",
    "TrustWarning",
    "Uniform",
    "WeightRule",
]
