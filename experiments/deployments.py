"""Faults in the logs of three real deployments: found, falsely reported, and filled in.

The folder holds molene.csv, mast.csv and santander.csv, wide tables with a time column, and may
hold pairs NAME.csv and NAME_labels.csv with 1 on each faulty reading. docs/deployments.md names
the sources. Seeds draw the faults. titanlib's buddy check is included if it is installed.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dwda_torch.files import read_readings

from . import injection
from .harness import Experiment, options

SETS = ("molene", "mast", "santander")
HIDDEN, QUICK_ROWS = 200, 240


def main(argv: Sequence[str] | None = None) -> Experiment:
    parser = options(__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--sets", nargs="+", default=SETS, metavar="NAME", help="tables to break")
    parser.add_argument("--sensitivity", type=float, default=1.0)
    args = parser.parse_args(argv)

    def read(name: str) -> np.ndarray:
        try:
            values = read_readings(args.data / f"{name}.csv").values
        except (ValueError, OSError) as error:
            parser.error(str(error))
        return values[:QUICK_ROWS] if args.quick else values

    logs = {name: read(name) for name in args.sets}
    labelled = [path.name.removesuffix("_labels.csv") for path in args.data.glob("*_labels.csv")]
    with Experiment("deployments", args, columns=len(logs)) as experiment:
        warnings.simplefilter("ignore", RuntimeWarning)  # Outages have no median.
        compare(experiment, logs, args.sensitivity)
        for name, log in logs.items():
            experiment.row({"log": name, "filling error over the median's": filling(log)})
        for name in sorted(labelled):
            log, labels = read(name), read(f"{name}_labels") > 0
            ((flags, _),) = injection.replayed([log], sensitivity=args.sensitivity)
            alarms = injection.false_alarms([injection.Case(name, log, labels)], [flags])
            found = 100 * flags[labels].mean()
            experiment.row({"labelled": name, "flagged, %": found, "false alarms, %": alarms})
    return experiment


def compare(experiment: Experiment, logs: dict[str, np.ndarray], sensitivity: float = 1) -> None:
    """Add each check's recall on each log and on all, with the false alarms of the first check."""
    rivals = {"median and MAD": injection.median_and_mad}
    if injection.has_titanlib():
        rivals["buddy check"] = injection.buddy_check
    results: dict[str, list[dict[str, float]]] = {}
    for name in experiment.progress(logs, "logs"):
        tried = injection.cases(logs[name], experiment.seeds)
        runs = injection.replayed([case.readings for case in tried], sensitivity=sensitivity)
        flags = {"Trust": [flagged for flagged, _ in runs]}
        alarms = injection.false_alarms(tried, flags["Trust"])
        flags |= {check: run(tried, alarms) for check, run in rivals.items()}
        panel = experiment.panel(name, x="rows since the fault began", y="flagged, %")
        for check, flagged in flags.items():
            cells = {k: float(v.mean()) for k, v in injection.recall(tried, flagged).items()}
            cells["false alarms"] = injection.false_alarms(tried, flagged)
            results.setdefault(check, []).append(cells)
            experiment.row({"log": name, "check": check, **cells})
            panel.curve(check, *_over_time(tried, flagged))
    for check, rows in results.items():
        means = {key: np.mean([row[key] for row in rows]) for key in rows[0]}
        experiment.row({"log": "mean", "check": check, **means})


def filling(log: np.ndarray) -> float:
    """The RMSE of `expected` in a stretch hidden from one sensor, as a mean over the sensors.

    It is divided by that of the others' median plus the sensor's mean offset in all other rows.
    """
    start = len(log) // 2
    hidden = slice(start, start + HIDDEN)
    sensors = np.flatnonzero(np.isfinite(log[hidden]).any(0) & np.isfinite(log[:start]).any(0))
    gappy = [log.copy() for _ in sensors]
    for sensor, readings in zip(sensors, gappy, strict=True):
        readings[hidden, sensor] = np.nan
    runs, ratios = injection.replayed([readings[: hidden.stop] for readings in gappy]), []
    for sensor, readings, (_, expected) in zip(sensors, gappy, runs, strict=True):
        median = np.nanmedian(np.delete(log, sensor, axis=1), axis=1)
        plain = median + np.nanmean(readings[:, sensor] - median)
        errors = np.stack([expected[hidden, sensor], plain[hidden]]) - log[hidden, sensor]
        ours, theirs = np.sqrt(np.nanmean(errors**2, axis=1))
        ratios.append(ours / theirs)
    return float(np.mean(ratios))


def _over_time(
    tried: Sequence[injection.Case], flags: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The percentage of all faulty readings that were flagged, by the time since the onset."""
    onset = len(flags[0]) // 2
    pairs = zip(tried, flags, strict=True)
    hits = np.sum([(flagged & case.labels)[onset:].sum(1) for case, flagged in pairs], axis=0)
    faulty = np.sum([case.labels[onset:].sum(1) for case in tried], axis=0)
    starts = np.arange(0, len(hits), -(-len(hits) // 40))
    return starts, 100 * np.add.reduceat(hits, starts) / np.add.reduceat(faulty, starts).clip(1)


if __name__ == "__main__":
    main()
