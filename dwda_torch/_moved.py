"""Keeps released module paths importable, since pickles and programs hold them."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType
from typing import Any

MOVED = {
    "chunks": "graphs.chunks",
    "mixing": "network.mixing",
    "quadratic": "constraints.quadratic",
    "running_sums": "network.running_sums",
    "schedules": "optim.schedules",
    "sensors.field.constants": "sensors.moving.constants",
    "settings": "checkpoint.settings",
    "files.guess.flags": "files.guess.options",
    "files.guess.levels": "files.guess.columns",
    "files.guess.links": "files.graphs.links",
    "files.guess.nodes": "files.graphs.node_table",
    "files.guess.resets": "files.times.resets",
    "files.layout": "files.guess.raw",
    "files.split_times": "files.times.split",
}
_GROUPED = {
    "graphs": "links markup nodes",
    "guess": "inputs options",
    "live": "assembly feed lines tail",
    "tables": "archives cells containers delimited names numbers records source table units",
    "times": "dates zones",
}
for _group, _modules in _GROUPED.items():
    MOVED |= {f"files.{module}": f"files.{_group}.{module}" for module in _modules.split()}
_LAYERS = {
    "rounds": "cache claims early exchange mass messages pairing partition receiver rejoin rows "
    "synchronizer",
    "transport": "buffers connection frames handshake neighbour rendezvous world",
}
for _group, _modules in _LAYERS.items():
    MOVED |= {f"distributed.{name}": f"distributed.{_group}.{name}" for name in _modules.split()}
_RETIRED = (
    "context field field.habits field.mode field.quartiles field.reports field.symptoms "
    "field.verdicts native native.rounds records.mode"
)
MOVED |= {f"sensors.{module}": "sensors.pickles" for module in _RETIRED.split()}


class Finder:
    """Answers an import of an old path with the module itself, without loading it before."""

    def __init__(self, package: str, homes: dict[str, str]) -> None:
        self._homes = {f"{package}.{old}": f"{package}.{new}" for old, new in homes.items()}

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self._homes else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(self._homes[module.__name__])

    def get_code(self, name: str) -> CodeType:
        """What `python -m` runs for an old path."""
        call = f"run_module({self._homes[name]!r}, run_name='__main__', alter_sys=True)"
        return compile(f"import runpy; runpy.{call}", name, "exec")
