"""The TensorBoard run and the picture of a check."""

import math
import re
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..files import atomic_write
from ..reporting import Logger
from ..reporting.writer import Writer
from ..sensors.events import Event
from ..sensors.trace import FAIL
from .job import PICTURE, Job, is_path
from .replay import Replay

_MOST_CURVES = 20
_DESCRIPTIONS = {
    "Faults": "Which sensors failed, when and how: the worst only. estimates.png shows more.",
    "estimate": "The median of the sensors' estimates. The Wall axis shows the readings' times.",
    "least trust": "A sensor's lowest trust since the last point. Below 0.5 it is distrusted.",
}


class Dashboard:
    """A run named after the log, in `folder`. Points past the replay's rows are replaced.

    Close it after use. It writes nothing until it has something to show. TensorBoard keeps every
    picture, so it gets new ones only when the events have changed or the log has grown by a tenth.
    """

    def __init__(self, job: Job, replay: Replay, folder: Path) -> None:
        self._job, self._replay, self.folder = job, replay, folder
        # The rows that the curves began at and have reached.
        self._start = self._step = replay.history.done
        self._pictured = self._at_start = self._gist() if (folder / PICTURE).exists() else None

    def close(self) -> None:
        if "_logger" in vars(self):
            # Only `Logger.close` adds a picture of the network.
            (Writer if self._pictured == self._at_start else Logger).close(self._logger)

    def flush(self) -> None:
        if "_logger" in vars(self):
            self._logger.flush()

    @cached_property
    def _logger(self) -> Logger:
        job, replay = self._job, self._replay
        logs = [_described(source) for source in job.sources]
        stem = re.sub(r"[^\w-]+", "_", Path(logs[0]).name.split(".")[0]).strip("_-")
        name = stem if stem and len(logs) == 1 else "readings"
        logger = Logger(self.folder / name, resume_at=self._start + 1, names=replay.graph.names)
        logger.describe(_DESCRIPTIONS)
        graph = job.positions if job.graph is None else _described(job.graph)
        given = {"strict": job.strict, "readings": ", ".join(logs), "graph": graph}
        logger.settings({**replay.settings, **given})
        return logger

    def add(self, rows_due: int = 1) -> None:
        """Give each curve a point, if at least this many rows have been run since the last."""
        estimator, history = self._replay.estimator, self._replay.history
        if history.done < self._step + rows_due:
            return
        rows, ready = history.rows(max(self._step, history.first)), estimator.informed.all(1)
        self._step = step = history.done
        if not ready.any():
            return
        time = rows.clock[-1] if rows.clock.dtype.kind == "M" else None
        self._logger.log(step, estimator, among=ready, time=time)
        medians = estimator.estimates[ready].median(0).values.tolist()
        points = {f"estimate/{k}": value for k, value in enumerate(medians)}
        if len(self._replay.nodes) <= _MOST_CURVES:
            least = zip(self._replay.nodes, rows.trust.min(0), strict=True)
            points |= {f"least trust/{name}": value for name, value in least}
        self._logger.scalars(step, points, time=time)

    def drawing(self) -> Callable[[], None]:
        """A function that draws the history as it is now, and that another thread may call."""
        replay, history = self._replay, self._replay.history
        first, step, rows = history.first, history.done, history.rows(history.first)
        # A node's events are drawn on the first of its columns.
        column = np.unique(replay.slots[0], return_index=True)[1].tolist()
        events = [
            Event(column[e.sensor], max(e.start - first, 0), e.end - first, e.kind, e.size, e.grade)
            for e in replay.events()
            if e.end >= first
        ]
        summary, logger, before = replay.summary(), self._logger, self._pictured
        self._pictured = gist = self._gist()

        def draw() -> None:
            from ..reporting.faults_axes import FaultPlots
            from ..reporting.faults_figure import FaultsFigure

            log = rows.clock, rows.values, rows.expected, rows.flags == FAIL, replay.columns
            whole, timeline, panels = FaultsFigure(FaultPlots(*log), events).images()
            with atomic_write(self.folder / PICTURE) as temporary:
                whole.save(temporary, "png")
            if gist != before:
                logger.image("Faults", timeline, step)
                for letter, panel in panels.items():
                    logger.image(f"Faults/{letter}", panel, step)
            logger.text("verdicts", summary)

        return draw

    def _gist(self) -> tuple[Any, ...]:
        history, ongoing = self._replay.history, self._replay.ongoing()
        tenths = int(math.log(1 + history.done, 1.1))
        return tenths, history.ended, [(event.sensor, event.kind, event.grade) for event in ongoing]


def _described(source: Any) -> str:
    return str(source) if is_path(source) else type(source).__name__
