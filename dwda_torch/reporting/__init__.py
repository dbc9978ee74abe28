"""TensorBoard curves and figures."""

from .logger import Logger
from .writer import new_run_folder

__all__ = ["Logger", "new_run_folder"]
