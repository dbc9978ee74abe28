"""In a checkout this stands for the folder experiments/, which an install puts in its place."""

from pathlib import Path

__path__ = [str(Path(__file__).parents[2] / "experiments")]
