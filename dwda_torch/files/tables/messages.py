"""Errors that name their lines, and warnings that point at the user's call."""

import sys
import warnings
from typing import Any

import numpy as np


class LineError(ValueError):
    """A fault of some lines, without which the others could still be read.

    Args:
        stray: Whether the lines are exceptions, so that skipping them is a remedy.
    """

    def __init__(self, message: str, lines: int | np.ndarray = 0, stray: bool = True) -> None:
        super().__init__(message)
        self.lines: list[int] = np.unique(lines).tolist()
        self.line, self.stray = self.lines[0], stray


def line_error(
    path: object, lines: int | np.ndarray, problem: str, stray: bool = True
) -> LineError:
    return LineError(f"{path}, line {np.min(lines)}: {problem}", lines, stray)


def warn(message: object, category: type[Warning] = UserWarning) -> None:
    """Unlike `warnings.warn`, this keeps no record, which would add up in a followed log."""
    frame: Any = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("dwda_torch.files"):
        frame = frame.f_back
    warnings.warn_explicit(str(message), category, frame.f_code.co_filename, frame.f_lineno)
