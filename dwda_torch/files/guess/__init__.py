"""Every guess at what a table of readings means, and the doubts that remain.

`layout` finds a `Layout`, which `raw` applies to a whole file or to further lines. The parsers
below this package settle only how text is written: its separator, decimal mark and order of date.
"""

from .doubts import LeftOut
from .options import Options

__all__ = ["LeftOut", "Options"]
