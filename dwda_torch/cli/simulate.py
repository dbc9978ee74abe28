"""`dwda simulate`."""

import argparse
from contextlib import ExitStack
from pathlib import Path

from .._text import aligned
from ..checkpoint import reading
from ..files import check_outputs
from ..monitor.checkpointer import Checkpointer, digest
from ..monitor.sensor_graph import check_rules, limit_threads, links_by_round, warn_if_cut_off
from ..reporting import Logger
from ..sensors import SensorModel
from .common import tensorboard_command
from .flags import FAMILIES
from .graph_source import graph_from_source
from .trial import Trial, log_against_truth

_POINTS = 60
_DEFAULT_RULES = ("trust", "doa", "uniform")
# The paper's whole method, as a rule and a schedule.
_PAPER = "doa", "sqrt"


def run(args: argparse.Namespace) -> None:
    if args.checkpoint:
        check_outputs([args.checkpoint], [] if args.graph in FAMILIES else [args.graph])
    graph = graph_from_source(args)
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
    checkpointer = Checkpointer("simulate", args.checkpoint, settings)
    # A checkpoint need not hold the trial that was added unasked. It then catches up.
    behind = [name for name in trials if name not in (*rules, *(checkpointer.state or ()))]
    if checkpointer.state is not None:
        with reading():
            for name in trials.keys() - behind:
                trials[name].load_state_dict(checkpointer.state[name])
    folder = checkpointer.folder(args.runs)

    with ExitStack() as stack:
        loggers = {}
        for name in (*trials, "oracle", "truth"):
            first = 1 if name in behind else checkpointer.done + 1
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

        for t in range(checkpointer.done if behind else 0):
            step(t, behind)
        checkpointer.run(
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
