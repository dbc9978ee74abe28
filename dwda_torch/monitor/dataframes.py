"""`check`, and its results as DataFrames."""

from __future__ import annotations

import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .job import FilePath, Job, is_path
from .run import run

if TYPE_CHECKING:
    import pandas as pd

    from .replay import FinishedJob


@dataclass(frozen=True, eq=False, repr=False)
class CheckResult:
    """What `check` found. The first four tables have the log's times as their index.

    Attributes:
        estimates: Each sensor's estimate of the quantity.
        trust: Each sensor's trust, from 0 to 1.
        flags: Each reading's QARTOD flag: 1 pass, 2 not evaluated, 3 suspect, 4 fail, 9 missing.
        cleaned: The readings, with gaps and failed ones replaced by what was expected.
        events: A row for each, with the columns sensor, start, end, kind, size and grade.
        summary: The worst events in a few lines, which is also how a result prints.
        notes: What was read, assumed or left for next time.
        folder: That of the TensorBoard run and the picture, if `runs` was given.
    """

    estimates: pd.DataFrame
    trust: pd.DataFrame
    flags: pd.DataFrame
    cleaned: pd.DataFrame
    events: pd.DataFrame
    summary: str
    notes: list[str]
    folder: Path | None

    def __repr__(self) -> str:
        return self.summary


def check(
    source: Any,
    *,
    strict: bool = False,
    sensitivity: float = 1,
    memory: float | None = None,
    rule: str = "trust",
    graph: Any = None,
    delivery: bool = False,
    undirected: bool = False,
    neighbours: bool = False,
    positions: FilePath | None = None,
    radius: float | str | None = None,
    observation: FilePath | None = None,
    seed: int = 0,
    checkpoint: FilePath | None = None,
    runs: FilePath | None = None,
    **reading: Any,
) -> CheckResult:
    """Do what `dwda estimate` does. Each keyword is its flag of that name.

    Nothing is printed, and nothing is written unless `checkpoint` or `runs` asks for it.

    Args:
        source: A path or a DataFrame, or a list of them.
        strict: Whether a suspect reading fails too, and so loses trust and is replaced.
        sensitivity: Above 1 finds smaller faults, and below 1 raises fewer false alarms.
        memory: Average this many rows; `math.inf` for a constant. None follows every change.
        rule: "trust", "doa", "uniform", "metropolis" or "pushsum".
        graph: A file of links, a networkx graph whose nodes are the sensors' names, or an
            `edge_index` over the sensors in their order. Further nodes relay.
        delivery, undirected, neighbours: As for `files.read_graph`.
        positions, radius: As for `files.graph_from_positions`, in place of `graph`.
        observation: As for `files.read_observation`.
        seed: Of the lost messages, and of the graph that more than 64 sensors get by default.
        checkpoint: A file with which a later call, on a log that has grown, runs only the new rows.
        runs: A folder for the TensorBoard run and the picture.
        reading: The keywords of `files.read_readings`, such as `time`, `columns` or `every`.
    """
    arguments = dict(locals())
    import torch

    job = Job(sources=_sources(arguments.pop("source")), **arguments)
    threads = torch.get_num_threads()
    try:
        finished = run(job)
    finally:
        torch.set_num_threads(threads)
    if finished is None:
        raise ValueError("the log has no finished row yet; wait for one, or drop the checkpoint")
    return _result(job, finished)


def _sources(source: Any) -> list[Any]:
    import pandas as pd

    several = isinstance(source, list | tuple | Iterator) and not isinstance(source, io.IOBase)
    sources = list(source) if several else [source]
    for one in sources:
        if not (is_path(one) or isinstance(one, pd.DataFrame)):
            raise TypeError(
                f"Expected a path or a DataFrame, or a list of them (got {type(one).__name__}); "
                "pandas.DataFrame(...) makes one of an array with a column for each sensor"
            )
    return sources


def _result(job: Job, finished: FinishedJob) -> CheckResult:
    import pandas as pd

    replay, rows = finished.replay, finished.replay.history.rows(0)
    frames = [source for source in job.sources if isinstance(source, pd.DataFrame)]
    index = _index(job, finished, frames[0] if frames else None)
    # A DataFrame's own labels need not be text, and may have several levels.
    own = {
        " ".join(map(str, label) if isinstance(label, tuple) else [str(label)]).strip(): label
        for frame in frames
        for label in frame.columns
    }
    tables = {}
    for name in ("estimates", "trust", "flags", "cleaned"):
        columns = pd.Index([own.get(column, column) for column in replay.header(name)])
        tables[name] = pd.DataFrame(replay.table(name, rows), index, columns, copy=True)
    found = replay.events()
    events = {
        "sensor": tables["trust"].columns.to_flat_index()[[event.sensor for event in found]],
        "start": index[[event.start for event in found]],
        "end": index[[event.end for event in found]],
        "kind": pd.array([event.kind for event in found], str),
        "size": pd.array([event.size for event in found], float),
        "grade": pd.array([event.grade for event in found], str),
    }
    tables["events"] = pd.DataFrame(events)
    notes, folder = job.listener.notes, finished.folder
    return CheckResult(**tables, summary=replay.summary(), notes=notes, folder=folder)


def _index(job: Job, finished: FinishedJob, frame: pd.DataFrame | None) -> pd.Index:
    """The rows' labels in the DataFrame, so that the results line up with it; else their times."""
    import numpy as np
    import pandas as pd

    from ..files.guess import Options

    readings, clock = finished.readings, finished.replay.history.rows(0).clock
    assert readings is not None
    header, kind = readings.time_header, readings.kind
    if frame is not None and len(frame) == len(clock) and not job.reading.get("every"):
        given = frame.index
        if job.reading.get("time") == "index":
            return given
        if header == str(given.name or "") and header not in frame.columns and given.is_unique:
            if given.inferred_type == "string":  # Text does not sort as its times do.
                return pd.Index(readings.times, name=given.name)
            if given.dtype.kind in "iufmM" or given.inferred_type in ("period", "date"):
                return given.sort_values()
    if kind == "number":
        whole = (clock == clock.round()).all() and np.abs(clock).max() <= 2**53
        index = pd.Index(clock.astype(np.int64) if whole else clock)
    elif kind in ("time of day", "duration"):
        index = pd.TimedeltaIndex(clock - np.datetime64(0, "us"))
    elif kind == "zoned":
        own = None if frame is None else getattr(frame.index, "tz", None)
        zone = own or Options(**job.reading).zone() or "UTC"
        index = pd.DatetimeIndex(clock, tz="UTC").tz_convert(zone)
    else:
        index = pd.DatetimeIndex(clock)
    if frame is not None and index.equals(frame.index):
        return frame.index
    return index.rename(header or None)
