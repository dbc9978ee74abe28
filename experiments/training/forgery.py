"""Seven of 36 agents forge their messages: Screen beside three published defences.

The graph is 8-regular, and forgers are drawn so that most neighbours of every honest agent are
honest. The other defences are told how many forgers each agent has; Screen is not. Results are
those of the honest agents' own iterates. A seed takes minutes, so the default is three.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch_geometric.utils import subgraph

from dwda_torch import DWDA, Metropolis, Screen, graphs

from ..common import splits
from ..common.harness import Experiment, options
from . import forgers
from .data import digits

AGENTS, DEGREE, FORGERS, POINTS = 36, 8, 7, 10
#: A run ends when an entry is this large.
DIVERGED = 1e9
DEFENCES: dict[str, forgers.Defence | None] = {
    "Metropolis": None,
    "Screen": None,
    "ClippedGossip": forgers.clipped_gossip,
    "IOS": forgers.ios,
    "trimmed mean": forgers.trimmed_mean,
}
FORGERIES = {
    "sign flip": forgers.sign_flip,
    "retreat": forgers.retreat,
    "Gaussian": forgers.gaussian,
    "dissensus": forgers.dissensus,
    "ALIE": forgers.alie,
    "IPM": forgers.ipm,
    "mimic": forgers.mimic,
}
#: The sizes of the steady push, in honest spreads.
PUSHES: tuple[float, ...] = (1, 2, 3)


class Quadratics:
    """Agent i has the loss |x - a_i|^2 / 2, and gradients with noise."""

    name, measure, lr = "quadratics", "RMS error", 0.05

    def __init__(self, seed: int, dimension: int = 30, aligned: bool = False) -> None:
        """With `aligned`, the optima differ mostly along one direction."""
        generator = torch.Generator().manual_seed(seed)
        self.start = torch.zeros(dimension)
        offsets = torch.randn(AGENTS, dimension, generator=generator)
        self._optima = 3 + (offsets[:, :1] + 0.3 * offsets if aligned else offsets)
        self._away = torch.randn(dimension, generator=generator)

    def gradient(self, x: Tensor, agents: Tensor) -> Tensor:
        return x - self._optima[agents] + 0.5 * torch.randn_like(x)

    def score(self, x: Tensor, agents: Tensor) -> float:
        return float((x - self._optima[agents].mean(0)).square().mean().sqrt())

    def harm(self, x: Tensor) -> Tensor:
        """A direction in which to push the model x. Here all are alike."""
        return self._away


class Digits:
    """An MLP 64-16-10 on batches of 16. Each class is dealt out by a Dirichlet(0.5) draw."""

    name, measure, lr = "digits", "test accuracy, %", 0.3

    def __init__(self, seed: int) -> None:
        images, labels = digits()
        rng = np.random.default_rng(seed)
        order = rng.permutation(len(labels))
        self._images, self._labels = images[order].flatten(1), labels[order]
        self._train, self._test = torch.arange(len(order)).tensor_split([1440])
        owned = torch.zeros(AGENTS, len(self._train), dtype=torch.bool)
        for agent, part in enumerate(splits.dirichlet(self._labels[self._train], AGENTS, 0.5, rng)):
            owned[agent, part] = True
        self._counts, self._owned = owned.sum(1), owned.int().argsort(dim=1, descending=True)
        self.start = torch.tensor(rng.uniform(-0.15, 0.15, 65 * 16 + 17 * 10)).float()

    def gradient(self, x: Tensor, agents: Tensor) -> Tensor:
        draws = (torch.rand(len(agents), 16) * self._counts[agents, None]).long()
        return self._slope(x, self._owned[agents[:, None], draws])

    def score(self, x: Tensor, agents: Tensor) -> float:
        guesses = self._logits(x, self._test.expand(len(x), -1)).argmax(2)
        return 100 * float((guesses == self._labels[self._test]).float().mean())

    def harm(self, x: Tensor) -> Tensor:
        """Up the loss on all agents' data."""
        return self._slope(x[None], torch.randint(len(self._train), (1, 256)))[0]

    def _logits(self, x: Tensor, picks: Tensor) -> Tensor:
        first, second = x[:, : 65 * 16].view(-1, 65, 16), x[:, 65 * 16 :].view(-1, 17, 10)
        hidden = torch.baddbmm(first[:, :1], self._images[picks], first[:, 1:]).relu()
        return torch.baddbmm(second[:, :1], hidden, second[:, 1:])

    @torch.enable_grad()
    def _slope(self, x: Tensor, picks: Tensor) -> Tensor:
        x = x.detach().requires_grad_()
        loss = cross_entropy(self._logits(x, picks).flatten(0, 1), self._labels[picks].flatten())
        return torch.autograd.grad(len(x) * loss, x)[0]


Problem = Quadratics | Digits


def main(argv: Sequence[str] | None = None) -> Experiment:
    args = options(__doc__, rounds=400).parse_args(argv)
    args.seeds = args.seeds or (1 if args.quick else 3)
    with Experiment("forgery", args, columns=2) as experiment:
        _compare(experiment, Digits)
        _compare(experiment, Quadratics)
        if not experiment.quick:
            _limits(experiment)
    return experiment


def _compare(experiment: Experiment, kind: type[Problem]) -> None:
    problems, title = [kind(seed) for seed in experiment.seeds], f"{kind.name}, {kind.measure}"
    forgeries = FORGERIES
    sizes: Sequence[float] = PUSHES
    if experiment.quick:
        forgeries, sizes = (forgeries, sizes[:2]) if kind is Quadratics else ({}, sizes[:1])

    def scores(method: str, forgery: Any, **setting: Any) -> np.ndarray:
        return _scores(experiment, problems, method, forgery, **setting)

    experiment.row({title: "honest agents alone", "Metropolis": scores("alone", None)})
    experiment.row({title: "no forgery", **{m: scores(m, None) for m in ("Metropolis", "Screen")}})
    for name, forgery in forgeries.items():
        experiment.row({title: name, **{m: scores(m, forgery) for m in DEFENCES}})
    pushed = {m: [scores(m, size) for size in sizes] for m in DEFENCES}
    if kind is Digits:  # The quadratics are too short to be sketched.
        pushed["Screen, seed known"] = [scores("Screen", size, blind=True) for size in sizes]
    for k, size in enumerate(sizes):
        experiment.row({title: f"push of {size:g}", **{m: row[k] for m, row in pushed.items()}})
    log = "y" if kind is Quadratics else ""
    panel = experiment.panel(kind.name, x="push, in honest spreads", y=kind.measure, log=log)
    for method, values in pushed.items():
        panel.curve(method, sizes, np.stack(values, axis=1))


def _limits(experiment: Experiment) -> None:
    cases: dict[str, tuple[dict[str, Any], Any]] = {
        "no forgery, 5 dimensions": ({"dimension": 5}, None),
        "no forgery, 1 dimension": ({"dimension": 1}, None),
        "no forgery, optima near a line": ({"aligned": True}, None),
        "Gaussian, 4 of 8 neighbours": ({}, forgers.gaussian),
        "dissensus, 4 of 8 neighbours": ({}, forgers.dissensus),
    }
    for name, (setting, forgery) in cases.items():
        problems = [Quadratics(seed, **setting) for seed in experiment.seeds]
        cells = {
            method: _scores(experiment, problems, method, forgery, crowded=True)
            for method in ("Metropolis", "Screen")
        }
        experiment.row({"limits, RMS error": name, **cells})


def _scores(
    experiment: Experiment, problems: Sequence[Problem], method: str, forgery: Any, **setting: Any
) -> np.ndarray:
    pairs = experiment.progress(list(zip(problems, experiment.seeds, strict=True)), method)
    return np.array([run(*pair, method, forgery, experiment.rounds, **setting) for pair in pairs])


def run(
    problem: Problem,
    seed: int,
    method: str,
    forgery: forgers.Forgery | float | None,
    rounds: int,
    *,
    crowded: bool = False,
    blind: bool = False,
) -> float:
    """The score over the last fifth of a run.

    A number as `forgery` is a steady push; with `blind`, where Screen's sketch does not see it.
    """
    edges, forging = layout(seed, crowded)
    forging &= forgery is not None or method == "alone"
    agents = torch.arange(AGENTS)
    if method == "alone":
        edges, agents = subgraph(~forging, edges, relabel_nodes=True)[0], agents[~forging]
    x, honest = problem.start.repeat(len(agents), 1), ~forging[agents]

    def direction() -> Tensor:
        harm = -problem.harm(x[honest].mean(0))  # The dual moves against the iterate.
        return forgers.unseen(harm) if blind else harm

    if isinstance(forgery, int | float):
        forgery = forgers.push(direction, forgery)
    graph: Any = edges
    if forgery is not None:
        graph = forgers.Forged(edges, forging, problem.start, forgery, DEFENCES[method])
    rule = Screen() if method == "Screen" else Metropolis()
    opt = DWDA([x], graph, lr=problem.lr, schedule="constant", weights=rule, average=False)
    torch.manual_seed(seed)
    scores = []
    for t in range(1, rounds + 1):
        x.grad = problem.gradient(x, agents)
        opt.step()
        if x.abs().max() > DIVERGED:
            return problem.score(x[honest], agents[honest])
        if t > 0.8 * rounds and t % max(rounds // (5 * POINTS), 1) == 0:
            scores.append(problem.score(x[honest], agents[honest]))
    return float(np.mean(scores))


def layout(seed: int, crowded: bool = False) -> tuple[Tensor, Tensor]:
    """A graph, and which agents forge. If `crowded`, they are half of somebody's neighbours."""
    edges = graphs.random_regular(AGENTS, DEGREE, seed=seed)
    generator = torch.Generator().manual_seed(seed)
    while True:
        forging = torch.randperm(AGENTS, generator=generator) < FORGERS
        most = torch.bincount(edges[1][forging[edges[0]]], minlength=AGENTS)[~forging].max()
        if most == DEGREE / 2 if crowded else most < DEGREE / 2:
            return edges, forging


if __name__ == "__main__":
    main()
