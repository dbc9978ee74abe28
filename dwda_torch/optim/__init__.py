"""DWDA as a torch optimizer."""

from .clip import clip_grad_norm_
from .optimizer import DWDA

__all__ = ["DWDA", "clip_grad_norm_"]
