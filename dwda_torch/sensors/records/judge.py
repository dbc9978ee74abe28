"""The arrays that the round works on."""

from typing import Any

import numpy as np

from ...constraints import Constraint
from ...network import Network
from ..compiled.judge import Judge, array
from ..compiled.tables import zeros
from ..observation import Observation
from . import migration, rounds
from .constants import LIMIT
from .state import Channel, Message, Scratch, Sensor, Settings, State


class Records(Judge):
    """Least squares on the records' means, each weighted by how well it fits the estimate."""

    run = rounds.run

    def __init__(
        self,
        observation: Observation,
        constraint: Constraint | None,
        network: Network,
        sensitivity: float,
    ) -> None:
        n, p, d = observation.H.shape
        sensors, channels = Sensor.table(n), Channel.table(n, p)
        channels["used"] = array(observation.used)
        channels["deviation"] = array(observation.deviation)
        sensors["readings"] = channels["used"].sum(1).clip(min=1)

        def sums() -> np.ndarray:
            return zeros(n, d, d + 1)

        medians = np.full((n, 4), np.nan)
        self.state = State(sensors, channels, sums(), sums(), zeros(n, 2, 4), medians)
        self.messages = [Message(zeros(n), sums(), sums(), zeros(n, 2, 4))]
        self.settings = Settings(sensitivity, (LIMIT / sensitivity) ** 2)
        super().__init__(observation, constraint, network)

    def scratch(self, links: int) -> Scratch:
        _, p, d = self.observation.H.shape
        return Scratch(zeros(p), zeros(p, d + 1), self.solver())

    def migrate(self, old: dict[str, Any], version: int) -> None:
        migration.fill(self, old, version)
