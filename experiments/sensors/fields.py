"""The faults of the deployments experiment, put into simulated fields of other kinds."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..common.harness import Experiment, options
from . import injection
from .deployments import compare

FIELDS = ("daily cycle", "random walk", "heavy tails", "whole numbers", "humidity", "wind")


def simulate(field: str, rows: int, n: int, seed: int = 0) -> np.ndarray:
    """Healthy readings [rows, n] of sites that differ in level, amplitude and timing."""
    rng, t = np.random.default_rng([seed, FIELDS.index(field)]), np.arange(rows)[:, None]
    level, amplitude, delay = rng.normal(size=(3, n))
    noise = rng.normal(size=(rows, n))
    day = (1 + 0.1 * amplitude) * np.sin(2 * np.pi * (t + 2 * delay) / 144)
    walk = rng.normal(size=(rows, 1)).cumsum(0)
    if field == "daily cycle":
        return 20 + 0.5 * level + 5 * day + 0.2 * _weather(rng, rows, n) + 0.1 * noise
    if field == "random walk":
        return 0.2 * level + walk + 0.1 * noise
    if field == "heavy tails":
        return 0.2 * level + walk + 0.1 * rng.standard_t(3, (rows, n))
    if field == "whole numbers":
        return np.round(20 + level + 5 * day + 0.1 * noise)
    if field == "humidity":  # It saturates for hours each night.
        return np.round(90 + 2 * level + 12 * day + 0.7 * noise).clip(max=100)
    # Noise grows with the speed, and a cup stalls in a calm.
    speed = 5 * np.exp(0.6 * _weather(rng, rows, 1)) * (1 + 0.1 * level) * (1 + 0.05 * noise)
    return np.where(speed < 2, 0, speed.round(2))


def _weather(rng: np.random.Generator, rows: int, n: int) -> np.ndarray:
    """Noise of unit variance that changes over about 20 rows."""
    values = rng.normal(size=(rows, n))
    for t in range(1, rows):
        values[t] = 0.95 * values[t - 1] + (1 - 0.95**2) ** 0.5 * values[t]
    return values


def score() -> dict[str, float]:
    """Percent of faulty readings missed and of sound ones flagged, on one short draw a field."""
    logs = [simulate(field, 600, 8) for field in FIELDS]
    tried = [case for seed, log in enumerate(logs) for case in injection.cases(log, [seed])]
    flags = [run.fail for run in injection.replayed([case.readings for case in tried])]
    found = np.mean([values.mean() for values in injection.recall(tried, flags).values()])
    return {"missed, %": 100 - found, "false alarms, %": injection.false_alarms(tried, flags)}


def main(argv: Sequence[str] | None = None) -> Experiment:
    parser = options(__doc__, rounds=1500)
    parser.add_argument("--sensors", type=int, default=12, help="in each field (default: 12)")
    args = parser.parse_args(argv)
    if args.sensors < 3:
        parser.error(f"--sensors: expected at least 3 (got {args.sensors})")
    with Experiment("fields", args) as experiment:
        warnings.simplefilter("ignore", RuntimeWarning)  # A short run may have no spike.
        fields = FIELDS[:2] if args.quick else FIELDS
        compare(experiment, {f: simulate(f, experiment.rounds, args.sensors) for f in fields})
    return experiment


if __name__ == "__main__":
    main()
