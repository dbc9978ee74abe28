"""The logs of real deployments: sound readings accused, faults found, and gaps filled.

The folder holds NAME.csv, wide tables with a time column, and may hold NAME_labels.csv with 1 on
each faulty reading. docs/evidence/faults.md names the sources. Seeds draw the injected faults.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dwda_torch.files import Readings, read_readings

from ..common.harness import Experiment, options
from . import injection

SETS = ("molene", "mast", "santander", "logan_temp", "logan_cond", "danube", "rain", "pm", "wind")
HIDDEN, QUICK_ROWS = 200, 240


def main(argv: Sequence[str] | None = None) -> Experiment:
    parser = options(__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--sets", nargs="+", default=SETS, metavar="NAME", help="tables to break")
    parser.add_argument("--sensitivity", type=float, default=1.0)
    parser.add_argument(
        "--rivals", action="store_true", help="add median and MAD, and titanlib's buddy check"
    )
    args = parser.parse_args(argv)
    rows = slice(QUICK_ROWS if args.quick else None)

    def read(name: str) -> Readings:
        try:
            return read_readings(args.data / f"{name}.csv")
        except (ValueError, OSError) as error:
            parser.error(str(error))

    labelled = [path.name.removesuffix("_labels.csv") for path in args.data.glob("*_labels.csv")]
    tables = {name: read(name) for name in (*args.sets, *sorted(labelled))}
    with Experiment("deployments", args, columns=3) as experiment:
        warnings.simplefilter("ignore", RuntimeWarning)  # Outages have no median.
        logs, peaks = {}, []
        for name, table in tables.items():
            log, faulty = table.values[rows], known_faults(name, table)[rows]
            if name in labelled:
                faulty |= read(f"{name}_labels").values[rows] > 0
            faulty &= np.isfinite(log)
            (run,) = injection.replayed([log], sensitivity=args.sensitivity)
            experiment.row({"log": name, **as_it_is(log, faulty, run)})
            if (extreme := extremes(name, table)[rows]).any():
                peaks.append({"log": name, "extremes replaced, %": 100 * run.fail[extreme].mean()})
            if name in args.sets:
                logs[name] = np.where(faulty, np.nan, log)
        for row in peaks:
            experiment.row(row)
        compare(experiment, logs, args.sensitivity, args.rivals)
        for name, log in logs.items():
            experiment.row({"log": name, "filling error over the median's": filling(log)})
    return experiment


def known_faults(name: str, table: Readings) -> np.ndarray:
    """The faults that have no file of labels. Those of the rain gauges are model-labelled."""
    if name == "logan_cond":
        return table.values == 7999
    if name != "rain":
        return np.zeros(table.values.shape, bool)
    gauge, day = np.array(table.sensors), np.array([time[:10] for time in table.times])[:, None]
    return (gauge == "ams11") | ((gauge == "ams71") & (day >= "2017-09-13") & (day <= "2017-10-05"))


def extremes(name: str, table: Readings) -> np.ndarray:
    """What a check must not erase: hours of over 5 mm of rain, and a river's annual maxima."""
    if name == "rain":
        return table.values > 5
    found = np.zeros(table.values.shape, bool)
    if name == "danube":
        years = np.array([time[:4] for time in table.times])
        for year in np.unique(years):
            rows = np.flatnonzero(years == year)
            found[rows[table.values[rows].argmax(0)], np.arange(len(table.sensors))] = True
    return found


def as_it_is(log: np.ndarray, faulty: np.ndarray, run: injection.Verdicts) -> dict[str, Any]:
    """The percentages of the unlabelled and of the labelled readings that get each grade."""
    groups = {"unlabelled": np.isfinite(log) & ~faulty, "labelled": faulty}
    return {
        f"{group}, {grade}": 100 * flagged[readings].mean() if readings.any() else ""
        for group, readings in groups.items()
        for grade, flagged in {"fail": run.fail, "either": run.either}.items()
    }


def compare(
    experiment: Experiment, logs: dict[str, np.ndarray], sensitivity: float = 1, rivals: bool = True
) -> None:
    """Add each check's recall on each log and on all. Rivals get the false alarms of "fail"."""
    others = {"median and MAD": injection.median_and_mad} if rivals else {}
    if rivals and injection.has_titanlib():
        others["buddy check"] = injection.buddy_check
    results: dict[str, list[dict[str, float]]] = {}
    for name in experiment.progress(logs, "logs"):
        tried = injection.cases(logs[name], experiment.seeds)
        runs = list(injection.replayed([case.readings for case in tried], sensitivity=sensitivity))
        flags = {"fail": [run.fail for run in runs], "either": [run.either for run in runs]}
        alarms = injection.false_alarms(tried, flags["fail"])
        flags |= {check: run(tried, alarms) for check, run in others.items()}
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
    for sensor, readings, (*_, expected) in zip(sensors, gappy, runs, strict=True):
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
