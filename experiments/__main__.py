"""Run the experiments of docs/evidence/paper.md, or those that you name, into one new folder."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path

from dwda_torch.cli.common import number, tensorboard_command
from dwda_torch.cli.experiment import Script, listed, scripts

from .common.harness import options, run_folder

#: Those of docs/evidence/paper.md.
NAMES = ("regret", "jamming", "noise", "topology", "switching", "rate", "scaling", "comparison")


def found() -> dict[str, Script]:
    return scripts(Path(__file__).parent)


def main(argv: Sequence[str] | None = None) -> Path:
    parser = options(__doc__)
    parser.prog = "python -m experiments"
    known = found()
    parser.epilog = (
        f"experiments:\n{listed(known)}\n\n"
        "One that needs data or has options of its own runs alone, as\npython -m experiments.NAME"
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: those of the paper")
    parser.add_argument(
        "--intel", type=Path, metavar="FOLDER", help="also replay the Intel lab data in this folder"
    )
    parser.add_argument(
        "--jobs",
        type=number(int, 1),
        help="how many run at once (default: one for each core, up to 4; 1 if quick)",
    )
    args = parser.parse_args(argv)
    if unknown := [name for name in args.names if name not in known]:
        parser.error(f"there is no experiment {unknown[0]!r}; choose from {', '.join(known)}")
    if args.intel is not None and not args.intel.is_dir():
        parser.error(f"--intel: there is no folder {args.intel}")
    folder = run_folder(args, "experiments" if args.names else "paper")
    shared = [f"--seed={args.seed}"] + ["--quick"] * args.quick
    shared += [f"--seeds={args.seeds}"] if args.seeds else []
    # The user's data goes first, so that a mistake in it shows at once.
    runs = {} if args.intel is None else {"intel": ["--data", str(args.intel)]}
    runs.update({name: [] for name in args.names or NAMES if name not in runs})
    calls = {
        known[name].module: [*own, f"--folder={folder / name}", *shared]
        for name, own in runs.items()
    }
    started = time.perf_counter()
    jobs = args.jobs or (1 if args.quick else min(4, os.cpu_count() or 1))
    print(f"Running {', '.join(runs)}, {jobs} at a time", flush=True)
    if jobs == 1:
        for module, flags in calls.items():
            import_module(f"{__package__}.{module}").main(flags)
    else:
        with ThreadPoolExecutor(jobs) as pool:
            # A failure or Ctrl-C here cancels those that have not started.
            list(pool.map(_in_a_process, calls, calls.values()))
    print(f"\nFinished in {time.perf_counter() - started:.0f} s. To see the curves:")
    print(f"    {tensorboard_command(folder)}")
    return folder


def _in_a_process(name: str, argv: list[str]) -> None:
    command = [sys.executable, "-m", f"{__package__}.{name}", *argv]
    if status := subprocess.run(command, env={**os.environ, "OMP_NUM_THREADS": "1"}).returncode:
        raise SystemExit(f"experiments.{name} failed with status {status}; its error is above")


if __name__ == "__main__":
    main()
