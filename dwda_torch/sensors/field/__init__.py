"""A moving quantity under `Trust`: each link learns how the readings at its ends relate.

docs/deployments.md has the method. A round goes through `reports` (what an agent tells),
`relations` (what it expects from that), `verdicts` (what it concludes) and `mode` (the sums).
"""

from .mode import Field

__all__ = ["Field"]
