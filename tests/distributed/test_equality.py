"""Four ranks against the same run in one process."""

import copy
import itertools
import warnings

import pytest
import torch

from dwda_torch import (
    DOA,
    DWDA,
    Ball,
    Estimator,
    Fixed,
    Metropolis,
    PushSum,
    Trust,
    Uniform,
    graphs,
)
from dwda_torch.distributed import Peers
from dwda_torch.distributed.rounds import messages, rows
from tests.distributed.jobs import Job

RANKS, ROUNDS = 4, 12
RULES = {
    "Trust": Trust(),
    "DOA": DOA(0.8),
    "Uniform": Uniform(),
    "Metropolis": Metropolis(),
    "PushSum": PushSum(),
    "silent": PushSum(silent_loss=True),
}
SCHEDULES = {"fixed": "adagrad", "lossy": "sqrt", "moving": "constant"}
# Ten agents make blocks of two and three.
CASES = [
    *itertools.product(["optimizer"], RULES, SCHEDULES, [4, 10]),
    *itertools.product(["estimator"], ["Trust", "PushSum"], ["lossy"], [4, 10]),
    *itertools.product(["constant", "field"], ["Trust"], ["lossy"], [4, 10]),
    *itertools.product(["lasso"], ["Trust", "Fixed"], ["lossy"], [4, 10]),
]


def switching(rule, kind, n):
    directed = not RULES[rule].needs_undirected
    if kind == "moving":  # Most of its links are not in the path, some between other ranks.
        return graphs.path(n), graphs.MovingNodes(n, 0.5, speed=0.1)
    graph = graphs.erdos_renyi(n, 0.4, directed=directed, seed=3)
    return graph, graphs.LinkLoss(graph, 0.3) if kind == "lossy" else lambda t: None


def optimizer(rule, kind, n, place, rows):
    graph, links = switching(rule, kind, n)
    seeded = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
    start, data = torch.randn(n, 7, **seeded)[rows], torch.randn(ROUNDS, n, 7, **seeded)[:, rows]
    data[:, rows == 1] += 30  # For Trust to find.
    plain = len(rows) == 1

    def build(values):
        params = [values[:, 0], values[:, 1:].reshape(-1, 2, 3)]
        params = [(p[0] if plain else p).clone().requires_grad_() for p in params]
        options = {"schedule": SCHEDULES[kind], "weights": RULES[rule], "constraint": Ball(9)}
        discount = 0.9 if rule == "Uniform" else 1.0
        return params, DWDA(params, place(graph), lr=0.1, discount=discount, **options)

    def whole():
        return torch.cat([param.reshape(len(rows), -1) for param in params], dim=1)

    params, opt = build(start)
    trace = []
    for t in range(ROUNDS):
        if t == 7 and kind != "fixed" and rule in ("DOA", "silent") and place is Peers:
            # These keep state for each link, which a checkpoint must carry over.
            saved, (params, opt) = copy.deepcopy(opt.state_dict()), build(whole().detach())
            opt.load_state_dict(saved)
        losses = 0.5 * (whole() - data[t]).square().sum(1)
        opt.zero_grad()
        losses.sum().backward()
        opt.step(losses=losses[0] if plain else losses, edge_index=links(t))
        with opt.averaged():
            average = whole().detach()
        matrix = opt.mixing_matrix().to_dense()
        trace.append(torch.cat([whole().detach(), average, matrix, opt.trust[:, None]], dim=1))
    return torch.stack(trace, dim=1)


def lasso(rule, kind, n, place, rows):
    """Long enough for the judge's reviews to thin out."""
    graph, links = switching("Metropolis", kind, n)
    seeded = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
    data = torch.randn(70, n, 5, **seeded) + torch.arange(5)
    data[30:, 1] *= 30
    P = torch.zeros(n, n, dtype=torch.float64)
    P[graph[1], graph[0]] = graph.sum(0).double() / (2 * n * n)
    weights = Fixed(P + torch.diag(1 - P.sum(1))) if rule == "Fixed" else Trust()
    x, trace = torch.zeros(len(rows), 5, dtype=torch.float64), []
    own = x[0] if len(rows) == 1 else x
    opt = DWDA([own], place(graph), schedule="constant", lr=0.1, l1=1, exact=True, weights=weights)
    for t, z in enumerate(data[:, rows]):
        own.grad = (x - z).view_as(own)
        opt.step(edge_index=links(t))
        trace.append(torch.cat([x, torch.stack([opt.share, opt.suspicion], dim=1)], dim=1))
    assert len(rows) < n or ((x == 0).any() and (opt.share[1] < 1) == (rule == "Trust"))
    return torch.stack(trace, dim=1)


def estimator(rule, kind, n, place, rows, memory=20, **options):
    graph, links = switching(rule, kind, n)
    seeded = {"generator": torch.Generator().manual_seed(0), "dtype": torch.float64}
    H = torch.randn(n, 3, 2, **seeded)
    z = H.sum(2) + 0.1 * torch.randn(ROUNDS, n, 3, **seeded)
    z[:, 1] += 30
    z[::3, 2] = torch.nan
    est = Estimator(place(graph), H[rows], memory=memory, weights=RULES[rule], **options)
    trace = [
        torch.cat([est.update(z[t, rows], links(t)), est.trust[:, None]], dim=1)
        for t in range(ROUNDS)
    ]
    return torch.stack(trace, dim=1)


def constant(*case):
    return estimator(*case, memory=None)


def field(*case):
    return estimator(*case, follow_changes=True)


def every_case(board, rank):
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", ".*peers.broadcast")  # The agents start apart on purpose.
    # Each run then has blocks on both sides of the limits.
    rows.LARGE, messages.BULKY = 6, 48
    return {
        (name, rule, kind, n): globals()[name](
            rule, kind, n, Peers, torch.tensor(Peers(graphs.path(n)).agents)
        )
        for name, rule, kind, n in CASES
    }


@pytest.fixture(scope="module")
def ranks(tmp_path_factory, compiled):
    with Job(tmp_path_factory.mktemp("equality")) as job:
        results = job.run(RANKS, every_case)
        assert not any(job.warnings(rank) for rank in range(RANKS))
        return results


@pytest.mark.parametrize(("name", "rule", "kind", "n"), CASES)
def test_four_ranks_equal_one_process(ranks, name, rule, kind, n):
    expected = globals()[name](rule, kind, n, lambda graph: graph, torch.arange(n))
    found = torch.cat([results[name, rule, kind, n] for results in ranks])
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("rule", RULES)
def test_a_world_of_one_equals_one_process(rule):
    found, expected = (
        optimizer(rule, "moving", 5, place, torch.arange(5)) for place in (Peers, lambda g: g)
    )
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-10)
