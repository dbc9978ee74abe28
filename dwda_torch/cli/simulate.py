"""`dwda simulate`."""

from __future__ import annotations

import argparse
import shlex
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from .._text import aligned, printable
from ..monitor.job import RULES
from .common import add_run_flags, number, tensorboard_command
from .graph_flags import FAMILIES, SOURCE_HELP, add_graph_source, graph_from_source

if TYPE_CHECKING:
    from .trial import Trial

HELP = "Compare weight rules on simulated sensors with faults, or write a sample log of readings."
_POINTS = 60
_DEFAULT_RULES = ("trust", "doa", "uniform")
# The paper's whole method, as a rule and a schedule.
_PAPER = "doa", "sqrt"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--graph",
        default="regular",
        metavar="NAME_OR_FILE",
        help=f"{SOURCE_HELP} (default: regular)",
    )
    add(
        "--fault",
        choices=["none", "jam", "late", "stuck", "noisy", "offset", "dead"],
        help="what a quarter of the sensors do (default: jam)",
    )
    add(
        "--link-loss",
        type=number(float, 0, 1),
        default=0.0,
        metavar="P",
        help="the probability that a link is down in a round (default: 0)",
    )
    add(
        "--rule",
        nargs="+",
        action="extend",
        choices=[*RULES, "paper"],
        help="the weight rules to compare; paper is the paper's whole method, doa with "
        "--schedule sqrt (default: trust doa uniform paper)",
    )
    add(
        "--schedule",
        choices=["sqrt", "constant", "adagrad"],
        help="run the optimizer on gradients alone; sqrt is the paper's (default: the Estimator)",
    )
    add("--rounds", type=number(int, 1), default=2000, help="(default: 2000)")
    add(
        "--readings-out",
        metavar="FILE",
        help="compare nothing, but write a log for `dwda estimate`: --rounds rows of --size "
        "thermometers (default: 12), with a few faults unless --fault none",
    )
    add_run_flags(parser)
    add_graph_source(parser)


def run(args: argparse.Namespace) -> None:
    if args.readings_out is None:
        _compare(args)
    else:
        _write_sample(args)


def _compare(args: argparse.Namespace) -> None:
    from ..files import check_outputs

    if args.checkpoint:
        check_outputs([args.checkpoint], [] if args.graph in FAMILIES else [args.graph])
    graph = graph_from_source(args.graph, args)

    from ..checkpoint import reading
    from ..monitor.network import check_rules, limit_threads, links_by_round, warn_if_cut_off
    from ..monitor.progress import Progress, digest
    from ..reporting import Logger
    from ..sensors import SensorModel
    from .trial import Trial, log_against_truth

    check_rules(graph, args.rule or [])
    warn_if_cut_off(graph)
    limit_threads(graph.edges.shape[1])
    n, fault = len(graph.names), args.fault or "jam"
    model = SensorModel(n, fault=fault, onset=args.rounds // 2, seed=args.seed)
    links = links_by_round(graph, args.link_loss, args.seed)
    rules = list(dict.fromkeys(args.rule or _DEFAULT_RULES))
    methods = {rule: _PAPER if rule == "paper" else (rule, args.schedule) for rule in rules}
    if not args.rule and _PAPER not in methods.values():
        methods["paper"] = _PAPER
    trials = {name: Trial(model, graph.edges, *method) for name, method in methods.items()}
    settings = {key: getattr(args, key) for key in ("link_loss", "schedule", "rounds", "seed")}
    settings.update(fault=fault, size=n, rules=rules, graph=digest(graph.edges, graph.delivery))
    progress = Progress("simulate", args.checkpoint, settings)
    # A checkpoint need not hold the trial that was added unasked. It then catches up.
    behind = [name for name in trials if name not in (*rules, *(progress.state or ()))]
    if progress.state is not None:
        with reading():
            for name in trials.keys() - behind:
                trials[name].load_state_dict(progress.state[name])
    folder = progress.folder(args.runs)

    with ExitStack() as stack:
        loggers = {}
        for name in (*trials, "oracle", "truth"):
            first = 1 if name in behind else progress.done + 1
            logger = Logger(folder / name, resume_at=first, names=graph.names)
            loggers[name] = stack.enter_context(logger)
        for name, (rule, schedule) in methods.items():
            own = {"graph": Path(args.graph).name, "rule": rule, "schedule": schedule}
            loggers[name].settings({**settings, **own})

        def step(t: int, names: list[str]) -> None:
            z, up = model.read(t), links(t)
            for name in names:
                trials[name].step(z, up)
            if t == 0 or (args.rounds - 1 - t) % -(-args.rounds // _POINTS) == 0:
                for name in names:
                    trials[name].log(loggers[name], t + 1)
                trials[names[0]].log_oracle(loggers["oracle"], t + 1)
                log_against_truth(loggers["truth"], t + 1, model.theta, None)

        for t in range(progress.done if behind else 0):
            step(t, behind)
        progress.run(
            args.rounds,
            lambda t: step(t, list(trials)),
            lambda: {name: trial.state_dict() for name, trial in trials.items()},
        )

    print(
        f"{n} sensors, {int(model.faulty.sum())} faulty ({fault}), {args.rounds} rounds, "
        f"true value {float(model.theta):g}\n"
    )
    print(_results(trials, [name for name in methods if methods[name] == _PAPER]))
    print(f"See the curves: {tensorboard_command(folder)}")


def _results(trials: dict[str, Trial], papers: list[str]) -> str:
    header = ["rule", "estimate", "error", "regret", "faulty distrusted", "healthy distrusted"]
    rows = [[name, *trial.summary()] for name, trial in trials.items()]
    oracle = ["oracle", *next(iter(trials.values())).oracle(), "", "", ""]
    lines = [aligned([header, *rows, oracle]), ""]
    lines += [
        f"'{name}' is the paper's own method: DOA's weights on gradients, with steps k / sqrt(t)."
        for name in papers
    ]
    lines.append("Figures are over the healthy sensors. The oracle pools their readings centrally.")
    return "\n".join(lines)


def _write_sample(args: argparse.Namespace) -> None:
    from ..files import check_outputs, check_table, write_table
    from .sample_log import ROOMS, sample_log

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
