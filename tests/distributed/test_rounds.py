"""Early rows, follow-ups, exact convergence, overflow and slow ranks, in one job of four."""

import copy
import logging
import time
import warnings

import pytest
import torch

from dwda_torch import DOA, DWDA, Metropolis, PushSum, Trust, Uniform, graphs
from dwda_torch.distributed import Peers
from dwda_torch.distributed.transport.frames import FrameKind
from dwda_torch.network import Block, connect
from tests.distributed.jobs import Job

RING, NEVER, WIDE = graphs.cycle(4), 1000, 2**13 + 1
TARGETS = torch.tensor([1.0, 2.0, 3.0, 10.0], dtype=torch.float64)
PLAIN = {"schedule": "constant", "weights": Metropolis()}
SEEDED = {
    "fixed": (lambda: RING, {}),
    "lossy": (lambda: graphs.LinkLoss(RING, 0.3), {"schedule": "sqrt"}),
    "moving": (lambda: graphs.MovingNodes(6, 0.6, speed=0.1), {"schedule": "adam"}),
    "callable": (lambda: ([RING, graphs.path(4)] * 8).__getitem__, PLAIN),
    "exact": (lambda: graphs.Periodic(graphs.cycle(8), 2), {**PLAIN, "exact": True}),
    "push": (lambda: graphs.cycle(4, directed=True), {**PLAIN, "weights": PushSum()}),
}


def spy_on(opt, change=lambda other, frame: frame):
    """Record the frames that this rank sends, and pass them through `change`."""
    sent = []
    for other in opt._network.synchronizer.neighbours.values():

        def send(frame, other=other, send=other.send):
            sent.append(frame.kind)
            send(change(other, frame))

        other.send = send
    return sent


def edited_run(name, place):
    """Sixteen rounds of wide rows, with every kind of change between a step and the next."""
    graph, options = SEEDED[name]
    graph = place(graph())
    rows = list(getattr(graph, "agents", range({"moving": 6, "exact": 8}.get(name, 4))))
    data = torch.randn(3, 8, WIDE, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x, late, targets = (part[rows].clone() for part in data)
    opt = DWDA([x.requires_grad_()], graph, lr=0.1, **options)
    sent = spy_on(opt) if place is Peers else []
    for t in range(16):
        if t == 6:
            x.detach().mul_(0.5)
        if t == 8:
            opt.state[x]["dual"].add_(1)
        if t == 10:
            opt.load_state_dict(copy.deepcopy(opt.state_dict()))
        if t == 12:
            opt.add_param_group({"params": [late.requires_grad_()]})
        x.grad, late.grad = x.detach() - targets, late.detach().clone()
        opt.step(edge_index=graphs.cycle(4) if t == 14 and name == "callable" else None)
    return torch.cat([x, late], dim=1).detach()[:, ::1000], sent.count(FrameKind.EARLY)


def early_rows(board, rank):
    return {name: edited_run(name, Peers) for name in SEEDED}


def traffic(board, rank):
    """The rows sent in 40 rounds, where the links come in a cycle and where they come by chance."""
    found = []
    for links in (graphs.Periodic(RING, 2), graphs.LinkLoss(RING, 0.5)):
        with Peers(RING, NEVER) as peers:
            opt = DWDA([torch.zeros(2**15, requires_grad=True)], peers, **PLAIN)
            sent = spy_on(opt)
            for t in range(40):
                opt.step(edge_index=links(t))
        needed = sum(int((links(t)[0] == rank).sum()) for t in range(40))
        found.append((peers.bytes_sent / 2**17 / needed, sent.count(FrameKind.EARLY) / needed))
    return found


def followed_up(rule, place):
    graph = graphs.erdos_renyi(10, 0.4, seed=3)
    network = connect(place(graph), 10, rule, torch.device("cpu"), torch.float64)
    network.agree({})
    own = torch.arange(network.first, network.first + network.n, dtype=torch.float64)[:, None]
    links, sums = graphs.LinkLoss(graph, 0.3), []
    for t in range(4):
        round = network.plan(links(t), {}, None)
        network.exchange(round, network.announce(round), {Block("rows"): own})
        table = network.follow_up(round, torch.cat([own**2, own + t], dim=1))
        sums.append(round.mix(network.weights, table))
    assert network.rounds == 4
    return torch.cat(sums, dim=1)


def follow_ups(board, rank):
    return [followed_up(rule, Peers) for rule in (Metropolis(), PushSum())]


def exact_through_faults(board, rank):
    def lose_some(other, frame):
        lost = rank == 0 and other.rank == 1 and frame.round in (20, 21, 40)
        return frame._replace(body=None) if lost else frame

    with Peers(RING, NEVER) as peers:
        x = torch.zeros((), dtype=torch.float64, requires_grad=True)
        opt, seen = DWDA([x], peers, lr=0.2, exact=True, **PLAIN), []
        spy_on(opt, lose_some)
        while peers.rounds < (200 if rank == 3 else 360):
            if peers.rounds == 5:
                early = opt.state_dict()
            if peers.rounds == 60 and rank == 2 and early:
                early = opt.load_state_dict(early)
            x.grad = x.detach() - TARGETS[rank]
            opt.step()
            seen += [x.item()] if peers.rounds in (200, 360) else []
    return seen


def overflow(board, rank):
    warnings.simplefilter("ignore")  # Of rank 2's gradient.
    found, lines = [], []
    logger = logging.getLogger("dwda_torch.distributed")
    logger.addFilter(keep := lambda record: lines.append(record.getMessage()))
    rules = Trust(), DOA(), Uniform(), Metropolis(), PushSum(), PushSum(silent_loss=True)
    for rule, agents in zip(rules * 2, [4] * 6 + [8] * 6, strict=True):
        with Peers(graphs.cycle(agents), NEVER) as peers:
            x = torch.ones(len(peers.agents), 3, requires_grad=True)
            opt, most = DWDA([x], peers, lr=0.1, weights=rule), 0
            for t in range(8):
                if rank == 2 and t == 2:
                    x.detach()[0] = 1e30
                if rank == 2 and t == 5:
                    opt.state[x]["dual"][0] = torch.nan
                x.grad = x.detach().clone()
                opt.step(losses=torch.ones(len(x)))
                most = max(most, x.abs().nan_to_num(torch.inf).max().item())
        found.append((most, lines.copy()))
        lines.clear()
    logger.removeFilter(keep)
    return found


def slow_rank(board, rank):
    """Rank 3 takes a step for every five of rank 0, or after 0.1 s if that rank waits for it."""
    found = []
    for case, options in enumerate([PLAIN, {**PLAIN, "exact": True}]):
        with Peers(RING, NEVER, max_wait=0.002) as peers:
            x = torch.zeros(WIDE, dtype=torch.float64, requires_grad=True)
            opt, steps = DWDA([x], peers, lr=0.05, **options), 0
            while peers.rounds < 400:
                end = time.monotonic() + 0.1
                while rank == 3 and board.get(f"round{case}", 0) < peers.rounds + 5:
                    if time.monotonic() > end:
                        break
                    time.sleep(0.001)
                time.sleep(0.002)
                x.grad = x.detach() - TARGETS[rank]
                opt.step()
                steps += 1
                if rank == 0:
                    board.post(f"round{case}", peers.rounds)
                if peers.rounds < 380:
                    value = x.mean().item()
        found.append((value, steps, peers.down))
    return found


CASES = [early_rows, traffic, follow_ups, exact_through_faults, overflow, slow_rank]


def every_case(board, rank):
    return {case: case(board, rank) for case in CASES}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    with Job(tmp_path_factory.mktemp("rounds")) as job:
        ranks = job.run(4, every_case)
        assert [job.warnings(rank) for rank in range(4)] == [[]] * 4
        return {case: [results[case] for results in ranks] for case in CASES}


@pytest.mark.parametrize("name", SEEDED)
def test_rows_that_leave_early_change_no_result(results, name):
    found, early = zip(*(rank[name] for rank in results[early_rows]), strict=True)
    expected = edited_run(name, lambda graph: graph)[0]
    torch.testing.assert_close(torch.cat(found), expected, rtol=0, atol=1e-10)
    assert sum(early) >= 8


def test_rows_leave_early_where_the_links_can_be_foreseen_and_only_once(results):
    cyclic, by_chance = torch.tensor(results[traffic]).mean(0)
    assert 1 < cyclic[0] < 1.05 and cyclic[1] > 0.85
    assert 1 < by_chance[0] < 1.05


def test_a_follow_up_equals_that_of_one_process(results):
    for index, rule in enumerate((Metropolis(), PushSum())):
        found = torch.cat([rank[index] for rank in results[follow_ups]])
        torch.testing.assert_close(found, followed_up(rule, lambda graph: graph))


def test_exact_convergence_survives_one_way_losses_a_reload_and_a_rank_that_leaves(results):
    *stayed, left = results[exact_through_faults]
    assert left == pytest.approx([4], abs=1e-6)
    assert stayed == [pytest.approx([4, 2], abs=1e-6)] * 3


def test_an_overflowing_row_is_dropped_and_its_sender_named(results):
    for rank, cases in enumerate(results[overflow]):
        for index, (most, lines) in enumerate(cases):
            assert most < 2
            agent, hears = (2, (1, 3)) if index < 6 else (4, (1,))
            expected = [f"rank 2 sent rows of agents {agent} "] if rank in hears else []
            expected += [f"its agents {agent} are"] if rank == 2 else []
            assert len(lines) == len(expected)
            assert all(part in line for part, line in zip(expected, lines, strict=True))


@pytest.mark.parametrize("exact", [0, 1])
def test_a_slow_rank_holds_nobody_up_and_keeps_its_weight(results, exact):
    values, steps, down = zip(*(rank[exact] for rank in results[slow_rank]), strict=True)
    assert steps[0] > 2 * steps[3] and down == ([],) * 4
    assert sum(values) / 4 == pytest.approx(4, rel=0.1)  # Without its data it would be 2.


def test_an_overflowing_agent_that_hears_no_other_rank_spares_those_of_its_own(caplog):
    x = torch.tensor([1.0, 1e30, 3.0], requires_grad=True)
    DWDA([x], Peers(graphs.path(3)), **PLAIN).step()
    assert x.tolist() == pytest.approx([4 / 3, 2, 8 / 3]) and "its agents 1 are" in caplog.text


def test_push_sum_refuses_max_wait():
    with pytest.raises(ValueError, match="mass twice"):
        DWDA([torch.zeros(4, requires_grad=True)], Peers(RING, max_wait=1), weights=PushSum())
