"""Ranks that die, freeze and come back. Failures are set off by round numbers, not by time."""

import os
import signal
import time

import pytest
import torch

from dwda_torch import DWDA, Metropolis, PushSum, graphs
from dwda_torch.distributed import Peers
from dwda_torch.distributed.transport.frames import Frame, FrameKind
from dwda_torch.distributed.transport.neighbour import Trigger

TARGETS = torch.tensor([1.0, 2.0, 3.0, 6.0, 2.0, 2.0], dtype=torch.float64)
SETUPS = {
    "default": {},
    "adagrad": {"weights": Metropolis(), "lr": 1},
    "sqrt": {"schedule": "sqrt", "weights": Metropolis(), "lr": 1.5},
    "push": {"schedule": "constant", "weights": PushSum(), "lr": 0.02},
}
FAILS, SETTLES = 20, 250


class Learner:
    """Minimises the distance to its own target, so a network finds the mean of its targets."""

    def __init__(self, graph, setup, timeout):
        self.peers = Peers(graph, timeout=timeout)
        self.x = torch.zeros((), dtype=torch.float64, requires_grad=True)
        self.opt = DWDA([self.x], self.peers, **SETUPS[setup])

    def until(self, round):
        while self.peers.rounds < round:
            self.x.grad = self.x.detach() - TARGETS[self.peers.rank]
            self.opt.step()
        return self.view()

    def view(self):
        mass = self.opt.state_dict()["dwda"]["network"]["per_agent"].get("mass", torch.ones(1))
        return {
            "x": self.x.item(),
            "hears": self.opt.mixing_matrix().indices()[1].tolist(),
            "down": self.peers.down,
            "mass": mass.item(),
            "clock": self.opt.state[self.x]["clock"],
        }


def fail_and_return(board, rank, setup, victim, how):
    learner = Learner(graphs.cycle(4), setup, 2 if how == signal.SIGSTOP else 60)
    checkpoint = board.folder / "checkpoint"
    if rank != victim:
        board.post(f"without{rank}", learner.until(FAILS + SETTLES))
        while board.get("end") is None:
            learner.until(learner.peers.rounds + 1)
        return learner.until(board.get("end"))
    if checkpoint.exists():
        x, state = torch.load(checkpoint, weights_only=True)
        learner.x.detach().copy_(x)
        learner.opt.load_state_dict(state)
    else:
        learner.until(FAILS // 2)
        torch.save((learner.x.detach(), learner.opt.state_dict()), checkpoint)
        learner.until(FAILS)
        os.kill(os.getpid(), how)
    board.post("back", learner.until(FAILS + SETTLES))
    board.post("end", learner.peers.rounds + SETTLES)
    return learner.until(board.get("end"))


def mean(views):
    return sum(view["x"] for view in views) / len(views)


def check_survivors(job, victim):
    survivors = [rank for rank in range(4) if rank != victim]
    views = [job.wait(f"without{rank}") for rank in survivors]
    for rank, view in zip(survivors, views, strict=True):
        around = {(rank + step) % 4 for step in (-1, 0, 1)}
        assert set(view["hears"]) == around - {victim}
        assert view["down"] == ([victim] if victim in around else [])
        assert [f"rank {victim} " in line for line in job.warnings(rank)] == [True] * len(
            view["down"]
        )
    assert mean(views) == pytest.approx(TARGETS[survivors].mean().item(), rel=0.05)
    return views


def check_return(job):
    views = job.results(range(4))
    assert mean(views) == pytest.approx(TARGETS[:4].mean().item(), rel=0.05)
    assert all(len(view["hears"]) == 3 and not view["down"] for view in views)
    assert {view["clock"] for view in views} == {job.get("end")}
    return views


@pytest.mark.parametrize("setup", ["adagrad", "sqrt", "push"])
def test_a_killed_rank_is_left_behind_and_rejoins_from_its_checkpoint(job, setup):
    args = fail_and_return, setup, 3, signal.SIGKILL
    job.launch(4, *args)
    views = check_survivors(job, 3)
    if setup == "push":  # Only the mass that it held has gone with it.
        assert sum(view["mass"] for view in views) == pytest.approx(3, abs=1e-10)
    job.start(3, 4, *args)
    views = check_return(job)
    if setup == "push":
        assert sum(view["mass"] for view in views) == pytest.approx(4, abs=1e-10)
    assert "rank 3 is back" in job.warnings(0)[-1]


@pytest.mark.parametrize("setup", ["sqrt", "push"])
def test_a_frozen_rank_is_left_behind_and_rejoins_when_thawed(job, setup):
    job.launch(4, fail_and_return, setup, 3, signal.SIGSTOP)
    check_survivors(job, 3)
    os.kill(job.ranks[3].pid, signal.SIGCONT)
    views = check_return(job)
    assert sum(view["mass"] for view in views) == pytest.approx(4, abs=1e-10)
    assert not job.warnings(3)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_training_outlives_the_host_of_the_store(job, how):
    job.let_rank_0_host()
    args = fail_and_return, "sqrt", 0, how
    job.launch(4, *args)
    check_survivors(job, 0)
    if how == signal.SIGKILL:
        job.start(0, 4, *args)
    else:
        os.kill(job.ranks[0].pid, signal.SIGCONT)
    check_return(job)


def freeze_at_the_end_of_a_path(board, rank):
    learner = Learner(graphs.path(6), "default", 2)
    learner.until(5)
    if rank == 0:
        os.kill(os.getpid(), signal.SIGSTOP)
    if rank == 1:  # Its neighbour's patience runs out before its own would.
        time.sleep(0.7)
    return learner.until(30)


def test_waiting_for_a_frozen_rank_costs_no_other_link(job):
    job.let_rank_0_host()  # The others must also exit while their calls to the store hang.
    job.launch(6, freeze_at_the_end_of_a_path)
    views = job.results(range(1, 6))
    assert [view["down"] for view in views] == [[0], [], [], [], []]
    assert [len(job.warnings(rank)) for rank in range(1, 6)] == [1, 0, 0, 0, 0]


def freeze_with_two_optimizers(board, rank):
    first, second = (Learner(graphs.path(3), "push", 2) for _ in range(2))
    while first.peers.rounds < board.get("end", 10**9):
        first.until(first.peers.rounds + 1)
        if rank == 0 and first.peers.rounds == 5:
            os.kill(os.getpid(), signal.SIGSTOP)
        second.until(second.peers.rounds + 1)
        if rank == 2 and first.peers.rounds == 40:
            board.post("without")
        if rank == 0 and first.peers.rounds >= 40 and board.get("end") is None:
            board.post("end", first.peers.rounds + 20)


def test_two_optimizers_survive_a_freeze_together(job):
    job.launch(3, freeze_with_two_optimizers)
    job.wait("without")
    os.kill(job.ranks[0].pid, signal.SIGCONT)
    job.results(range(3))
    assert job.warnings(0) == job.warnings(2) == []
    assert ["is back" in line for line in job.warnings(1)] == [False, False, True, True]


def return_with_nonsense(board, rank, agents, width):
    peers = Peers(graphs.path(agents), timeout=60)
    x = torch.full((len(peers.agents), width), 5.0, requires_grad=True)
    opt = DWDA([x], peers, schedule="constant")
    seen = []
    while peers.rounds < 60:
        if peers.rounds == 2:
            early = opt.state_dict()
        if peers.rounds == 30 and rank > 0:
            opt.load_state_dict(early)
            x.detach().fill_(-1000)
        opt.step()
        seen += x.mean(1).tolist()
    return seen


@pytest.mark.parametrize(("agents", "width"), [(3, 1), (9, 2**15)])
def test_ranks_that_are_behind_take_up_the_others_state(job, agents, width):
    ahead, *behind = job.run(3, return_with_nonsense, agents, width)
    assert ahead == pytest.approx([5] * len(ahead))
    for seen in behind:
        assert len(seen) < 1.1 * len(ahead)  # They jumped, and did not run the rounds again.
        assert seen[-20:] == pytest.approx([5] * 20)


def cut_connections(board, rank):
    learner = Learner(graphs.cycle(4), "push", 60)
    if rank != 0:
        while board.get("end") is None:
            learner.until(learner.peers.rounds + 1)
        return learner.until(board.get("end"))
    other = learner.opt._network.synchronizer.neighbours[1]
    for lose in (False, True, False):
        learner.until(learner.peers.rounds + 10)
        if lose:  # The next message is lost for certain, though its round has been answered.
            other.send = lambda frame: None
            learner.until(learner.peers.rounds + 1)
            del other.send
        other._connection.close()
        while learner.until(learner.peers.rounds + 1)["down"]:
            pass
    board.post("end", learner.peers.rounds + 20)
    return learner.until(board.get("end"))


def test_broken_connections_are_made_anew_and_cost_no_mass(job):
    views = job.run(4, cut_connections)
    assert sum(view["mass"] for view in views) == pytest.approx(4, abs=1e-10)
    assert all(len(view["hears"]) == 3 for view in views)
    assert sum("rank 1 is back" in line for line in job.warnings(0)) == 3


def work_apart(board, rank):
    """Both ranks are deaf to each other for a while, in which rank 0 runs far ahead."""
    peers = Peers(graphs.path(2), timeout=60)
    x = torch.tensor(10.0 * rank, requires_grad=True)
    opt = DWDA([x], peers, schedule="constant", weights=Metropolis())
    other = opt._network.synchronizer.neighbours[1 - rank]
    other.refresh, refresh = lambda: False, other.refresh
    other.on(Trigger.LOST, "is cut off")
    for _ in range(5 if rank else 100):
        opt.step()
    board.post(f"apart{rank}")
    board.wait(f"apart{1 - rank}")
    other.refresh = refresh
    other.send(Frame(FrameKind.HEARTBEAT))  # Like a frame that the cut had held up.
    while not refresh():
        time.sleep(0.01)
    while peers.rounds < 110:
        opt.step()
    return x.item()


def test_parts_that_have_both_worked_meet_in_between(job):
    first, second = job.run(2, work_apart)
    assert first == pytest.approx(second) and 1 < first < 9


def away_while_nobody_waits(board, rank, how):
    """The others move from 0 to 5 while rank 2 is away, and then only mix."""
    peers = Peers(graphs.complete(3), timeout=2, max_wait=0.001)
    x = torch.zeros(2**14, requires_grad=True)
    opt = DWDA([x], peers, schedule="constant", weights=Metropolis(), lr=0.3)
    seen, alone = [], 0
    while peers.rounds < board.get("end", 10**9):
        if rank == 2 and peers.rounds >= 5 and board.get("gone") is None:
            board.post("gone")
            os.kill(os.getpid(), how)
        settled = board.get("moved0") and board.get("moved1")
        x.grad = x.detach() - 5 if rank < 2 and board.get("gone") and not settled else None
        opt.step()
        time.sleep(0.002)
        alone += peers.down == [2]
        if alone > 30 and abs(x.mean() - 5) < 1e-3:
            board.post(f"moved{rank}")
        if settled:
            seen.append(x.mean().item())
        if rank == 2 and board.get("end") is None and x.mean() > 4:
            board.post("end", peers.rounds + 30)
    return seen if rank < 2 else [x.mean().item()]


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_under_max_wait_a_rank_that_comes_back_drags_nobody_back(job, how):
    job.launch(3, away_while_nobody_waits, how)
    job.wait("moved0"), job.wait("moved1")
    if how == signal.SIGKILL:
        job.start(2, 3, away_while_nobody_waits, how)
    else:
        os.kill(job.ranks[2].pid, signal.SIGCONT)
    for seen in job.results(range(3)):
        assert seen and seen == pytest.approx([5] * len(seen), abs=0.05)
