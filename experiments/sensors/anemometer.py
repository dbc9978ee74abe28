"""The README's picture: `dwda estimate` finds the anemometer that dies on a real mast.

The folder holds mast_dead.csv: a time column, and the six wind speeds of brightwind's demo data
from 28 August to 17 September 2017. The picture shows the worst event that the command reports.
"""

from collections.abc import Sequence
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure

from dwda_torch import cli

from ..common.harness import options, run_folder

CREDIT = "Data: the demo data of brightwind 2.7.0 (Stephen Holleran), MIT licence"
#: How much of the log is shown on each side of the event's start.
AROUND = pd.Timedelta(days=2)
SOUND, FAULTY = "#0072b2", "#d55e00"


def main(argv: Sequence[str] | None = None) -> Path:
    parser = options(__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="FOLDER")
    args = parser.parse_args(argv)
    log, folder = args.data / "mast_dead.csv", run_folder(args, "anemometer")
    files = {name: folder / f"{name}.csv" for name in ("trust", "cleaned", "events")}
    flags = [f"--{name}-out={path}" for name, path in files.items()]
    with redirect_stdout(StringIO()):
        if cli.main(["estimate", str(log), f"--out={folder}/out.csv", f"--runs={folder}", *flags]):
            raise SystemExit(1)
    readings, trust, cleaned = (
        pd.read_csv(path, index_col=0, parse_dates=True)
        for path in (log, files["trust"], files["cleaned"])
    )
    events = pd.read_csv(files["events"], parse_dates=["start", "end"])
    if events.empty:
        raise SystemExit(f"No fault was found in {log}")
    worst = events.loc[(events["size"].abs() * (events["end"] - events["start"])).idxmax()]
    path = folder / "fault.png"
    picture(readings, trust, cleaned, worst).savefig(path)
    own = trust.loc[worst["start"] :, worst["sensor"]] < 0.5
    others = (trust.drop(columns=worst["sensor"]) < 0.5).to_numpy()
    print(f"Distrusted: {own.mean():.1%} of {worst['sensor']}'s readings from {worst['start']} on,")
    print(f"and {others.mean():.1%} of the other sensors' readings.\nWrote {path}")
    return path


def picture(
    readings: pd.DataFrame, trust: pd.DataFrame, cleaned: pd.DataFrame, event: pd.Series
) -> Figure:
    """The readings around an event, above each sensor's trust."""
    name, start = event["sensor"], event["start"]
    readings, trust, cleaned = (
        table.loc[start - AROUND : start + AROUND] for table in (readings, trust, cleaned)
    )
    figure = Figure(figsize=(10, 4.4), dpi=100, layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[4.5, 1])
    others = top.plot(readings.drop(columns=name), color="0.72", lw=0.7)
    others[0].set_label("the other five")
    distrusted = trust[name] < 0.5
    top.plot(readings[name], color=SOUND, lw=1.2, label=f"{name}, trusted")
    top.plot(readings[name].where(distrusted), color=FAULTY, lw=2.5, label="distrusted")
    top.plot(cleaned[name].where(distrusted), color="0.1", lw=0.9, label="what it should read")
    top.annotate(
        f"Reported: {name}, {event['kind']}, from {start:%Y-%m-%d %H:%M}",
        (start, readings[name][start]),
        (30, 12),
        textcoords="offset points",
        color=FAULTY,
        arrowprops={"arrowstyle": "->", "color": FAULTY, "relpos": (0, 0.5)},
    )
    top.legend(loc="upper left", ncols=4, frameon=False)
    top.set(ylabel="wind speed, m/s", ylim=(None, 1.15 * readings.max().max()))
    top.set_title("One of six anemometers on a mast dies, and its neighbours notice", loc="left")
    bottom.plot(trust.drop(columns=name), color="0.72", lw=0.7)
    bottom.plot(trust[name], color=SOUND, lw=1.2)
    bottom.plot(trust[name].where(distrusted), color=FAULTY, lw=2.5)
    bottom.set(ylabel="trust", ylim=(-0.15, 1.15), yticks=[0, 1], xlim=readings.index[[0, -1]])
    bottom.xaxis.set_major_formatter(dates.ConciseDateFormatter(bottom.xaxis.get_major_locator()))
    bottom.set_xlabel(CREDIT, loc="left", size=8, color="0.35")
    for axes in (top, bottom):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    main()
