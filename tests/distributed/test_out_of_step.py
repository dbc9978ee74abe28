"""Healthy ranks that do not all do the same: none may hang, and none may be given up on."""

import pytest
import torch
import torch.distributed as dist

from dwda_torch import DWDA, Metropolis, PushSum, graphs
from dwda_torch.distributed import Peers
from tests.distributed.jobs import Job

RING = graphs.cycle(4)
PAIRS = [torch.tensor([[0, 1, 2, 3], partners]) for partners in ([1, 0, 3, 2], [3, 2, 1, 0])]
# Longer than the tests' patience, so that one wait for it fails them.
NEVER = 1000


def scalar(value):
    return torch.tensor(float(value), dtype=torch.float64, requires_grad=True)


def averaging(peers, **options):
    """Without gradients, an optimizer only averages the starting points."""
    x = scalar(peers.rank)
    return x, DWDA([x], peers, **{"schedule": "constant", "weights": Metropolis(), **options})


def mass(opt):
    state = opt.state_dict()["dwda"]["network"]
    held = state["per_link"].get("held mass", torch.zeros(()))
    return (state["per_agent"]["mass"].sum() + held.sum()).item()


def no_gradient(rank):
    with Peers(RING, NEVER) as peers:
        x, opt = averaging(peers)
        for _ in range(30):
            opt.step()
    return x.item()


def finishing_early(rank):
    with Peers(RING, NEVER) as peers:
        x, opt = averaging(peers)
        for _ in range(2 if rank == 3 else 60):
            opt.step()
    return x.item(), opt.mixing_matrix().indices()[1].tolist(), peers.down


def skipping_under_a_schedule(rank):
    with Peers(RING, NEVER) as peers:
        x, opt = averaging(peers)
        for t in range(101 if rank == 2 else 100):
            if (rank, t) != (2, 0):
                opt.step(edge_index=PAIRS[t % 2])
    return x.item()


def pushing_on_other_graphs(rank):
    results = []
    for silent in (False, True):
        with Peers(graphs.complete(8), NEVER) as peers:
            x = torch.tensor(peers.agents, dtype=torch.float64).requires_grad_()
            opt = DWDA([x], peers, schedule="constant", weights=PushSum(silent_loss=silent))
            links = graphs.LinkLoss(graphs.complete(8), 0.5, symmetric=False, seed=rank)
            for t in range(40):
                opt.step(edge_index=links(t))
        results.append((x.tolist(), mass(opt)))
    return results


def two_optimizers(rank):
    with Peers(RING, NEVER) as peers:
        (x, first), (y, second) = averaging(peers), averaging(peers, schedule="sqrt")
        y.detach().mul_(-10)
        for t in range(60):
            if (rank, t) != (1, 3):
                first.step()
            if (rank, t) != (2, 10):
                second.step()
    return x.item(), y.item()


def a_new_group(rank):
    with Peers(RING, NEVER) as peers:
        _, opt = averaging(peers)
        late = torch.full((300,), float(rank), requires_grad=True)
        for t in range(41 if rank == 0 else 40):
            if t == 5:
                opt.add_param_group({"params": [late]})
            if (rank, t) != (0, 2):
                opt.step()
    return late.mean().item()


def a_new_group_on_one_rank(rank):
    with Peers(RING, NEVER) as peers:
        _, opt = averaging(peers)
        if rank == 0:
            opt.add_param_group({"params": [scalar(0)]})
        try:
            for _ in range(20):
                opt.step()
        except RuntimeError as error:
            return str(error)


def traffic(rank):
    def sent(n, steps):
        with Peers(graphs.cycle(n), NEVER) as peers:
            x = torch.zeros(len(peers.agents), 1000, requires_grad=True)
            opt = DWDA([x], peers, schedule="constant")
            for _ in range(steps):
                opt.step()
        return peers.bytes_sent

    return {(n, steps): sent(n, steps) for n in (8, 800) for steps in (1, 2)}


def beside_a_process_group(rank):
    dist.init_process_group("gloo")
    result = no_gradient(rank)
    total = torch.tensor(rank)
    dist.all_reduce(total)
    dist.destroy_process_group()
    return result, total.item()


CASES = [
    no_gradient,
    finishing_early,
    skipping_under_a_schedule,
    pushing_on_other_graphs,
    two_optimizers,
    a_new_group,
    a_new_group_on_one_rank,
    traffic,
    beside_a_process_group,
]


def every_case(board, rank):
    return {case: case(rank) for case in CASES}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    with Job(tmp_path_factory.mktemp("out_of_step")) as job:
        ranks = job.run(4, every_case)
        assert [job.warnings(rank) for rank in range(4)] == [[]] * 4
        return {case: [results[case] for results in ranks] for case in CASES}


def agree(values):
    return max(values) - min(values) < 1e-4


def test_ranks_without_gradients_still_mix(results):
    assert results[no_gradient] == pytest.approx([1.5] * 4)


def test_a_rank_that_finishes_early_is_no_failure(results):
    values, heard, down = zip(*results[finishing_early][:3], strict=True)
    assert agree(values)
    assert heard == ([0, 1], [0, 1, 2], [1, 2])
    assert down == ([], [], [])


def test_a_rank_out_of_phase_with_the_schedule_is_still_heard(results):
    assert agree(results[skipping_under_a_schedule])


@pytest.mark.parametrize("silent", [0, 1])
def test_push_sum_keeps_its_mass_when_each_rank_loses_other_messages(results, silent):
    values, masses = zip(*(rank[silent] for rank in results[pushing_on_other_graphs]), strict=True)
    assert sum(masses) == pytest.approx(8, abs=1e-10)
    assert [x for block in values for x in block] == pytest.approx([3.5] * 8, abs=1e-6)


def test_two_optimizers_stay_apart_and_survive_skipped_steps(results):
    first, second = zip(*results[two_optimizers], strict=True)
    assert agree(first) and agree(second)
    assert 0 < first[0] < 3 and -30 < second[0] < -3


def test_a_group_can_be_added_in_mid_run(results):
    assert agree(results[a_new_group])


def test_a_group_that_one_rank_adds_alone_is_an_error(results):
    errors = results[a_new_group_on_one_rank]
    assert "keeps sending other parameters" in errors[0]
    assert errors[1].startswith("Rank 0 ") and errors[3].startswith("Rank 0 ")
    assert errors[2] is None


def test_only_boundary_rows_are_sent(results):
    for sent in results[traffic]:
        assert (sent[8, 1], sent[8, 2]) == (sent[800, 1], sent[800, 2])
        assert 2 * 4000 < sent[800, 2] - sent[800, 1] < 2 * 4300
        # The first step also compares the ranks' starts.
        assert sent[800, 1] < 2 * 4500


def test_the_users_process_group_is_left_working(results):
    assert results[beside_a_process_group] == [(pytest.approx(1.5), 6)] * 4
