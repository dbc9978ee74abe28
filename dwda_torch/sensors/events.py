"""From a verdict on each reading to events: which sensor, from when to when, how, and how much."""

from collections import Counter
from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from .diagnosis import diagnose
from .trace import CHANGED, DIFFERS, FROZEN, KINDS, SOUND, SUSPECT, Trace

# An event ends after as many sound readings in a row as it has faulty ones, within these bounds.
# A difference of site is a slower thing.
_LEAST_QUIET, _MOST_QUIET, _DIFFERS_QUIET = 12, 48, 200
# A value is stuck once it has lasted this many times as long as the sensor's values usually do.
_STUCK = 5
# A residual is normal below this many usual ones. Distrust may outlast a fault: a normal residual
# that is as many times smaller than the event's is no part of it.
_NORMAL = 4
# A trusted reading with a residual beyond this many usual ones may keep an event from ending.
_DOUBTFUL = 3
# The most residuals that an event keeps. A longer one keeps every second, then every fourth...
_SAMPLE = 256
# Errors that are this many times apart in size are two faults, given more than a few.
_GROSS, _FEW = 10, 2
# A sensor has at most one open event on each track. A gross fault may come on top of another.
_FAILS, _DIFFERENCES, _SUSPICIONS, _CHANGES, _GROSS_FAILS = range(5)


class _EventFields(NamedTuple):
    sensor: int
    start: int
    end: int
    kind: str
    size: float


class Event(_EventFields):
    """A stretch of rows, `start` to `end` inclusive, in which one sensor was off.

    `kind` is one of `KINDS`, and `size` is in the unit of the readings. `grade`, "fail" or
    "suspect", is no part of the tuple, since programs unpack its five fields.
    """

    _grade: str | None = None
    #: From a `Tracker`, the first row that was flagged. Unlike `start`, it never changes.
    flagged_from: int | None = None

    def __new__(
        cls, sensor: int, start: int, end: int, kind: str, size: float, grade: str | None = None
    ) -> "Event":
        event = super().__new__(cls, sensor, start, end, kind, size)
        event._grade = grade
        return event

    @property
    def grade(self) -> str:
        return self._grade or ("suspect" if self.kind == "differs" else "fail")

    @property
    def severity(self) -> float:
        """Size times length, by which events are ranked."""
        return float(np.nan_to_num(abs(self.size))) * (self.end - self.start + 1)


class _Flagged(NamedTuple):
    row: int
    #: Whether it is not flagged, though its residual is large.
    doubtful: bool
    verdict: str
    residual: list[float]
    error: float
    #: Its number among the sensor's readings.
    number: int
    usual_error: float
    #: The row since which the value has been the same, for how many readings, and the usual number.
    same_since: int
    repeats: int
    usual_repeats: float


@dataclass
class _Stretch:
    """An event that has not ended. `first`, `last` and `flagged` are numbers of readings."""

    start: int
    same_since: int
    first: int
    usual_error: float
    end: int = 0
    last: int = 0
    flagged: int = 0
    count: int = 0
    stuck: int = 0
    total_error: float = 0.0
    least_error: float = 0.0
    verdicts: dict[str, int] = field(default_factory=dict)
    sample: list[list[float]] = field(default_factory=list)
    stride: int = 1

    @property
    def expiry(self) -> int:
        """The reading with which the event ends, unless it or an earlier one is flagged."""
        if "differs" in self.verdicts:
            return self.flagged + _DIFFERS_QUIET
        return self.flagged + min(max(self.count, _LEAST_QUIET), _MOST_QUIET)

    def add(self, reading: _Flagged) -> None:
        if reading.doubtful:  # A fault that hovers at the threshold has not ended.
            if 2 * reading.error * self.count > self.total_error:
                self.flagged = reading.number
            return
        self.flagged = reading.number
        stuck = reading.verdict == "frozen" or reading.repeats >= _STUCK * reading.usual_repeats
        normal = reading.error < _NORMAL * self.usual_error
        if normal and not stuck and _NORMAL * reading.error * self.count < self.total_error:
            return
        if self.count % self.stride == 0:
            self.sample.append(reading.residual)
            if len(self.sample) > _SAMPLE:
                self.sample, self.stride = self.sample[::2], 2 * self.stride
        self.end, self.last, self.count = reading.row, reading.number, self.count + 1
        self.total_error += reading.error
        self.least_error = min(self.least_error, reading.error) if self.count > 1 else reading.error
        self.verdicts[reading.verdict] = self.verdicts.get(reading.verdict, 0) + 1
        if stuck:  # The readings that led up to the verdict were stuck too.
            self.stuck = max(self.stuck + 1, min(reading.repeats, self.count))

    def dwarfed_by(self, reading: _Flagged) -> bool:
        usual = max(self.total_error / max(self.count, 1), _NORMAL * self.usual_error)
        return self._compares(reading) and reading.error > _GROSS * usual

    def dwarfs(self, reading: _Flagged) -> bool:
        abnormal = reading.error > _NORMAL * self.usual_error
        return self._compares(reading) and abnormal and _GROSS * reading.error < self.least_error

    def _compares(self, reading: _Flagged) -> bool:
        """One value of noise says nothing of its size, and a stuck one stays in its event."""
        return self.count > _FEW and not reading.doubtful and reading.same_since > self.end

    def event(self, sensor: int, track: int) -> Event:
        kind, size = diagnose(
            np.array(self.sample),
            verdict=Counter(self.verdicts).most_common(1)[0][0],
            density=self.count / (self.last - self.first + 1),
            stuck=self.stuck / self.count,
            usual_error=self.usual_error,
        )
        start = self.same_since if kind == "frozen" else self.start
        grade = "fail" if track in (_FAILS, _GROSS_FAILS) else "suspect"
        event = Event(sensor, start, self.end, kind, size, grade)
        event.flagged_from = self.start
        return event


class Tracker:
    """Turns what `Estimator.replay` returns into events, the same whatever the chunking.

    Its memory does not grow with the rows, which it counts from 0.

    Args:
        H: The estimator's observation matrices [n, p, d].
    """

    def __init__(self, H: Any) -> None:
        self._H = np.asarray(H, np.float64)
        n, p, _ = self._H.shape
        self._rows = 0
        counts = ("readings", "values", "same_since", "same_from", "trusted", "frozen_at")
        self._past = {name: np.zeros(n, np.int64) for name in counts}
        self._past |= {"z": np.full((n, p), np.nan), "total_error": np.zeros(n)}
        # By sensor and track.
        self._open: dict[tuple[int, int], _Stretch] = {}

    def update(self, z: Any, trace: Trace) -> list[Event]:
        """Take readings [rows, n, p] and their trace. Return the events that ended, in order."""
        z = np.where(self._H.any(2), np.asarray(z, np.float64), np.nan)
        if not len(z):
            return []
        estimates, _, trust, expected, kinds = (part.cpu().numpy() for part in trace)
        present = ~np.isnan(z).all(2)
        faulty = present & (trust < 0.5)
        accused = present & (trace.grade.cpu().numpy() == SUSPECT)
        # What a sensor is expected to read includes its lasting difference from the others.
        offset = z - (self._H * estimates[:, :, None]).sum(3)
        residual = np.where(np.isnan(expected), offset, z - expected)
        error = _largest(residual)
        facts = self._recall(z, present, present & ~faulty & ~accused, error)
        numbers, usual_error, _, repeats, _ = facts
        # A sensor that was found frozen stays so until its value changes, whatever the verdicts.
        found = numbers * (faulty & (kinds == FROZEN))
        frozen = present & (numbers - repeats < self._running(np.maximum, "frozen_at", found))
        faulty, kinds = faulty | frozen, np.where(frozen, FROZEN, kinds)
        differs = present & ~faulty & (kinds == DIFFERS)
        kinds = np.where(faulty & (kinds == DIFFERS), SOUND, kinds)
        changed = accused & (kinds == CHANGED)
        suspect = accused & ~faulty & ~changed
        doubtful = present & ~faulty & ~changed & (error > _DOUBTFUL * usual_error)

        ended = []
        for track, flagged, watched, residuals in (
            (_FAILS, faulty, faulty | doubtful, residual),
            (_DIFFERENCES, differs, differs, offset),
            (_SUSPICIONS, suspect, suspect | doubtful, residual),
            (_CHANGES, changed, changed, residual),
        ):
            sensors = {sensor for sensor, other in self._open if other in _with_inner(track)}
            for sensor in sensors.union(np.flatnonzero(flagged.any(0)).tolist()):
                rows = np.flatnonzero(watched[:, sensor])
                own = residuals[rows, sensor]
                readings = map(
                    _Flagged,
                    (rows + self._rows).tolist(),
                    (~flagged[rows, sensor]).tolist(),
                    [KINDS[kind] for kind in kinds[rows, sensor].tolist()],
                    own.tolist(),
                    _largest(own).tolist(),
                    *(fact[rows, sensor].tolist() for fact in facts),
                )
                for expiry, event in self._extend(sensor, track, readings, numbers[-1, sensor]):
                    ended.append((np.searchsorted(numbers[:, sensor], expiry), event))
        self._rows += len(z)
        return [event for _, event in sorted(ended)]

    def ongoing(self) -> list[Event]:
        """The events that have not ended, as they look so far."""
        return [self._open[key].event(*key) for key in sorted(self._open)]

    def rows_in_use(self) -> set[int]:
        """The past rows at which an event that is yet to be returned may start or end."""
        rows = set(self._past["same_since"].tolist())
        return rows.union(*((s.same_since, s.start, s.end) for s in self._open.values()))

    def state_dict(self) -> dict[str, Any]:
        """A snapshot in plain data."""
        return {
            "rows": self._rows,
            "past": {name: torch.tensor(values) for name, values in self._past.items()},
            "open": [(*key, asdict(stretch)) for key, stretch in self._open.items()],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a snapshot."""
        past = {name: state["past"][name].numpy().copy() for name in self._past}
        stretches = {(i, int(track)): _Stretch(**deepcopy(s)) for i, track, s in state["open"]}
        self._rows, self._past, self._open = state["rows"], past, stretches

    def _extend(
        self, sensor: int, track: int, readings: Iterable[_Flagged], newest: int
    ) -> Iterator[tuple[int, Event]]:
        """Add a sensor's flagged readings. Yield each event that ends, after its `expiry`."""
        for reading in readings:
            yield from self._close(sensor, track, reading.number - 1)
            key = sensor, self._place(sensor, reading) if track == _FAILS else track
            if key not in self._open and not reading.doubtful:
                self._open[key] = _Stretch(
                    reading.row, reading.same_since, reading.number, reading.usual_error
                )
            if key in self._open:
                self._open[key].add(reading)
        yield from self._close(sensor, track, newest)

    def _close(self, sensor: int, track: int, newest: int) -> Iterator[tuple[int, Event]]:
        for own in _with_inner(track):
            stretch = self._open.get((sensor, own))
            if stretch is not None and newest >= stretch.expiry:
                del self._open[sensor, own]
                yield stretch.expiry, stretch.event(sensor, own)

    def _place(self, sensor: int, reading: _Flagged) -> int:
        """The track of a reading that fails. A gross fault must not hide in a milder one."""
        outer = self._open.get((sensor, _FAILS))
        if outer is not None and outer.dwarfed_by(reading):
            outer.flagged = reading.number  # It may go on beneath.
            return _GROSS_FAILS
        if outer is not None and outer.dwarfs(reading) and (sensor, _GROSS_FAILS) not in self._open:
            self._open[sensor, _GROSS_FAILS] = self._open.pop((sensor, _FAILS))
        return _FAILS

    def _recall(
        self, z: np.ndarray, present: np.ndarray, trusted: np.ndarray, error: np.ndarray
    ) -> list[np.ndarray]:
        """The last five fields of `_Flagged`, each [rows, n]."""
        past, running = self._past, self._running
        known = np.concatenate([past["z"][None], z])
        steps = np.arange(len(known))[:, None, None]
        latest = np.take_along_axis(known, np.maximum.accumulate(steps * ~np.isnan(known)), 0)
        changed = (~np.isnan(z) & (z != latest[:-1])).any(2)
        past["z"] = latest[-1].copy()

        number = running(np.add, "readings", present)
        same_since = running(np.maximum, "same_since", changed * (self._rows + steps[:-1, 0]))
        same_from = running(np.maximum, "same_from", changed * number)
        usual_repeats = same_from / running(np.add, "values", changed).clip(1)
        total_error = running(np.add, "total_error", np.where(trusted, error, 0))
        usual_error = total_error / running(np.add, "trusted", trusted).clip(1)
        return [number, usual_error, same_since, number - same_from + 1, usual_repeats]

    def _running(self, operation: np.ufunc, name: str, terms: np.ndarray) -> np.ndarray:
        """Continue a sum or maximum term by term, so that rounding does not depend on chunks."""
        totals = operation.accumulate(np.concatenate([self._past[name][None], terms]))
        self._past[name] = totals[-1].copy()
        return totals[1:]


def _with_inner(track: int) -> tuple[int, ...]:
    return (_FAILS, _GROSS_FAILS) if track == _FAILS else (track,)


def _largest(residuals: np.ndarray) -> np.ndarray:
    """The largest magnitude among a sensor's p residuals."""
    return np.fmax.reduce(np.abs(residuals), axis=-1, initial=0.0)
