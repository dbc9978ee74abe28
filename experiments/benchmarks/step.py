"""The cost of one step beside the least it could be, and beside the same round in plain PyG.

Graphs are 4-regular; tensors float32; the step uses DOA, Ball and average=False.
"""

import argparse
import itertools
import math
from functools import cache

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing
from torch_geometric.utils import add_self_loops, softmax

from dwda_torch import DOA, DWDA, Ball, Trust, graphs
from dwda_torch.weights import WeightRule

from .timing import Work, race, report

LR, BETA, RADIUS = 0.25, 0.9, 0.5
#: `Trust` reviews the agents in each of its first 40 rounds, and then in one of five or six.
WARM_UP = 40


@cache
def regular(n: int) -> Tensor:
    return graphs.random_regular(n, 4)


def step(n: int, d: int, rule: WeightRule | None = None, loss: float = 0.0) -> Work:
    x = torch.zeros(n, d, requires_grad=True)
    x.grad, losses = torch.randn(n, d), torch.rand(n)
    opt = DWDA(
        [x],
        regular(n),
        lr=LR,
        schedule="sqrt",
        weights=rule or DOA(BETA),
        constraint=Ball(RADIUS),
        average=False,
    )
    if not loss:
        return lambda: opt.step(losses=losses)
    # As a user would make them: a mask over the graph's own edge_index.
    edges = regular(n)
    rounds = itertools.cycle([edges[:, torch.rand(edges.size(1)) >= loss] for _ in range(8)])
    return lambda: opt.step(losses=losses, edge_index=next(rounds))


def floor(n: int, d: int) -> Work:
    """One CSR addmm and one scaling pass, into buffers that exist."""
    edges, _ = add_self_loops(regular(n), num_nodes=n)
    weights = torch.full((edges.size(1),), 0.2)
    csr = torch.sparse_coo_tensor(edges.flip(0), weights, check_invariants=True).to_sparse_csr()
    indices = csr.crow_indices().int(), csr.col_indices().int()
    P = torch.sparse_csr_tensor(*indices, csr.values(), (n, n), check_invariants=True)
    y, g, out, x = (torch.randn(n, d) for _ in range(4))
    return lambda: torch.mul(torch.addmm(g, P, y, out=out), -LR, out=x)


class PlainRound(MessagePassing):
    """The same round with gather, softmax and scatter, and without an optimizer around it."""

    def __init__(self, n: int, d: int) -> None:
        super().__init__(aggr="add")
        self.edges, _ = add_self_loops(regular(n), num_nodes=n)
        self.log_weight = torch.zeros(self.edges.size(1))
        self.y, self.x, self.g = torch.zeros(n, d), torch.zeros(n, d), torch.randn(n, d)
        self.losses, self.rounds = torch.rand(n), itertools.count(1)

    def forward(self) -> None:
        weight = softmax(self.log_weight, self.edges[1], num_nodes=len(self.y))
        self.y = self.propagate(self.edges, y=self.y, weight=weight) + self.g
        v = -LR / math.sqrt(next(self.rounds)) * self.y
        self.x.copy_(v * (RADIUS / v.norm(dim=1, keepdim=True)).clamp(max=1))
        self.log_weight += math.log(BETA) * self.losses[self.edges[0]]

    def message(self, y_j: Tensor, weight: Tensor) -> Tensor:
        return weight.unsqueeze(1) * y_j


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes; targets do not apply")
    quick = parser.parse_args().quick
    big, seconds = (10_000, 0.05) if quick else (1_000_000, 5.0)
    torch.manual_seed(0)

    for n, d in ((big // 10, 64), (16, big)):
        t = race(seconds, step=step(n, d), floor=floor(n, d), plain=PlainRound(n, d))
        report(f"step / floor, n = {n:,}, d = {d:,}", t["step"] / t["floor"], most=1.8)
        report(f"plain PyG / step, n = {n:,}, d = {d:,}", t["plain"] / t["step"], least=5)

    t = race(seconds, step=step(100, 1), plain=PlainRound(100, 1))
    report("plain PyG / step, n = 100, d = 1", t["plain"] / t["step"], least=1.5)

    n, d = big // 10, 64
    trust = step(n, d, Trust())
    for _ in range(WARM_UP):
        trust()
    # Six steps at a time, or the median would be a step without a review.
    works = {"lossy": step(n, d, loss=0.3), "trust": lambda: [trust() for _ in range(6)]}
    t = race(seconds, step=step(n, d), **works)
    report(f"30% link loss / step, n = {n:,}, d = {d}", t["lossy"] / t["step"], most=2)
    report(f"Trust / step, n = {n:,}, d = {d}", t["trust"] / 6 / t["step"], most=2)

    t = race(seconds, step=step(big, 16), floor=floor(big, 16))
    report(f"step / floor, n = {big:,}, d = 16", t["step"] / t["floor"], most=2.2)


if __name__ == "__main__":
    main()
