"""`dwda simulate --readings-out`: a made-up log of thermometers, on which to try the check."""

import argparse
import shlex
from typing import NamedTuple

import numpy as np

from .._text import aligned, printable
from ..files import check_outputs, check_table, write_table

ROOMS = (
    *("hall", "office", "kitchen", "lab", "library", "stairs"),
    *("store", "workshop", "studio", "lounge", "archive", "canteen"),
)
_START, _STEP, _ROWS_A_DAY = np.datetime64("2024-03-04T00:00"), np.timedelta64(10, "m"), 144
# In °C: the sensors' noise, and the size of each kind of fault.
_NOISE, _SHIFT, _DRIFT, _SPIKE, _EXTRA_NOISE = 0.08, 3.0, 4.0, 12.0, 1.5
# Each fault's first and last row, as shares of the log, and what it does.
_FAULTS = {
    "shift": (0.55, 0.68, f"reads {_SHIFT:g} too high"),
    "frozen": (0.30, 0.42, "repeats one reading"),
    "drift": (0.72, 1.00, f"drifts to {_DRIFT:g} too low"),
    "noise": (0.45, 0.52, f"has noise of {_EXTRA_NOISE:g}"),
    "spike": (0.22, 0.22, f"reads {_SPIKE:g} too high"),
}


class Fault(NamedTuple):
    """What was done to a sensor, from row `start` to row `end` inclusive."""

    sensor: int
    start: int
    end: int
    kind: str
    effect: str


class SampleLog(NamedTuple):
    """Readings [times, names] with NaN for gaps, and the faults that were put into them."""

    times: list[str]
    names: list[str]
    readings: np.ndarray
    faults: list[Fault]


def run(args: argparse.Namespace) -> None:
    unused = {
        "--graph": args.graph != "regular",
        "--fault": args.fault not in (None, "none"),
        "--link-loss": args.link_loss,
        **{f"--{key}": getattr(args, key) for key in ("rule", "schedule", "checkpoint")},
        **{f"--{key}": getattr(args, key) for key in ("directed", "undirected", "delivery")},
    }
    if given := [flag for flag, value in unused.items() if value]:
        raise ValueError(
            f"--readings-out takes --size, --rounds, --seed and --fault none; drop {given[0]}"
        )
    path, n = args.readings_out, args.size or len(ROOMS)
    check_outputs([path], [])
    check_table(path, args.rounds, n)
    log = sample_log(n, args.rounds, args.seed, faulty=args.fault is None)
    write_table(path, "time", log.times, log.names, log.readings)
    print(printable(f"Wrote {path}: {args.rounds} ten-minute temperatures from {n} made-up rooms."))
    if log.faults:
        rows = [
            [log.names[sensor], log.times[start], log.times[end], kind, effect]
            for sensor, start, end, kind, effect in log.faults
        ]
        print("These faults are in it:\n")
        print(aligned([["sensor", "start", "end", "kind", "effect"], *rows]), end="\n\n")
    command = shlex.join(["dwda", "estimate", path, "--out", "estimates.csv"])
    print(printable(f"Try: {command}"))


def sample_log(n: int, rows: int, seed: int, *, faulty: bool = True) -> SampleLog:
    """Ten-minute temperatures that follow the day and the weather, each room in its own way.

    Up to five sensors, and fewer than half, have one fault each.
    """
    rng = np.random.default_rng(seed)
    days = np.arange(rows) / _ROWS_A_DAY
    weather = np.sin(2 * np.pi * (days[:, None] / rng.uniform(2, 12, 4) + rng.random(4))).mean(1)
    swing = 2 * weather - 1.5 * np.cos(2 * np.pi * (days - 1 / 8))
    z = rng.normal(21, 0.3, n) + rng.uniform(0.9, 1.1, n) * swing[:, None]
    z += rng.normal(0, _NOISE, z.shape)
    lost, order = rng.random(z.shape) < 0.01, rng.permutation(n).tolist()
    lost[int(0.6 * rows) : int(0.64 * rows), order[-1]] = True

    faults = []
    broken = order[: (n - 1) // 2] if faulty else []
    for sensor, (kind, (first, last, effect)) in zip(broken, _FAULTS.items(), strict=False):
        start, end = round(first * (rows - 1)), round(last * (rows - 1))
        part = z[start : end + 1, sensor]
        part += {
            "shift": _SHIFT,
            "frozen": part[0] - part,
            "drift": -np.linspace(0, _DRIFT, len(part)),
            "noise": rng.normal(0, _EXTRA_NOISE, len(part)),
            "spike": _SPIKE,
        }[kind]
        lost[[start, end], sensor] = False
        faults.append(Fault(sensor, start, end, kind, effect))

    times = [str(time).replace("T", " ") for time in _START + np.arange(rows) * _STEP]
    floors = [f"_{k // len(ROOMS) + 1}" if n > len(ROOMS) else "" for k in range(n)]
    names = [ROOMS[k % len(ROOMS)] + floor for k, floor in enumerate(floors)]
    return SampleLog(times, names, np.where(lost, np.nan, z.round(2)), faults)
