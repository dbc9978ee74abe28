"""The arrays that the round works on."""

from typing import Any

import numpy as np

from ...constraints import Constraint
from ...network import Network
from ..compiled.judge import Judge, array
from ..compiled.tables import zeros
from ..observation import Observation
from . import migration, rounds
from .constants import DRIFT, LIMIT, SPIKE, WILD
from .habits import Reading
from .relations import Forecast
from .state import (
    Channel,
    First,
    Heard,
    Link,
    Report,
    Scratch,
    Second,
    Sensor,
    Settings,
    State,
    Verdict,
)
from .symptoms import Found


class Moving(Judge):
    """Discounted sums, whose gain comes from each sensor's tests against its neighbours."""

    run = rounds.run

    def __init__(
        self,
        observation: Observation,
        constraint: Constraint | None,
        network: Network,
        memory: float,
        follow_changes: bool,
        sensitivity: float,
        strict: bool,
    ) -> None:
        H = array(observation.scaled)
        n, p, d = H.shape
        sensors, channels = Sensor.table(n), Channel.table(n, p)
        channels["deviation"] = array(observation.deviation)
        channels["response"] = np.hypot.reduce(H, axis=2, initial=0)
        sensors["relay"] = ~H.any((1, 2))
        response = np.hypot.reduce(channels["response"], axis=1)
        np.divide(1, response, out=sensors["reach"], where=response > 0)

        def sums() -> np.ndarray:
            return zeros(n, d, d + 1)

        self.state = State(sensors, channels, Link.table(p, len(network.links)), sums(), sums())
        self.messages = [
            First(Report.table(n), sums(), sums()),
            Second(Verdict.table(n), sums(), sums()),
        ]
        self.settings = Settings(
            memory,
            follow_changes,
            strict,
            spike=SPIKE / sensitivity,
            wild=WILD / sensitivity,
            shift=LIMIT / sensitivity,
            drift=DRIFT / sensitivity,
            ratio=1 + (LIMIT - 1) / sensitivity,
        )
        super().__init__(observation, constraint, network)

    def scratch(self, links: int) -> Scratch:
        _, p, d = self.observation.H.shape
        return Scratch(
            heard=Heard.table(p, links),
            order=zeros(links, dtype=np.int64),
            told=Forecast.table(p),
            now=Reading.table(p),
            found=Found.table(p),
            rows=zeros(p, d + 1),
            past=zeros(d, d + 1),
            fresh=zeros(d, d + 1),
            change=zeros(d, d + 1),
            x=zeros(d),
            solver=self.solver(),
        )

    def grow(self, places: np.ndarray, links: int) -> None:
        table = Link.table(len(self.state.links), links)
        table[:, places] = self.state.links
        self.state = self.state._replace(links=table)

    def migrate(self, old: dict[str, Any], version: int) -> None:
        migration.fill(self, old, version)
