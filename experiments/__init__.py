"""The experiments behind the manual's figures. A script is also found without its folder."""

import sys
from pathlib import Path

from dwda_torch._moved import Finder

_HOMES = {
    path.stem: f"{path.parent.name}.{path.stem}"
    for folder in ("paper", "sensors", "training", "common")
    for path in Path(__file__).with_name(folder).glob("[!_]*.py")
}
_RETIRED = {"jammed": "paper.jamming", "benchmarks.field": "benchmarks.estimator"}

if __name__ == "experiments":
    sys.meta_path.append(Finder(__name__, _HOMES | _RETIRED))
