"""Rows of readings run through the `Estimator`, for `dwda estimate`."""

import argparse
from typing import Any

import numpy as np
import torch

from ..files import GraphFile, Observation, Readings
from ..sensors import Estimator, Trace
from ..sensors.events import Event, Tracker
from .common import limit_threads, make_rule
from .graph_flags import links_by_round
from .history import History, Report, Rows
from .resume import digest
from .summary import Summary

# Rows enough for a reading to cross a typical network. Following changes, they add no lag.
_FOLLOWING_MEMORY = 10


class Replay:
    """One round a row. The graph's first nodes are the sensors; the rest only relay.

    Args:
        columns: The names of the columns of readings, of which a node may have several.
    """

    def __init__(
        self,
        columns: list[str],
        observation: Observation | None,
        graph: GraphFile,
        args: argparse.Namespace,
    ) -> None:
        self.columns, self.graph = columns, graph
        self.nodes = columns if observation is None else observation.nodes
        self.components = ["x"] if observation is None else observation.components
        self._H = np.ones((len(columns), 1, 1)) if observation is None else observation.H
        self._arrange = observation.arrange if observation else lambda values: values[:, :, None]
        # For each column, its node and its row of that node's H.
        numbers = self._arrange(np.arange(len(columns), dtype=float)[None])[0]
        self.slots = np.unravel_index(numbers.argsort(axis=None)[: len(columns)], numbers.shape)
        self._relays = (0, len(graph.names) - len(self.nodes))
        limit_threads(graph.edges.shape[1])
        self.estimator = Estimator(
            graph.edges,
            np.pad(self._H, (self._relays, (0, 0), (0, 0))),
            memory=None if args.memory == np.inf else args.memory or _FOLLOWING_MEMORY,
            follow_changes=args.memory is None,
            weights=make_rule(args.rule),
            sensitivity=args.sensitivity,
        )
        self._links = None if graph.delivery is None else links_by_round(graph, 0.0, args.seed)
        self.history, self._summary = History(), Summary(self.nodes)
        self._tracker = Tracker(self._H)
        # The times of the rows that the tracker may still name.
        self._times: dict[int, str] = {}
        self.settings = {
            **{name: getattr(args, name) for name in ("rule", "memory", "sensitivity", "seed")},
            "observation": digest(self._H),
            "graph": digest(graph.edges, graph.delivery),
        }

    def advance(self, readings: Readings, start: int, stop: int) -> list[Report]:
        """Run these rows of `readings` next. Return the events that ended."""
        done, links, n = self.history.done, self._links, len(self.nodes)
        z = self._arrange(readings.values[start:stop])
        padded = np.pad(z, ((0, 0), self._relays, (0, 0)), constant_values=np.nan)
        trace = self.estimator.replay(padded, links and (lambda t: links(done + t)))
        trace = Trace(*(part[:, :n] for part in trace))
        return self._record(readings, slice(start, stop), trace)

    def ongoing(self) -> list[Report]:
        """The events that have not ended."""
        return [
            Report(e, self._times[e.start], self._times[e.end]) for e in self._tracker.ongoing()
        ]

    def summary(self) -> str:
        return self._summary.text(self.ongoing())

    def state_dict(self, row: int = 0, report: int = 0) -> dict[str, Any]:
        """A snapshot, with the history from this row and this report on."""
        return {
            "columns": self.columns,
            "estimator": self.estimator.state_dict(),
            "tracker": self._tracker.state_dict(),
            "summary": self._summary.state_dict(),
            "times": self._times,
            "history": self.history.state_dict(row, report),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.estimator.load_state_dict(state["estimator"])
        self._tracker.load_state_dict(state["tracker"])
        self._summary.load_state_dict(state["summary"])
        self.history.load_state_dict(state["history"])
        self._times = state["times"]

    def load_format_1(self, state: dict[str, Any], readings: Readings) -> None:
        """Such a state has estimates and trust, from which the rest of its rows' results follow."""
        self.estimator.load_state_dict(state["estimator"])
        estimates, trust = state["estimates"], state["trust"]
        expected = (torch.from_numpy(self._H) * estimates.unsqueeze(2)).sum(3)
        kind = torch.zeros_like(trust, dtype=torch.int8)
        trace = Trace(estimates, ~estimates.isnan(), trust, expected, kind)
        self._record(readings, slice(len(trust)), trace)

    def digest_format_1(self, readings: Readings, rows: int) -> str:
        """What such a checkpoint calls a log of these first rows."""
        names = self.graph.names[: len(self.nodes)]
        return digest(self._arrange(readings.values[:rows]), readings.times[:rows], names)

    def _record(self, readings: Readings, span: slice, trace: Trace) -> list[Report]:
        done, times, values = self.history.done, readings.times[span], readings.values[span]
        z, known = self._arrange(values), self._times
        trace = trace._replace(estimates=trace.estimates.where(trace.informed, torch.nan))

        def time(row: int) -> str:
            return times[row - done] if row >= done else known[row]

        def report(event: Event) -> Report:
            return Report(event, time(event.start), time(event.end))

        reports = [report(event) for event in self._tracker.update(z, trace)]
        self._times = {row: time(row) for row in self._tracker.rows_in_use()}
        rows = Rows(
            np.array(times, object),
            readings.clock[span],
            values,
            trace.expected.numpy()[:, self.slots[0], self.slots[1]],
            trace.estimates.numpy(),
            trace.trust.numpy(),
        )
        self.history.add(rows, reports)
        self._summary.add(~np.isnan(z).all(2), rows.trust, reports)
        return reports
