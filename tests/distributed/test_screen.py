"""`Screen` on real ranks."""

import pytest
import torch

from dwda_torch import DWDA, Screen, graphs
from dwda_torch.distributed import Peers

RANKS, WIDTH, ROUNDS = 5, 40, 30


def train(place, n, rows, schedule):
    """Agent 0 overwrites its parameters before each step."""
    generator = torch.Generator().manual_seed(0)
    optima = (2 + torch.randn(n, WIDTH, generator=generator, dtype=torch.float64))[rows]
    x = torch.zeros_like(optima[0] if len(rows) == 1 else optima)
    graph = place(graphs.random_regular(n, 4))
    opt = DWDA([x], graph, lr=0.1, schedule=schedule, weights=Screen())
    for _ in range(ROUNDS):
        x.grad = x - optima.view_as(x)
        if rows[0] == 0:
            x.view(len(rows), -1)[0] = -100
        opt.step()
    return x.view(len(rows), -1), opt.mixing_matrix().to_dense()


def work(board, rank, n, schedules):
    results = []
    for schedule in schedules:
        with Peers(graphs.random_regular(n, 4)) as peers:
            rows = torch.arange(n).view(RANKS, -1)[rank]
            results.append(train(lambda _, peers=peers: peers, n, rows, schedule))
    return results


@pytest.mark.parametrize("n", [5, 10])
def test_ranks_screen_a_forger_as_one_process_does(job, n):
    schedules = ["constant", "adagrad", "adam"]
    ranks = job.run(RANKS, work, n, schedules)
    for k, schedule in enumerate(schedules):
        x, P = train(lambda graph: graph, n, torch.arange(n), schedule)
        torch.testing.assert_close(torch.cat([rank[k][0] for rank in ranks]), x)
        torch.testing.assert_close(torch.cat([rank[k][1] for rank in ranks]), P)
        assert P[1:, 0].max() < 0.01 and x[1:].min() > -3
