"""Two ranks on links of 2 Mbit/s, in network namespaces. No test compares times."""

import threading
import time

import pytest
import torch

from dwda_torch import DWDA, Metropolis, graphs
from dwda_torch.distributed import Peers
from experiments.training import hosts
from tests.distributed.jobs import Job

pytestmark = pytest.mark.skipif(not hosts.available(), reason="it needs root and iproute2")
PAIR, PLAIN = graphs.path(2), {"schedule": "constant", "weights": Metropolis()}
#: The entries that a link carries in a second.
SECOND = 62_500


def averaging(peers, entries):
    x = torch.full((entries,), float(peers.rank), requires_grad=True)
    return x, DWDA([x], peers, **PLAIN)


def both_ways(board, rank):
    """Rank 1 starts to send when rank 0 is well under way. Does its row arrive meanwhile?"""
    with Peers(PAIR) as peers:
        _, opt = averaging(peers, 3 * SECOND)
        other = opt._network.synchronizer.neighbours[1 - rank]
        if rank == 1:
            while not other._connection.is_arriving():
                time.sleep(0.01)
        (step := threading.Thread(target=opt.step)).start()
        sightings = 0
        while step.is_alive():
            sightings += rank == 0 and not board.get("through") and other._connection.is_arriving()
            step.join(0.05)
        board.post("through")
    return sightings


def longer_than_the_timeout(board, rank):
    with Peers(PAIR, timeout=1.5) as peers:
        x, opt = averaging(peers, 4 * SECOND)
        opt.step()
        return x.mean().item(), peers.down


def finishing_before_the_row_has_left(board, rank):
    with Peers(PAIR, timeout=1.5) as peers:
        x, opt = averaging(peers, 4 * SECOND)
        opt.step(edge_index=torch.tensor([[0], [1]]))
    return x.mean().item()


def faster_than_the_link(board, rank, entries):
    """How many rounds old are the rows that rank 0 mixes, and how many bytes does it count?"""
    with Peers(PAIR, max_wait=0) as peers:
        before, (_, opt) = hosts.bytes_on_the_wire(), averaging(peers, entries)
        used, receiver = set(), opt._network._exchange._receiver

        def read(*args, read=receiver.read):
            usable, others = read(*args)
            used.update(message.round for message in usable if rank == 0)
            return usable, others

        receiver.read = read
        while len(used) < 8 and not board.get(f"enough{entries}"):
            time.sleep(0.005)
            opt.step()
        board.post(f"enough{entries}")
        return sorted(used), peers.bytes_sent, hosts.bytes_on_the_wire() - before


def every_case(board, rank, names):
    hosts.enter(names, rank)
    found = {"both ways": both_ways(board, rank)}
    found["long"] = longer_than_the_timeout(board, rank)
    for entries in (SECOND // 4, SECOND // 3):  # In a frame's body, and in its bulk.
        found[entries] = faster_than_the_link(board, rank, entries)
    PLAIN.pop("weights")
    found["finishing"] = finishing_before_the_row_has_left(board, rank)
    return found


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    with hosts.hosts(2, mbit=2) as names, Job(tmp_path_factory.mktemp("slow")) as job:
        results = job.run(2, every_case, names)
        assert job.warnings(0) == job.warnings(1) == []
        return results


def test_a_link_carries_rows_both_ways_at_once(ranks):
    assert ranks[0]["both ways"] > 5


def test_a_row_in_transit_is_no_silence(ranks):
    assert [results["long"] for results in ranks] == [(0.5, [])] * 2


def test_a_rank_that_has_finished_still_delivers_its_last_row(ranks):
    assert [results["finishing"] for results in ranks] == [0, 0.5]


@pytest.mark.parametrize("entries", [SECOND // 4, SECOND // 3])
def test_under_max_wait_the_newest_row_leaves_and_only_that_counts(ranks, entries):
    used, counted, on_the_wire = ranks[0][entries]
    assert used[-1] > 3 * len(used)  # A queue would hand over every round's row in turn.
    assert 4 * 4 * entries < counted < on_the_wire + 2 * 4 * entries
