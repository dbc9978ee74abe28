"""Starting and stopping: no fault may leave a rank training alone in silence."""

import os
import signal
import time

import pytest
import torch

from dwda_torch import DWDA, Metropolis, graphs
from dwda_torch.distributed import Peers
from dwda_torch.distributed.transport import connection, handshake, rendezvous


def averaging(peers, start=None, width=1, lr=0.1):
    x = torch.full((width,), float(peers.rank if start is None else start), requires_grad=True)
    return x, DWDA([x], peers, lr=lr, schedule="constant", weights=Metropolis())


def average(board, rank, ranks=2, rounds=40, **options):
    with Peers(graphs.path(ranks), **options) as peers:
        x, opt = averaging(peers)
        while peers.rounds < rounds:
            opt.step()
    return x.item()


def error_of(action, kind):
    with pytest.raises(kind) as caught:
        action()
    return str(caught.value)


def local_faults(board, rank):
    found = {}
    os.environ["GLOO_SOCKET_IFNAME"] = "nowhere0"
    found["interface"] = error_of(lambda: average(board, rank), OSError)
    os.environ.update(GLOO_SOCKET_IFNAME="lo", TORCH_GLOO_LAZY_INIT="1")
    found["lazy"] = average(board, rank)
    del os.environ["TORCH_GLOO_LAZY_INIT"]

    def fail(*_):
        raise RuntimeError("No route" if len(_) > 1 else "Out of memory")

    peers = Peers(graphs.path(2), 60)
    _, opt = averaging(peers, width=2**15)
    allocate = connection.allocate
    connection.allocate = lambda size: fail(size) if size > 1 and rank else allocate(size)
    board.post(f"ready{rank}"), board.wait(f"ready{1 - rank}")
    found["memory"] = error_of(opt.step, RuntimeError) if rank else opt.step()
    peers.close()

    handshake.Handshake._connect, rendezvous.CONNECT = fail, 0.5
    found["unreachable"] = error_of(lambda: average(board, rank, timeout=0.5), ConnectionError)
    with Peers([[], []], timeout=2) as peers:
        _, opt = averaging(peers)
        found["later"] = error_of(lambda: opt.step(edge_index=graphs.path(2)), ConnectionError)
    return found


def test_a_local_fault_is_raised_with_its_cause(job):
    results = job.run(2, local_faults)
    for rank, found in enumerate(results):
        assert "cannot listen on GLOO_SOCKET_IFNAME=nowhere0" in found["interface"]
        assert found["lazy"] == pytest.approx(0.5)
        for case in ("unreachable", "later"):
            assert f"any of its neighbours (rank {1 - rank}: No route)" in found[case]
    assert results[1]["memory"] == "Out of memory"


def attempt(board, rank, number):
    if number == 1 and rank == 2:  # It comes long after the others' patience with a connection.
        board.wait("second attempt0"), board.wait("second attempt1")
        time.sleep(1.5)
        board.post("came")
    rendezvous.CONNECT = 0.1 if number else rendezvous.CONNECT
    if number:
        board.post(f"second attempt{rank}")
    peers = Peers(graphs.path(3), timeout=0.5)
    averaging(peers, lr=0.1 + number)  # The old attempt's settings must not count either.
    board.post(f"built{number}{rank}", board.get("came"))
    time.sleep(1000)


def test_the_keys_of_an_earlier_attempt_let_nobody_skip_the_barrier(job):
    """As under torchrun --max-restarts: all ranks are killed, and the store stays."""
    for number in range(2):
        job.launch(3, attempt, number)
        came = [job.wait(f"built{number}{rank}") for rank in range(3)]
        for process in job.ranks.values():
            process.kill()
            process.join()
    assert came == [True] * 3


def join_late(board, rank):
    with Peers(graphs.cycle(3), 60, start_wait=0.2) as peers:
        x, opt = averaging(peers, start=1000 if rank == 2 else None)
        while peers.rounds < board.get("end", 10**9):
            opt.step()
            if peers.rounds == 30:
                board.post(f"without{rank}", (x.item(), peers.down))
            if rank == 2 and board.get("end") is None:
                board.post("end", peers.rounds + 30)
        return x.item(), opt.mixing_matrix().indices()[1].tolist()


def join_with_another_lr(board, rank):
    return error_of(lambda: averaging(Peers(graphs.cycle(3), start_wait=0), lr=1), ValueError)


def test_ranks_start_without_one_that_joins_later(job):
    for rank in range(2):
        job.start(rank, 3, join_late)
    for rank in range(2):
        assert job.wait(f"without{rank}") == (pytest.approx(0.5), [2])
    job.start(2, 3, join_with_another_lr)
    assert "disagree about the lr" in job.results([2])[0]
    (job.folder / "result2").unlink()
    job.start(2, 3, join_late)
    assert job.results(range(3)) == [(pytest.approx(0.5), [0, 1, 2])] * 3
    assert "rank 2 has not started" in job.warnings(0)[0] and "is back" in job.warnings(0)[1]


def endings(board, rank):
    down = []
    for error in (KeyError(), SystemExit(3), SystemExit(0)):
        try:
            with Peers(graphs.path(2), 60) as peers:
                _, opt = averaging(peers)
                for t in range(5):
                    opt.step()
                    if rank == 1 and t == 2:
                        raise error
        except (KeyError, SystemExit):
            pass
        down.append(peers.down)
    return down


def test_an_exception_is_announced_as_a_failure(job):
    assert job.run(2, endings)[0] == [[1], [1], []]
    assert job.warnings(0) == ["Rank 0: rank 1 has stopped with an error; going on without it"] * 2


def interrupted(board, rank):
    # Waiting for either of these would outlast the test's patience.
    inside, outside = (Peers(graphs.path(2), timeout=1000) for _ in range(2))
    first, second = averaging(inside)[1], averaging(outside)[1]
    if rank == 1:
        board.wait("built")
        board.post("freezing")
        os.kill(os.getpid(), signal.SIGSTOP)
    board.post("built")
    board.wait("freezing")
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), inside:
        signal.setitimer(signal.ITIMER_REAL, 0.5)
        first.step()
    with pytest.raises(KeyboardInterrupt):
        signal.setitimer(signal.ITIMER_REAL, 0.5)
        second.step()
    return True


def test_ctrl_c_does_not_wait_for_a_frozen_neighbour(job):
    job.launch(2, interrupted)
    assert job.results([0]) == [True]


@pytest.mark.parametrize("name", ["max_wait", "start_wait"])
@pytest.mark.parametrize("value", [-1, float("nan"), float("inf"), "5", True])
def test_a_bad_wait_is_refused(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        Peers(graphs.path(2), **{name: value})
