"""`DWDA(bits=)` on four ranks: the results of one process, and every kind of trouble."""

import os
import random
import signal
import time

import pytest
import torch

from dwda_torch import DWDA, Metropolis, graphs
from dwda_torch.distributed import Peers
from dwda_torch.distributed.rounds import compressed
from dwda_torch.distributed.transport.frames import FrameKind
from tests.distributed.jobs import Job
from tests.distributed.test_rounds import spy_on

NEVER, WIDTH = 1000, 4096
PARTNERS = graphs.OnePartner(4)
PLAIN = {"schedule": "constant", "weights": Metropolis(), "lr": 0.05}
LOSSY = graphs.LinkLoss(graphs.OnePartner(10), 0.2, symmetric=False)
EQUAL = {
    "adam": (PARTNERS, 4, {"schedule": "adam", "lr": 0.1}),
    "one bit on a ring": (graphs.cycle(4), 4, {"schedule": "sqrt", "bits": 1}),
    "lossy blocks": (LOSSY, 10, {"momentum": 0.5}),
    "without bits": (LOSSY, 10, {"bits": None}),
}
TARGETS = torch.randn(10, WIDTH, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def edited_run(name, place):
    graph, n, options = EQUAL[name]
    graph = place(graph)
    rows = list(getattr(graph, "agents", range(n)))
    x, late = TARGETS.flip(0)[rows, :100].requires_grad_(), TARGETS[rows, :5].requires_grad_()
    opt = DWDA([x], graph, **{"bits": 2, **options})
    sent = spy_on(opt) if place is Peers else []
    for t in range(20):
        if t == 6:
            x.detach().mul_(0.5)
        if t == 10:
            opt.load_state_dict(opt.state_dict())
        if t == 14:
            opt.add_param_group({"params": [late]})
        x.grad, late.grad = x.detach() - TARGETS[rows, :100], late.detach().clone()
        opt.step()
    return torch.cat([x, late], dim=1).detach(), opt.bytes_sent, sent.count(FrameKind.EARLY)


def equality(board, rank):
    compressed.BULKY = 200  # Some runs then write their packets in the thread, and some do not.
    return {name: edited_run(name, Peers) for name in EQUAL}


class Learner:
    def __init__(self, peers, **options):
        self.peers, self.x = peers, torch.zeros(WIDTH, dtype=torch.float64, requires_grad=True)
        self.opt, self.steps = DWDA([self.x], peers, bits=2, **{**PLAIN, **options}), 0

    def until(self, round, pause=0.0):
        while self.peers.rounds < round:
            time.sleep(pause)
            self.x.grad = self.x.detach() - TARGETS[self.peers.rank]
            self.opt.step()
            self.steps += 1
        return self

    def error(self, ranks=(0, 1, 2, 3)):
        """About 0.87 for a rank that is on its own, and 0.29 if one rank's data is left out."""
        return (self.x - TARGETS[list(ranks)].mean(0)).square().mean().sqrt().item()

    def bits(self):
        return self.opt.bytes_sent * 8 / self.steps / WIDTH


def unknown_losses(board, rank):
    """A fifth of the messages vanish on the way, and their senders are not told."""
    with Peers(PARTNERS, NEVER) as peers:
        learner, chance = Learner(peers), random.Random(rank).random
        spy_on(learner.opt, lambda _, f: f._replace(body=None) if chance() < 0.2 else f)
        return learner.until(100).error(), learner.bits()


def a_slow_rank(board, rank):
    with Peers(PARTNERS, NEVER, max_wait=0.002) as peers:
        learner = Learner(peers, lr=0.03)
        while peers.rounds < 300:
            # It steps once in five of rank 0's rounds, or after 0.5 s if that rank waits for it.
            end = time.monotonic() + 0.5
            while rank == 3 and board.get("round", 0) < peers.rounds + 4 and time.monotonic() < end:
                time.sleep(0.001)
            learner.until(peers.rounds + 1, pause=0.002)
            if rank == 0:
                board.post("round", peers.rounds)
            if peers.rounds < 100:  # The first whole copies are repeated until they are answered.
                learner.opt._groups.bytes_sent = learner.steps = 0
            elif peers.rounds < 280:
                found = learner.error(), learner.bits(), learner.steps
    return found


def out_of_phase(board, rank):
    """Rank 1 skips a step, so that its messages are for the links of another round."""
    found = []
    for n in (4, 10):
        links = graphs.OnePartner(n)
        with Peers(links.possible, NEVER) as peers:
            x = torch.zeros(len(peers.agents), 640, dtype=torch.float64)
            opt, targets = DWDA([x], peers, bits=2, **PLAIN), TARGETS[:n, :640]
            for t in range(91 if rank == 1 else 90):
                x.grad = x - targets[list(peers.agents)]
                if (rank, t) != (1, 10):
                    opt.step(edge_index=links(t))
        error = (x - targets.mean(0)).square().mean().sqrt().item()
        found.append((error, opt.bytes_sent * 8 / 90 / x.numel()))
    return found


def an_old_checkpoint(board, rank):
    """Rank 2 goes back by 2 rounds, and later by 60, to nonsense."""
    with Peers(PARTNERS, NEVER) as peers:
        learner, worst = Learner(peers), 0
        early = learner.until(20).opt.state_dict()
        learner.until(22)
        if rank == 2:
            learner.opt.load_state_dict(early)
        learner.until(80)
        if rank == 2:
            learner.opt.load_state_dict(early)
            learner.x.detach().fill_(-1000)
        while peers.rounds < 120:
            worst = max(worst, learner.until(peers.rounds + 1).error() * (rank != 2))
        return learner.error(), worst, learner.bits()


def an_overflow(board, rank):
    with Peers(PARTNERS, NEVER) as peers:
        learner = Learner(peers).until(40)
        if rank == 1:
            learner.opt.state[learner.x]["dual"][0, 0] = torch.nan
        return learner.until(70).error()


CASES = [equality, unknown_losses, a_slow_rank, out_of_phase, an_old_checkpoint, an_overflow]


def every_case(board, rank):
    return {case: case(board, rank) for case in CASES}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    with Job(tmp_path_factory.mktemp("bits")) as job:
        ranks = job.run(4, every_case)
        return {case: [results[case] for results in ranks] for case in CASES}


@pytest.mark.parametrize("name", EQUAL)
def test_four_ranks_equal_one_process_in_results_and_traffic(results, name):
    found, sent, early = zip(*(rank[name] for rank in results[equality]), strict=True)
    expected, traffic, _ = edited_run(name, lambda graph: graph)
    torch.testing.assert_close(torch.cat(found), expected, rtol=0, atol=1e-10)
    assert sum(sent) == traffic > 0
    assert min(early) >= 10 or name == "without bits"


def test_messages_that_are_lost_unnoticed_cost_no_whole_copies(results):
    for error, bits in results[unknown_losses]:
        assert error < 0.2 and bits < 2.8


def test_a_slow_rank_keeps_its_weight_and_its_references(results):
    errors, bits, steps = zip(*results[a_slow_rank], strict=True)
    assert max(errors) < 0.2 and max(bits) < 3 and steps[0] > 2 * steps[3]


def test_a_rank_out_of_phase_with_the_links_is_still_heard(results):
    single, blocks = zip(*results[out_of_phase], strict=True)
    assert all(error < 0.2 and bits < 3 for error, bits in single)
    # Between blocks of agents, a packet for a link that is not up is a lost message.
    assert all(error < 0.4 for rank, (error, _) in enumerate(blocks) if rank != 1)


def test_a_rank_that_goes_back_drags_nobody_with_it(results):
    for error, worst, bits in results[an_old_checkpoint]:
        assert error < 0.15 and worst < 0.4 and bits < 3


def test_a_rank_that_overflows_falls_back_on_its_reference(results):
    assert max(results[an_overflow]) < 0.15


def die_and_return(board, rank):
    with Peers(PARTNERS, timeout=60) as peers:
        learner = Learner(peers, schedule="adam", lr=0.03, betas=(0.8, 0.99))
        if rank == 3 and not board.get("died"):
            learner.until(20)
            board.post("died")
            os.kill(os.getpid(), signal.SIGKILL)
        if rank == 3:
            board.post("end", learner.until(150).peers.rounds + 100)
        else:
            board.post(f"without{rank}", learner.until(150).error([0, 1, 2]))
        while board.get("end") is None:
            learner.until(peers.rounds + 1, pause=0.005)
        return learner.until(board.get("end")).error(), learner.bits()


def test_a_killed_rank_is_left_behind_and_rejoins_without_a_checkpoint(job):
    job.launch(4, die_and_return)
    assert max(job.wait(f"without{rank}") for rank in range(3)) < 0.3
    job.start(3, 4, die_and_return)
    for error, bits in job.results(range(4)):
        assert error < 0.3 and bits < 3


def other_bits(board, rank):
    with pytest.raises(ValueError) as caught:
        DWDA([torch.zeros(3)], Peers(graphs.path(2)), bits=[2, None][rank])
    return str(caught.value)


def test_ranks_that_differ_in_bits_are_told(job):
    assert all("bits: 2 on rank 0, None on rank 1" in text for text in job.run(2, other_bits))
