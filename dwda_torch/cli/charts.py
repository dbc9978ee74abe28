"""The TensorBoard run and the picture of `dwda estimate`."""

import argparse
import re
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import torch

from ..files import atomic_write
from ..reporting import Logger
from .common import printable, tensorboard_command
from .replay import Replay

_MOST_CURVES = 20
_DESCRIPTIONS = {
    "Faults": "Which sensors failed, when and how. Click to enlarge; it is also estimates.png.",
    "estimate": "The median of the sensors' estimates. The Wall axis shows the readings' times.",
    "least trust": "A sensor's lowest trust since the last point. Below 0.5 it is distrusted.",
}


class Charts:
    """A run named after the log, in `folder`. Points past the replay's rows are replaced."""

    def __init__(self, args: argparse.Namespace, replay: Replay, folder: Path) -> None:
        self._replay, self.folder, self.picture = replay, folder, folder / "estimates.png"
        stem = re.sub(r"[^\w-]+", "_", Path(args.readings[0]).name.split(".")[0]).strip("_-")
        name = stem if stem and len(args.readings) == 1 else "readings"
        self.logger = Logger(
            folder / name, resume_at=replay.history.done + 1, names=replay.graph.names
        )
        # The rows that the curves have reached, and the events that TensorBoard's picture shows.
        self._step, self._events = replay.history.done, -1
        self.logger.describe(_DESCRIPTIONS)
        files = {"readings": ", ".join(args.readings), "graph": args.graph or args.positions}
        self.logger.settings({**replay.settings, **files})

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
        self.logger.log(step, estimator, among=ready, time=time)
        medians = torch.median(estimator.estimates[ready], 0).values.tolist()
        points = {f"estimate/{k}": value for k, value in enumerate(medians)}
        if len(self._replay.nodes) <= _MOST_CURVES:
            least = zip(self._replay.nodes, rows.trust.min(0), strict=True)
            points |= {f"least trust/{name}": value for name, value in least}
        self.logger.scalars(step, points, time=time)

    def drawing(self, last: bool = True) -> Callable[[], None]:
        """A function that draws the history as it is now, and that another thread may call.

        TensorBoard keeps every picture, so it gets only the `last` and those with a new event.
        """
        replay, history = self._replay, self._replay.history
        first, step, owners = history.first, history.done, replay.slots[0]
        rows = history.rows(first)
        columns = np.unique(owners, return_index=True)[1].tolist()
        events = [
            e._replace(sensor=columns[e.sensor], start=max(e.start - first, 0), end=e.end - first)
            for e, _, _ in history.reports() + replay.ongoing()
            if e.end >= first
        ]
        events.sort(key=lambda event: (event.kind == "differs", -event.severity))
        summary, count = replay.summary(), history.ended + len(replay.ongoing())
        news, self._events = last or count != self._events, count

        def draw() -> None:
            from ..reporting.figures import replay_figure

            trust = np.where(np.isnan(rows.values), np.nan, rows.trust[:, owners])
            figure = replay_figure(
                rows.clock, rows.values, rows.expected, trust, replay.columns, events
            )
            with atomic_write(self.picture) as temporary:
                if news:
                    temporary.write_bytes(self.logger.figure("Faults", figure, step))
                    self.logger.text("verdicts", summary)
                else:
                    figure.savefig(temporary, format="png", dpi="figure")

        return draw

    def sign_off(self, tables: Iterable[str]) -> None:
        """Print the summary, and where the rest is."""
        print(self._replay.summary())
        print(printable(f"Wrote {', '.join(tables)} and {self.picture}"))
        print(f"See the curves: {tensorboard_command(self.folder)}")
