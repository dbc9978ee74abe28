"""A moving quantity under `Trust`: each link learns how the readings at its ends relate.

docs/deployments.md has the method. `mode` runs a round, through `reports` (what an agent tells),
`relations` (what its links make of that), `habits` (what is usual for it), `symptoms` (the tests)
and `verdicts` (whether it is trusted).
"""

from .mode import Field

__all__ = ["Field"]
