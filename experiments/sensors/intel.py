"""The Intel Berkeley Research Lab's temperatures, replayed through its measured radio links.

The folder holds temperature.csv (a time column, then a column a mote) and the lab's
connectivity.txt. RMSE is that of all motes' estimates against the median of each row's readings,
over rows with at least 10 readings, the first 20 left out. Seeds draw the lost messages.
"""

import tempfile
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import numpy as np

from dwda_torch import cli
from dwda_torch.files import read_readings

from ..common.harness import Experiment, options

FLAGS = {
    "defaults": [],
    "--memory 3": ["--memory", "3"],
    "--rule doa": ["--rule", "doa"],
    "--rule uniform": ["--rule", "uniform"],
}
LAST = 432


def main(argv: Sequence[str] | None = None) -> Experiment:
    parser = options(__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER")
    args = parser.parse_args(argv)
    try:
        z = read_readings(args.data / "temperature.csv").values
    except (ValueError, OSError) as error:
        parser.error(str(error))
    with Experiment("intel", args, columns=1) as experiment:
        panel = experiment.panel("Error over the past day", x="row", y="RMSE, °C", log="y")
        for name, flags in list(FLAGS.items())[: 1 if experiment.quick else None]:
            seeds = experiment.progress(experiment.seeds, name)
            runs = [scores(z, *replay(args.data, [*flags, f"--seed={seed}"])) for seed in seeds]
            daily = np.array([run.pop("daily") for run in runs])
            panel.curve(name, 144 * np.arange(1, daily.shape[1] + 1), daily)
            experiment.row({"flags": name, **{key: [run[key] for run in runs] for key in runs[0]}})
    return experiment


def replay(folder: Path, flags: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and the trust that `dwda estimate` writes."""
    with tempfile.TemporaryDirectory() as scratch:
        out, trust = Path(scratch, "estimates.csv"), Path(scratch, "trust.csv")
        command = [
            "estimate",
            str(folder / "temperature.csv"),
            f"--graph={folder}/connectivity.txt",
        ]
        command += ["--delivery", f"--out={out}", f"--trust-out={trust}", f"--runs={scratch}"]
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()) as errors:
            status = cli.main(command + flags)
        if status:
            raise SystemExit(errors.getvalue().splitlines()[-1])
        return read_readings(out).values, read_readings(trust).values


def scores(z: np.ndarray, x: np.ndarray, trust: np.ndarray) -> dict[str, np.ndarray]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Outages have no median.
        median = np.nanmedian(z, axis=1, keepdims=True)
        scored = (np.isfinite(z).sum(1) >= 10) & (np.arange(len(z)) >= 20)
        squares = np.where(scored, ((x - median) ** 2).mean(1), np.nan)
        days = np.array_split(squares, range(144, len(z), 144))
        off = np.abs(z - median)
        return {
            "RMSE": np.sqrt(np.nanmean(squares)),
            f"last {LAST} rows": np.sqrt(np.nanmean(squares[-LAST:])),
            "empty after row 20": np.isnan(x[20:]).sum(),
            "distrusted, over 15 °C off, %": 100 * np.mean(trust[off > 15] < 0.5),
            "distrusted, within 2 °C, %": 100 * np.mean(trust[off <= 2] < 0.5),
            "daily": np.sqrt([np.nanmean(day) for day in days]),
        }


if __name__ == "__main__":
    main()
