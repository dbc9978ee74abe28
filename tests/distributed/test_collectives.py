"""`Peers.broadcast` and `Peers.average` on real ranks, against means taken in the test."""

import os
import signal
import time
import warnings

import pytest
import torch
from torch import nn

from dwda_torch import DWDA, Agents, Metropolis, Screen, graphs
from dwda_torch.distributed import Peers
from dwda_torch.distributed.collectives.call import Call


def network(seed):
    torch.manual_seed(seed)
    frozen = nn.Linear(3, 4).requires_grad_(False)
    model = nn.Sequential(frozen, nn.BatchNorm1d(4), nn.Linear(4, 2))
    for _ in range(seed + 1):
        model(torch.randn(8, 3))
    model.register_buffer("mask", torch.tensor([-torch.inf, seed]))
    model.register_buffer("half_precision", torch.full((1,), seed, dtype=torch.bfloat16))
    model.register_buffer("expanded", torch.tensor(float(seed)).expand(3))
    model.register_buffer("transposed", torch.randn(2, 3).T)
    model.register_buffer("empty", torch.zeros(0))
    return model


def lists(model):
    return {name: value.tolist() for name, value in model.state_dict().items()}


def assert_mean(got, weights):
    states = {seed: network(seed).state_dict() for seed in weights}
    for name, first in states[min(weights)].items():
        if first.is_floating_point():
            total = sum(weight * states[seed][name].double() for seed, weight in weights.items())
            first = (total / sum(weights.values())).to(first.dtype)
        torch.testing.assert_close(torch.tensor(got[name], dtype=first.dtype), first, msg=name)


def caught(work, *args):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        work(*args)
    return [str(each.message) for each in seen]


def in_turn(t):
    """A schedule that does not list its links, and has one in a round."""
    pair = [[4, 3], [2, 3], [0, 4], [1, 2]][t % 4]
    return torch.tensor([pair, pair[::-1]])


GRAPHS = {
    "path": torch.tensor([[3, 0, 0, 4, 4, 1, 1, 2], [0, 3, 4, 0, 1, 4, 2, 1]]),
    "one way": torch.tensor([[0, 1, 2, 3, 4], [1, 2, 3, 4, 0]]),
    "one partner": graphs.OnePartner(5),
    "function": in_turn,
}


def both(board, rank):
    found = {}
    for name, graph in GRAPHS.items():
        first, mean = network(rank), network(rank)
        with Peers(graph) as peers:
            assert not caught(peers.broadcast, first)
            assert not caught(peers.average, mean, rank + 1)
            found[name] = lists(first), lists(mean), set(peers._synchronizers[0].neighbours)
    return found


def test_all_ranks_of_any_connected_graph_get_the_same_values(job):
    results = job.run(5, both)
    for name in GRAPHS:
        assert all(result[name][:2] == results[0][name][:2] for result in results)
        assert results[0][name][0] == lists(network(0))
        assert_mean(results[0][name][1], {rank: rank + 1 for rank in range(5)})
    assert [result["path"][2] for result in results] == [{3, 4}, {2, 4}, {1}, {0}, {0, 1}]


def step(opt, x, target):
    x.grad = x.detach() - target
    opt.step()


def fail_at(board, rank, victim, when, how):
    """On four ranks, step 7 sends sums up, step 8 the result down, and step 12 is the last."""
    advance = Call.advance

    def advance_or_fail(call):
        advance(call)
        if call._step == when:
            time.sleep(0.1)  # Its letters so far do leave.
            os.kill(os.getpid(), how)

    model = network(rank)
    with Peers(graphs.cycle(4), timeout=2 if how == signal.SIGSTOP else 60) as peers:
        DWDA(model.parameters(), peers)
        board.post(f"built{rank}")
        if rank == victim:
            for other in range(4):
                board.wait(f"built{other}")
            Call.advance = advance_or_fail
        said = caught(peers.average, model)
        board.post(f"first{rank}", (lists(model), said))
        if how == signal.SIGSTOP:
            Call.advance = advance
            board.wait(f"first{victim}")
            time.sleep(0.5)
            return caught(peers.average, model), lists(model)


@pytest.mark.parametrize("victim, when", [(0, 1), (0, 3), (0, 8), (1, 6), (1, 7), (1, 8), (1, 10)])
def test_the_survivors_agree_whenever_a_rank_dies(job, victim, when):
    job.let_rank_0_host()  # So the store dies with it.
    job.launch(4, fail_at, victim, when, signal.SIGKILL)
    alive = [rank for rank in range(4) if rank != victim]
    results = [job.wait(f"first{rank}") for rank in alive]
    assert all(values == results[0][0] for values, _ in results)
    counted = range(4) if when > 8 else alive
    assert_mean(results[0][0], dict.fromkeys(counted, 1))
    for _, said in results:
        assert [f"without rank {victim}" in text for text in said] == [True] * (when <= 8)


def test_a_rank_that_froze_in_one_call_takes_part_in_the_next(job):
    job.launch(4, fail_at, 1, 7, signal.SIGSTOP)
    for rank in (0, 2, 3):
        assert_mean(job.wait(f"first{rank}")[0], {0: 1, 2: 1, 3: 1})
    os.kill(job.ranks[1].pid, signal.SIGCONT)
    assert "went on without" in job.wait("first1")[1][0]
    results = job.results(range(4))
    assert all(result == ([], results[0][1]) for result in results)


def uneven(board, rank, options):
    x, ends = torch.zeros(20_000, requires_grad=True), []
    with Peers(graphs.path(3), timeout=2) as peers:
        peers.broadcast(x)
        opt = DWDA([x], peers, schedule="constant", lr=0.05, **options)
        for extra in (3, 25, 0):
            for _ in range(60):
                step(opt, x, 3 * rank)
            for _ in range(extra * (rank == 2)):
                step(opt, x, 3 * rank)
                time.sleep(0.1)  # In all, longer than the timeout.
            before = x[0].item()
            assert not caught(peers.average, x)
            ends.append((before, x[0].item()))
        return ends, peers.down


@pytest.mark.parametrize("options", [{}, {"bits": 2}], ids=str)
def test_average_waits_for_a_rank_that_still_trains_and_training_goes_on(job, options):
    results = job.run(3, uneven, {"weights": Metropolis(), **options})
    for epoch in zip(*(ends for ends, _ in results), strict=True):
        before, after = zip(*epoch, strict=True)
        assert after == (pytest.approx(sum(before) / 3),) * 3
    assert [ends[-1][0] for ends, _ in results] == pytest.approx([3] * 3, abs=0.6)
    assert [down for _, down in results] == [[]] * 3


def restarted(board, rank):
    again = rank == 1 and board.get("died")
    x = torch.full((1,), 100.0 if again else float(rank), requires_grad=True)
    with Peers(graphs.cycle(3)) as peers:
        peers.broadcast(x)
        start = x.item()
        opt = DWDA([x], peers, schedule="constant", lr=0.1, weights=Metropolis())
        if not again:
            peers.average(x)
        while peers.rounds < board.get("end", 10**9):
            step(opt, x, rank)
            if rank == 1 and peers.rounds > 20 and not board.get("end"):
                board.post(*(("end", peers.rounds + 100) if again else ("died",)))
                if not again:
                    os.kill(os.getpid(), signal.SIGKILL)
        return start, caught(peers.average, x), x.item()


def test_a_restarted_rank_passes_the_broadcast_and_joins_the_last_average(job):
    job.launch(3, restarted)
    job.wait("died")
    job.ranks[1].join()
    job.start(1, 3, restarted)
    starts, said, ends = zip(*job.results(range(3)), strict=True)
    assert starts == (0, 100, 0) and said == ([], [], [])
    assert len(set(ends)) == 1 and ends[0] == pytest.approx(1, abs=0.01)
    assert "joins a running job" in job.warnings(1)[0]


def odd_calls(board, rank):
    with Peers(graphs.path(3)) as peers:
        base = torch.arange(1e6)
        small = torch.tensor([float(rank)], requires_grad=True)
        opt = DWDA([small], peers, weights=Screen())
        with pytest.raises(ValueError, match=r"rank 1 called average on 3 .* rank 2 .* on 4 "):
            peers.average(torch.zeros(3 + (rank == 2)))
        with pytest.raises(ValueError, match=r"rank 0 called broadcast"):
            (peers.average if rank else peers.broadcast)(small)
        with pytest.raises(ValueError, match="weight above zero"):
            peers.average(small, weight=0)
        assert small.item() == rank
        peers.average([base, small], weight=rank)
        assert small.item() == pytest.approx(5 / 3)
        assert peers.bytes_sent < 100_000 and torch.equal(base, torch.arange(1e6))
        step(opt, small, 0)
        peers.average(base.add_(rank))  # Far more than Screen lets a round's message have.
        assert base[0] == pytest.approx(1)
        small.detach().fill_([torch.nan, 1, 2][rank])
        said = caught(peers.average, small)
        assert small.item() == 1.5 and len(said) == (rank == 0)
        statistics = torch.tensor([[1, torch.nan, 4][rank], -torch.inf])
        said = caught(peers.average, statistics)
        assert statistics.tolist() == [2.5, -torch.inf] and len(said) == (rank == 1)


def test_mismatches_raise_on_all_ranks_and_equal_tensors_do_not_travel(job):
    job.run(3, odd_calls)


def blocks(board, rank):
    with Peers(graphs.cycle(5)) as peers:
        first, mean = (Agents(nn.Linear(1, 1), len(peers.agents)) for _ in range(2))
        for model in (first, mean):
            model.stack.bias.detach().copy_(torch.tensor(peers.agents).unsqueeze(1) + 1)
        peers.broadcast(first)
        peers.average(mean)
        found = first.stack.bias.flatten().tolist(), mean.stack.bias.flatten().tolist()

        whole = nn.ModuleDict({"agents": mean, "plain": nn.Linear(1, 1)})
        mean.stack.bias.detach().copy_(torch.tensor(peers.agents).unsqueeze(1))
        mean.stack.weight.detach()[0] = torch.nan if rank else 0
        whole.plain.bias.detach().fill_(rank)
        said = caught(peers.average, whole)
        assert ["in row 0 were not finite" in text for text in said] == [True] * rank
        assert mean.stack.bias.flatten().tolist() == pytest.approx([(0 + 1 + 3 + 4) / 4] * mean.n)
        assert whole.plain.bias.item() == 0.5 and mean.stack.weight.isfinite().all()
    with Peers(graphs.cycle(4)) as peers:
        agents = Agents(nn.Linear(1, 1), 2)
        assert not caught(peers.average, agents.consensus())
        assert "rows stay apart" in caught(peers.average, agents.parameters())[0]
    return found


def test_every_row_of_agents_counts_as_one(job):
    for n, (first, mean) in zip((2, 3), job.run(2, blocks), strict=True):
        assert first == [1] * n and mean == pytest.approx([3] * n)


def test_a_world_of_one_keeps_its_values_and_bad_input_is_refused():
    model = network(1)
    with Peers(graphs.cycle(1)) as peers:
        peers.broadcast(model)
        peers.average(model, weight=torch.tensor(7))
        assert lists(model) == lists(network(1))
        for weight in (-1, float("nan"), float("inf")):
            with pytest.raises(ValueError, match="finite and not negative"):
                peers.average(model, weight)
        with pytest.raises(TypeError, match="one number"):
            peers.average(model, "1")
        with pytest.raises(TypeError, match="a module, a tensor or tensors"):
            peers.broadcast(model.state_dict())
        with pytest.raises(TypeError, match="dense"):
            peers.broadcast(torch.eye(2).to_sparse())
        with pytest.raises(ValueError, match="run the model once"):
            peers.broadcast(nn.LazyLinear(2))
    with pytest.raises(RuntimeError, match="closed"):
        peers.average(model)
