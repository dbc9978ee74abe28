"""The arrays that the round works on."""

import numpy as np

from ..compiled.judge import Judge, array
from ..compiled.tables import zeros
from . import migration, rounds
from .state import Channel, Message, Scratch, Sensor, State


class Records(Judge):
    """Least squares on the records' means, each weighted by how well it fits the estimate."""

    run, migrate = rounds.run, migration.fill

    def allocate(self, H: np.ndarray, links: int) -> None:
        n, p, d = H.shape
        sensors, channels = Sensor.table(n), Channel.table(n, p)
        channels["used"] = array(self.observation.used)
        channels["deviation"] = array(self.observation.deviation)
        sensors["readings"] = channels["used"].sum(1).clip(min=1)
        sums, medians = [zeros(n, d, d + 1) for _ in range(4)], np.full((n, 4), np.nan)
        self.state = State(sensors, channels, sums[0], sums[1], zeros(n, 2, 4), medians)
        self.messages = [Message(zeros(n), sums[2], sums[3], zeros(n, 2, 4))]

    def scratch(self, links: int) -> Scratch:
        _, p, d = self.observation.H.shape
        return Scratch(zeros(p), zeros(p, d + 1), self.solver())
