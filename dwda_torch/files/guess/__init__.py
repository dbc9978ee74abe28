"""Every guess at what a table means, and the doubts that remain.

The parsers outside this package settle only how text is written: its separator, decimal mark and
order of day and month.
"""

from .doubts import LeftOut, check_overlap, check_readings, notice
from .layout import find_layout
from .links import find_link_columns, find_neighbours_start
from .nodes import find_degrees, find_node_columns
from .options import Options
from .resets import check_clock
from .spelling import find_spelling

__all__ = [
    "LeftOut",
    "Options",
    "check_clock",
    "check_overlap",
    "check_readings",
    "find_degrees",
    "find_layout",
    "find_link_columns",
    "find_neighbours_start",
    "find_node_columns",
    "find_spelling",
    "notice",
]
