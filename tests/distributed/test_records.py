"""The judge of a constant quantity gives the same results across processes as in one."""

import torch

from dwda_torch import Estimator, graphs
from dwda_torch.distributed import Peers
from tests.distributed.jobs import Job

N, GRAPH = 9, graphs.erdos_renyi(9, 0.5, directed=True, seed=3)


def replayed(graph, agents):
    z = torch.randn(60, N, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    z[:, 1] += 30
    z[::3, 2] = torch.nan
    estimator = Estimator(graph, torch.ones(len(agents), 1, 1, dtype=torch.float64))
    return list(estimator.replay(z[:, agents], graphs.LinkLoss(GRAPH, 0.2, symmetric=False)))


def on_a_rank(board, rank):
    peers = Peers(GRAPH)
    return replayed(peers, list(peers.agents))


def test_two_ranks_equal_one_process(tmp_path, compiled):
    with Job(tmp_path) as job:
        ranks = job.run(2, on_a_rank)
    expected = replayed(GRAPH, list(range(N)))
    joined = [torch.cat([ranks[0][k], ranks[1][k]], dim=1) for k in range(len(expected))]
    torch.testing.assert_close(joined, expected, rtol=0, atol=1e-10, equal_nan=True)
    assert (expected[2][-1] < 0.5).nonzero().tolist() == [[1]]
