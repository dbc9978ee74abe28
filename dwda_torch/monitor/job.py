"""What is to be checked, how, and who hears of it. `dwda --help` imports this, so it is light."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..files import Readings
    from ..weights import WeightRule
    from .history import DatedEvent

FilePath = str | os.PathLike[str]
#: The picture's name in a run's folder.
PICTURE = "estimates.png"

RULES = {
    "trust": "Trust",
    "doa": "DOA",
    "uniform": "Uniform",
    "metropolis": "Metropolis",
    "pushsum": "PushSum",
}


def make_rule(name: str, strict: bool = False) -> WeightRule:
    from .. import weights

    return weights.Trust(bool(strict)) if name == "trust" else getattr(weights, RULES[name])()


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


class Listener:
    """Hears how a check goes. This one keeps the notes, and ignores the rest."""

    def __init__(self) -> None:
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        """A line on what was read, assumed or left for later."""
        self.notes.append(text)

    def resumed(self, done: int, left: int | None) -> None:
        """A checkpoint holds `done` rows. Of a followed log, it is not known how many are left."""

    def following(
        self, log: str, nodes: list[str], ongoing: list[DatedEvent], folder: Path
    ) -> None:
        """A followed log's sensors are known, and its rows are about to be run."""

    def events(self, ended: list[DatedEvent], ongoing: list[DatedEvent]) -> None:
        """A few more rows of a followed log have been run."""


@dataclass(frozen=True)
class Job:
    """The arguments of `check`, and the tables of `dwda estimate`.

    Attributes:
        sources: Paths or DataFrames.
        reading: The keywords of `read_readings`.
        tables: Where to write each table that is wanted, by its name in `CheckResult`.
    """

    sources: list[Any]
    reading: dict[str, Any]
    strict: bool
    sensitivity: float
    memory: float | None
    rule: str
    graph: Any
    delivery: bool
    undirected: bool
    neighbours: bool
    positions: FilePath | None
    radius: float | str | None
    observation: FilePath | None
    seed: int
    checkpoint: FilePath | None
    runs: FilePath | None
    tables: dict[str, str] = field(default_factory=dict)
    listener: Listener = field(default_factory=Listener)

    def __post_init__(self) -> None:
        self._check_settings()
        self._check_paths()

    def read(self, whole_lines: bool = False) -> Readings:
        from ..files import read_readings

        return read_readings(self.sources, whole_lines=whole_lines, **self.reading)

    @property
    def text_options(self) -> dict[str, Any]:
        """Those of `reading` that hold for the files of links, positions and H too."""
        return {name: self.reading.get(name) for name in ("decimal", "encoding")}

    def _check_settings(self) -> None:
        from ..files.guess import Options

        if unknown := self.reading.keys() - {option.name for option in fields(Options)}:
            raise TypeError(
                f"check() has no keyword {min(unknown)!r}; it takes the flags of dwda estimate, "
                "but for --follow and those of the tables, which it returns"
            )
        if self.rule not in RULES:
            raise ValueError(f"--rule must be one of {', '.join(RULES)} (got {self.rule!r})")
        if not 0 < self.sensitivity < math.inf:
            raise ValueError(
                f"--sensitivity must be positive and finite (got {self.sensitivity:g})"
            )
        if self.rule != "trust" and (self.strict or self.sensitivity != 1):
            flag = "--strict" if self.strict else "--sensitivity"
            raise ValueError(f"--rule {self.rule} judges no sensor; drop it or {flag}")
        if self.memory is not None and not self.memory >= 1:
            raise ValueError(f"--memory must be at least 1 row (got {self.memory:g})")
        if self.graph is not None and self.positions is not None:
            raise ValueError("--graph and --positions each give the network; drop one")
        if (self.positions is None) != (self.radius is None):
            raise ValueError("--positions and --radius go together; give both")
        if not is_path(self.graph) and (self.delivery or self.undirected or self.neighbours):
            raise ValueError(
                "--delivery, --undirected and --neighbours describe a graph file; add --graph LINKS"
            )

    def _check_paths(self) -> None:
        from ..files import check_outputs, check_table

        for name in ("positions", "observation", "checkpoint", "runs"):
            if not ((value := getattr(self, name)) is None or is_path(value)):
                raise TypeError(f"Expected a path for {name} (got {type(value).__name__})")
        inputs = filter(is_path, [*self.sources, self.graph, self.positions, self.observation])
        check_outputs([*self.tables.values(), self.checkpoint], inputs)
        for path in self.tables.values():
            check_table(path, 1, 1)
