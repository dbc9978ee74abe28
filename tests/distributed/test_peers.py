"""Start-up, bad input, checkpoints and the example."""

import copy
import os
import pickle
import re
import subprocess
import sys
from datetime import timedelta
from importlib import import_module
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st

from dwda_torch import DOA, DWDA, Estimator, Metropolis, Uniform, graphs
from dwda_torch.distributed import Peers
from dwda_torch.distributed.rounds import messages
from dwda_torch.distributed.rounds.partition import Partition
from dwda_torch.distributed.transport import rendezvous
from dwda_torch.distributed.transport.frames import Frame, FrameKind
from tests.distributed.jobs import Job

PATH = graphs.path(4)


def build(graph=PATH, shape=(3,), dtype=torch.float32, lr=0.1, **options):
    return DWDA(
        [torch.zeros(shape, dtype=dtype, requires_grad=True)], Peers(graph), lr=lr, **options
    )


DIFFERENCES = {
    r"graph: 4 agents and 6 links .* on rank \d, 4 agents and 8 links .* on rank 3": {
        "graph": graphs.cycle(4)
    },
    r"shapes of group 0: \[\[3\]\] on rank \d, \[\[2\]\] on rank 3": {"shape": (2,)},
    r"types of group 0: .*float32.*float64": {"dtype": torch.float64},
    r"lr of group 0: 0.1 on rank \d, 0.2 on rank 3": {"lr": 0.2},
    r"weight rule: Trust\(\) on rank \d, DOA\(beta=0.5\) on rank 3": {"weights": DOA(0.5)},
}


def refusal(action):
    with pytest.raises((ValueError, TimeoutError)) as caught:
        action()
    return str(caught.value)


def mistakes(board, rank):
    found = {
        pattern: refusal(lambda odd=odd: build(**(odd if rank == 3 else {})))
        for pattern, odd in DIFFERENCES.items()
    }
    found["one agent for each of the 4 ranks"] = refusal(lambda: Peers(graphs.path(3)))
    found["leading dimension of 2"] = refusal(lambda: build(graphs.path(8)))
    found["H with a leading dimension of 1"] = refusal(
        lambda: Estimator(Peers(PATH), torch.ones(4, 1, 1))
    )
    opt = build(weights=DOA())
    found[r"losses of shape \[1\]"] = refusal(lambda: opt.step(losses=torch.ones(4)))
    found["Index 4 in edge_index"] = refusal(lambda: opt.step(losses=1.0, edge_index=[[0], [4]]))
    opt.step(losses=1.0)
    board.post(f"state{rank}", opt.state_dict())
    theirs = board.wait(f"state{3 - rank}")
    found[f"agents {3 - rank} to {3 - rank} of 4 there"] = refusal(
        lambda: opt.load_state_dict(theirs)
    )
    even = build(weights=Metropolis())
    found["0 -> 1 has no opposite"] = refusal(lambda: even.step(edge_index=[[0], [1]]))
    return found


def test_mistakes_get_one_line_on_every_rank(job):
    job.let_rank_0_host()
    for found in job.run(4, mistakes):
        for pattern, message in found.items():
            assert re.search(pattern, message) and "\n" not in message


def alone_at_the_start(board, rank):
    rendezvous.START = 0
    return refusal(lambda: DWDA([torch.zeros(1, requires_grad=True)], Peers(PATH, timeout=0.1)))


@pytest.mark.parametrize(
    ("store", "message"), [(True, "Ranks 0, 2, 3 did not build"), (False, "No store answers")]
)
def test_a_start_that_cannot_finish_says_why(job, store, message):
    if not store:
        job.let_rank_0_host()
    job.start(1, 4, alone_at_the_start)
    assert message in job.results([1])[0]


def through_a_file(board, rank):
    dist.init_process_group("gloo", f"file://{board.folder}/store", rank=rank, world_size=2)
    del os.environ["MASTER_PORT"]
    model = torch.nn.Linear(2, 1)
    before = model.weight.tolist()
    peers = Peers(graphs.path(2), timedelta(minutes=1))
    DWDA(model.parameters(), peers, weights=Uniform()).step()
    return before, model.weight.detach()


def test_a_process_group_with_a_file_store_serves_too(job):
    before, after = zip(*job.run(2, through_a_file), strict=True)
    for weight in after:
        torch.testing.assert_close(weight, torch.tensor(before).mean(0))


def test_a_world_of_one_takes_an_ordinary_module():
    model = torch.nn.Linear(2, 1)
    twin = copy.deepcopy(model)
    with Peers([[], []]) as peers:
        opts = [
            DWDA(model.parameters(), peers, lr=0.1, schedule="constant", weights=Uniform()),
            torch.optim.SGD(twin.parameters(), lr=0.1),
        ]
        for _ in range(5):
            for module, opt in zip((model, twin), opts, strict=True):
                opt.zero_grad()
                module(torch.ones(2)).square().sum().backward()
                opt.step()
    torch.testing.assert_close(model.weight, twin.weight)
    assert (peers.rank, peers.agents, peers.rounds, peers.down) == (0, range(1), 5, [])
    with pytest.raises(RuntimeError, match="closed"):
        opts[0].step()


def test_the_released_module_paths_resolve():
    released = (
        "buffers cache claims connection early exchange frames handshake mass messages neighbour "
        "pairing partition peers receiver rejoin remote rendezvous rows synchronizer world"
    )
    for name in released.split():
        assert import_module(f"dwda_torch.distributed.{name}").__name__.endswith(f".{name}")


def test_pickling_is_refused():
    for thing in (Peers(PATH), build(shape=(4,)), Estimator(Peers(PATH), torch.ones(4, 1, 1))):
        for action in (pickle.dumps, copy.deepcopy):
            with pytest.raises(TypeError, match="cannot be pickled or copied"):
                action(thing)


@pytest.mark.parametrize("timeout", [0, -1, float("nan"), float("inf"), timedelta(0), "5", None])
def test_a_bad_timeout_is_refused(timeout):
    with pytest.raises((TypeError, ValueError), match="timeout"):
        Peers(PATH, timeout)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"MASTER_ADDR": ""}, "lacks MASTER_ADDR"),
        ({"RANK": "4"}, "RANK below WORLD_SIZE"),
        ({"RANK": "one"}, "whole number in RANK"),
        ({"MASTER_PORT": "70000"}, "MASTER_PORT from 1"),
    ],
)
def test_a_bad_environment_is_refused(monkeypatch, change, message):
    good = {"RANK": "1", "WORLD_SIZE": "4", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "1"}
    for name, value in {**good, **change}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(ValueError, match=message):
        Peers(PATH)


@given(ranks=st.integers(1, 9), more=st.integers(0, 40))
def test_blocks_cover_the_agents_evenly(ranks, more):
    blocks = [Partition(ranks + more, rank, ranks) for rank in range(ranks)]
    assert [agent for block in blocks for agent in block.agents] == list(range(ranks + more))
    assert max(len(b.agents) for b in blocks) - min(len(b.agents) for b in blocks) <= 1
    owners = [rank for rank, block in enumerate(blocks) for _ in block.agents]
    assert blocks[0].owner(torch.arange(ranks + more)).tolist() == owners


@given(
    widths=st.lists(st.integers(1, 9) | st.just(5001), max_size=4),
    chosen=st.sets(st.integers(0, 4), min_size=1),
)
def test_a_message_returns_the_rows_it_was_given(widths, chosen):
    types = [torch.float32, torch.float64]
    blocks = {str(k): torch.randn(5, w, dtype=types[k % 2]) for k, w in enumerate(widths)}
    note, rows, links = torch.randn(5), torch.tensor(sorted(chosen)), torch.tensor([[11], [3]])
    head = messages.Head(messages.layout(blocks), len(rows), 4, True, 7.0, 0.1, 1)
    numbers = (rows + 10).numpy().tobytes() + links.numpy().tobytes()
    body, large = (
        messages.pack_body(head, numbers, rows, note, blocks),
        messages.bulky(len(rows), blocks),
    )
    bulk = messages.pack_bulk(rows, large) if large else None
    frame = Frame(FrameKind.ROUND, 2, body=body, bulk=bulk)
    m = messages.unpack(1, frame, note, blocks)
    assert (m.head, m.agents.tolist(), m.links.tolist()) == (
        head,
        (rows + 10).tolist(),
        [[11], [3]],
    )
    expected = note[rows], {k: b[rows] for k, b in blocks.items()}
    torch.testing.assert_close((m.announcement, m.blocks), expected, rtol=0, atol=0)
    assert not messages.unpack(1, frame, note, {**blocks, "other": torch.ones(5, 1)}).blocks


def test_the_example_runs_under_torchrun(tmp_path):
    script = Path(__file__).parents[2] / "examples" / "processes.py"
    with Job(tmp_path) as job:
        job.let_rank_0_host()  # Only for its free port.
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    done = subprocess.run(
        [*launcher, "--master-addr=127.0.0.1", f"--master-port={job.port}", script],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    errors = re.findall(r"rank \d: error (\d\.\d+)", done.stdout)
    assert len(errors) == 2 and all(float(error) < 0.05 for error in errors)
    assert "going on without it" not in done.stderr
