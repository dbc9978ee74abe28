"""Keeps released module paths importable, since pickles and programs hold them."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "chunks": "graphs.chunks",
    "mixing": "network.mixing",
    "quadratic": "constraints.quadratic",
    "running_sums": "network.running_sums",
    "schedules": "optim.schedules",
    "sensors.field.constants": "sensors.moving.constants",
    "settings": "checkpoint.settings",
    "files.layout": "files.guess.parts",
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
    _MOVED |= {f"files.{module}": f"files.{_group}.{module}" for module in _modules.split()}
_RETIRED = (
    "context field field.habits field.mode field.quartiles field.reports field.symptoms "
    "field.verdicts native native.rounds records.mode"
)
_MOVED |= {f"sensors.{module}": "sensors.pickles" for module in _RETIRED.split()}


class Finder:
    """Answers an import of an old path with the module itself, without loading it before."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, module = name.partition(".")
        if package != __package__ or module not in _MOVED:
            return None
        return ModuleSpec(name, self, origin=_MOVED[module])  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = _MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = import_module(f".{home}", __package__)
