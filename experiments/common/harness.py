"""What every experiment shares: options, progress, and where its results go.

    def main(argv=None):
        with Experiment("name", options(__doc__, rounds=1000).parse_args(argv)) as experiment:
            panel = experiment.panel("Error", x="round", y="RMSE", log="y")
            panel.curve("DWDA", rounds, errors)  # errors is [seeds, points]
            experiment.row({"method": "DWDA", "RMSE": errors[:, -1]})
        return experiment

A run gets a new folder with TensorBoard events, NAME.png, curves.csv and results.csv.
"""

import argparse
import csv
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from tqdm import tqdm

from dwda_torch.cli.common import number
from dwda_torch.reporting import Logger, new_run_folder

from .panels import Panel, arranged

Item = TypeVar("Item")


def options(description: str | None, rounds: int | None = None) -> argparse.ArgumentParser:
    """The options of every experiment, and `--rounds` if it has a default. Add your own."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--seeds", type=number(int, 1, 10_000), help="how many seeds (default: 10, or 2 if quick)")
    add("--seed", type=number(int, 0, 2**31), default=0, help="the first seed (default: 0)")
    if rounds is not None:
        quick = min(rounds, 60)
        text = f"the length of a run (default: {rounds}, or {quick} if quick)"
        add("--rounds", type=number(int, quick, 10**9), help=text)
        parser.set_defaults(default_rounds=(rounds, quick))
    add("--quick", action="store_true", help="a small run, to check that the script works")
    add("--out", type=Path, default=Path("runs"), help="holds the run's folder (default: runs)")
    add("--folder", type=Path, help="the run's folder itself, which must be new")
    return parser


def run_folder(args: argparse.Namespace, name: str) -> Path:
    """Make the folder that `--folder` names, or else one with the time in its name."""
    try:
        if getattr(args, "folder", None) is None:
            return new_run_folder(args.out, name)
        args.folder.mkdir(parents=True)
    except OSError as error:
        raise SystemExit(f"error: {error}; give --out a folder that can be written") from None
    return args.folder


class Experiment:
    """Collects curves and a table, and writes them when its `with` block ends.

    Args:
        args: Parsed `options`.
        columns: How many panels stand side by side.
    """

    def __init__(self, name: str, args: argparse.Namespace, *, columns: int = 3) -> None:
        self.name, self.args, self.quick, self._columns = name, args, args.quick, columns
        self.seeds = range(args.seed, args.seed + (args.seeds or (2 if args.quick else 10)))
        self.rounds: int = args.rounds or args.default_rounds[args.quick] if "rounds" in args else 0
        self.panels: list[Panel] = []
        self.rows: list[dict[str, Any]] = []

    def __enter__(self) -> "Experiment":
        self.folder = run_folder(self.args, self.name)
        self._stack = ExitStack()
        self.logger = self._stack.enter_context(Logger(self.folder))
        settings = {**vars(self.args), "seeds": len(self.seeds), "rounds": self.rounds}
        self.logger.settings({k: v for k, v in settings.items() if k != "default_rounds"})
        self._stack.enter_context(warnings.catch_warnings())
        # On tensors this small, threads wait for each other longer than they work.
        self._stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(1)
        # Seeds run side by side, as the parts of one graph.
        warnings.filterwarnings("ignore", "The graph is not strongly connected")
        # Faults are put in on purpose, and the tables say who was muted.
        warnings.filterwarnings("ignore", "Trust has long been")
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._stack:
            if kind is None:
                self._write_curves()
                self._write_rows()
                print(f"\n{self.name}: {len(self.seeds)} seeds, mean ± standard deviation")
                print(f"{self.table()}\n\nWrote {self.folder}", flush=True)

    def progress(self, items: Iterable[Item], label: str) -> Iterator[Item]:
        """Iterate with a progress bar, if there is a terminal to show it."""
        yield from tqdm(items, f"{self.name}: {label}", leave=False, disable=None)

    def panel(self, title: str, *, x: str = "round", y: str = "", log: str = "") -> Panel:
        """Add a plot. `log` names its logarithmic axes: "x", "y" or "xy"."""
        self.panels.append(Panel(title, x, y, log))
        return self.panels[-1]

    def row(self, cells: Mapping[str, Any]) -> None:
        """Add a row of results. A cell is text, a number, or one number for each seed.

        A row with other columns than the one before it starts a new table.
        """
        self.rows.append(
            {k: v if isinstance(v, str) else np.asarray(v, dtype=float) for k, v in cells.items()}
        )

    def table(self) -> str:
        """The results as Markdown."""
        tables = []
        for header, rows in groupby(self.rows, key=list):
            lines = [header, *([_shown(cell) for cell in row.values()] for row in rows)]
            widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
            lines.insert(1, ["-" * width for width in widths])
            tables.append(
                "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
            )
        return "\n\n".join(tables)

    def _write_curves(self) -> None:
        lines: list[Sequence[Any]] = [("panel", "curve", "x", "mean", "least", "greatest")]
        runs: dict[str, Logger] = {}
        for panel in self.panels:
            tag = f"{self.name}/{panel.title}"
            for label, x, summary, _ in panel.curves:
                # TensorBoard lays runs over each other, so each label is a run.
                name = re.sub(r"[^\w ,=()+-]", "_", label)
                if name not in runs:
                    runs[name] = self._stack.enter_context(Logger(self.folder / name))
                # Its steps are whole numbers.
                whole = (x == x.round()).all() and np.isfinite(x).all()
                steps = x if whole else range(len(x))
                across = panel.x if whole else f"{panel.x} ({', '.join(f'{v:.3g}' for v in x)})"
                runs[name].describe({tag: f"The mean over seeds of {panel.y}, against {across}."})
                for step, place, values in zip(steps, x, summary.T, strict=True):
                    lines.append((panel.title, label, place, *values))
                    runs[name].scalars(int(step), {tag: values[0]})
        _write_csv(self.folder / "curves.csv", lines)
        if self.panels:
            figure = arranged(self.panels, min(self._columns, len(self.panels)))
            # In a section below the curves, since a card shows it too small to read.
            png = self.logger.figure(f"{self.name} as one picture", figure)
            (self.folder / f"{self.name}.png").write_bytes(png)

    def _write_rows(self) -> None:
        flat = []
        for row in self.rows:
            cells: dict[str, Any] = {}
            for name, cell in row.items():
                cells[name] = cell if isinstance(cell, str) else cell.mean()
                if np.size(cell) > 1:
                    cells[f"{name} (sd)"] = _spread(cell)
            flat.append(cells)
        header = list(dict.fromkeys(name for cells in flat for name in cells))
        lines = [[cells.get(name, "") for name in header] for cells in flat]
        _write_csv(self.folder / "results.csv", [header, *lines])
        self.logger.text("results", self.table())


def checkpoints(rounds: int, points: int = 40) -> np.ndarray:
    """Round numbers from 1 to `rounds`, evenly spaced on a logarithmic axis."""
    return np.unique(np.geomspace(1, rounds, points).round().astype(int))


def exponent(x: Any, values: Any, start: float = 0.0) -> np.ndarray:
    """Each seed's slope of log(values) on log(x) over x >= start; NaN unless all are positive."""
    x, values = np.asarray(x, dtype=float), np.atleast_2d(np.asarray(values, dtype=float))
    logs, values = np.log(x[x >= start]), values[:, x >= start]
    logs -= logs.mean()
    return np.log(np.where(values > 0, values, np.nan)) @ logs / (logs @ logs)


def _spread(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) if np.isfinite(values).all() else math.nan


def _shown(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    mean = cell.mean()
    text = f"{mean:,.0f}" if 100 <= abs(mean) < 1e7 else f"{mean:.3g}"
    if cell.size == 1 or not (spread := _spread(cell)) > 1e-9 * abs(mean):
        return text
    return f"{text} ± {spread:,.0f}" if 10 <= spread < 1e7 else f"{text} ± {spread:.2g}"


def _write_csv(path: Path, lines: Iterable[Sequence[Any]]) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(lines)
