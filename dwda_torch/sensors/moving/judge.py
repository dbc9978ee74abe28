"""The arrays that the round works on."""

import numpy as np

from ..compiled.judge import Judge, array
from ..compiled.tables import zeros
from . import migration, rounds
from .habits import Reading
from .relations import Forecast
from .state import Channel, First, Heard, Link, Scratch, Second, Sensor, State, Status, Verdict
from .symptoms import Found


class Moving(Judge):
    """Discounted sums, of the readings that pass each sensor's tests against its neighbours."""

    run, migrate = rounds.run, migration.fill

    def allocate(self, H: np.ndarray, links: int) -> None:
        n, p, d = H.shape
        sensors, channels = Sensor.table(n), Channel.table(n, p)
        channels["deviation"] = array(self.observation.deviation)
        channels["response"] = np.hypot.reduce(H, axis=2, initial=0)
        sensors["relay"] = ~H.any((1, 2))
        response = np.hypot.reduce(channels["response"], axis=1)
        np.divide(1, response, out=sensors["reach"], where=response > 0)

        def sums() -> np.ndarray:
            return zeros(n, d, d + 1)

        self.state = State(sensors, channels, Link.table(p, links), sums(), sums())
        self.messages = [
            First(Status.table(n), sums(), sums()),
            Second(Verdict.table(n), sums(), sums()),
        ]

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
