"""Rows of readings run through the `Estimator`."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..files import Readings, read_observation
from ..files.graphs.node_table import NodeTable
from ..graphs import complete
from ..sensors import Estimator, Trace
from ..sensors.events import Tracker
from .checkpointer import digest
from .cleaning import NO_RANGE, flagged, kept, within_range
from .history import DatedEvent, History, RowResults
from .job import Job, make_rule
from .sensor_graph import check_rules, graph_for, limit_threads, links_by_round, warn_if_cut_off
from .summary import Summary

# Rows enough for a reading to cross a typical network. Following changes, they add no lag.
_FOLLOWING_MEMORY = 10


class Replay:
    """One round a row. The graph's first nodes are the sensors; the rest only relay.

    Args:
        columns: The names of the columns of readings, of which a node may have several.
    """

    def __init__(self, job: Job, columns: list[str]) -> None:
        self.columns = self.nodes = columns
        self.components, self.H = ["x"], np.ones((len(columns), 1, 1))
        #: From readings [rows, columns] to [rows, n, p].
        self.arrange = lambda values: values[:, :, None]
        if job.observation is not None:
            observation = read_observation(job.observation, columns, **job.text_options)
            self.nodes, self.components = observation.nodes, observation.components
            self.H, self.arrange = observation.H, observation.arrange
        # For each column, its node and its row of that node's H.
        numbers = self.arrange(np.arange(len(columns), dtype=float)[None])[0]
        self.slots = np.unravel_index(numbers.argsort(axis=None)[: len(columns)], numbers.shape)

        self.graph = graph = graph_for(job, self.nodes)
        check_rules(graph, [job.rule])
        limit_threads(graph.edges.shape[1])
        self._relays = (0, len(graph.names) - len(self.nodes))
        H = np.pad(self.H, (self._relays, (0, 0), (0, 0)))
        with warnings.catch_warnings():
            warn_if_cut_off(graph)
            self.estimator = _estimator(job, graph.edges, H)
        self._links = None if graph.delivery is None else links_by_round(graph, 0.0, job.seed)
        self.judged, self._strict = job.rule == "trust", bool(job.strict)

        self.history, self._summary = History(), Summary(self.nodes)
        self._tracker, self._range = Tracker(self.H), NO_RANGE
        # The times of the rows that the tracker may still name.
        self._times: dict[int, str] = {}
        self.settings = {
            "rule": job.rule,
            "memory": job.memory and float(job.memory),
            "sensitivity": float(job.sensitivity),
            "seed": int(job.seed),
            "observation": digest(self.H),
            "graph": digest(graph.edges, graph.delivery),
        }

    def advance(self, readings: Readings, start: int, stop: int) -> list[DatedEvent]:
        """Run these rows of `readings` next. Return the events that ended."""
        done, links, n = self.history.done, self._links, len(self.nodes)
        z = self.arrange(readings.values[start:stop])
        if self._relays[1]:
            z = np.pad(z, ((0, 0), self._relays, (0, 0)), constant_values=np.nan)
        trace = self.estimator.replay(z, links and (lambda t: links(done + t)))
        trace = Trace(*(part[:, :n] for part in trace))
        return self.record(readings, slice(start, stop), trace)

    def record(self, readings: Readings, span: slice, trace: Trace) -> list[DatedEvent]:
        """Take in what the estimator made of these rows. Return the events that ended."""
        done, times, values = self.history.done, readings.times[span], readings.values[span]
        trace = trace._replace(estimates=trace.estimates.where(trace.informed, torch.nan))

        def time(row: int) -> str:
            return times[row - done] if row >= done else self._times[row]

        events = self._tracker.update(self.arrange(values), trace)
        ended = [DatedEvent.of(event, time(event.start), time(event.end)) for event in events]
        self._times = {row: time(row) for row in self._tracker.rows_in_use()}

        grades, expected = trace.grade.numpy(), trace.expected.numpy()
        expected = expected[:, self.slots[0], self.slots[1]]
        flags = flagged(values, grades[:, self.slots[0]], self.judged & ~np.isnan(expected))
        expected, self._range = within_range(expected, values, flags, self._range)
        read = np.array(times, object), readings.clock[span], values
        found = expected, trace.estimates.numpy(), trace.trust.numpy(), flags
        self.history.add(RowResults(*read, *found), ended)
        self._summary.add(np.fmin.reduce(self.arrange(flags), 2), ended)
        return ended

    def header(self, table: str) -> list[str]:
        """The columns of "estimates", "trust", "flags" or "cleaned"."""
        if table == "estimates" and len(self.components) > 1:
            return [f"{node}:{part}" for node in self.nodes for part in self.components]
        return self.nodes if table in ("estimates", "trust") else self.columns

    def table(self, table: str, rows: RowResults) -> np.ndarray:
        """Such a table's cells [rows, columns]."""
        if table == "cleaned":
            return np.where(kept(rows.flags), rows.values, rows.expected)
        return getattr(rows, table).reshape(len(rows.times), len(self.header(table)))

    def ongoing(self) -> list[DatedEvent]:
        """The events that have not ended."""
        times = self._times
        return [DatedEvent.of(e, times[e.start], times[e.end]) for e in self._tracker.ongoing()]

    def events(self) -> list[DatedEvent]:
        """The events that are not forgotten, in the order in which they ended, and the others."""
        return self.history.events() + self.ongoing()

    def summary(self) -> str:
        return self._summary.text(self.ongoing())

    def state_dict(self, row: int = 0, event: int = 0) -> dict[str, Any]:
        """A snapshot, with the history from this row and this event on."""
        return {
            "columns": self.columns,
            "strict": self._strict,
            "estimator": self.estimator.state_dict(),
            "tracker": self._tracker.state_dict(),
            "summary": self._summary.state_dict(),
            "times": self._times,
            "range": self._range,
            "history": self.history.state_dict(row, event),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.estimator.load_state_dict(state["estimator"])
        self._tracker.load_state_dict(state["tracker"])
        self._summary.load_state_dict(state["summary"])
        self.history.load_state_dict(state["history"])
        self._times, self._range = state["times"], state["range"]


class FinishedJob(NamedTuple):
    replay: Replay
    folder: Path | None
    #: False if the files were up to date already.
    wrote: bool
    #: None for a followed log.
    readings: Readings | None = None


def compile_rounds(job: Job) -> None:
    """Compile what the job's `Replay` will run, before its sensors are known."""
    shape: tuple[int, ...] = 1, 1
    if job.observation is not None and os.path.isfile(job.observation):  # A pipe is read once.
        names = NodeTable(job.observation, **job.text_options).names()
        shape = read_observation(job.observation, names, **job.text_options).H.shape[1:]
    _estimator(job, complete(2), np.ones((2, *shape)))


def _estimator(job: Job, edges: Any, H: np.ndarray) -> Estimator:
    return Estimator(
        edges,
        H,
        memory=None if job.memory == np.inf else job.memory or _FOLLOWING_MEMORY,
        follow_changes=job.memory is None,
        weights=make_rule(job.rule, job.strict),
        sensitivity=job.sensitivity,
    )
