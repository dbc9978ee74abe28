"""Each warning comes once where it should, and not on the healthy twin of its case."""

from contextlib import nullcontext

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from dwda_torch import DWDA, graphs
from dwda_torch.distributed import Peers
from tests.distributed.test_collectives import caught


def train(opt, model, steps=3):
    for _ in range(steps):
        opt.zero_grad()
        model(torch.randn(4, 2)).sum().backward()
        opt.step()


def starts(board, rank):
    said = {}
    for case in ("same", "apart", "frozen apart", "broadcast", "resumed"):
        torch.manual_seed(0 if "same" in case or "frozen" in case else rank)
        model = nn.Sequential(nn.Linear(2, 2).requires_grad_(False), nn.Linear(2, 1))
        if case == "frozen apart":
            model[0].bias.fill_(rank)
        with Peers(graphs.cycle(2)) as peers:
            opt = DWDA(model.parameters(), peers)
            if case == "broadcast":
                peers.broadcast(model)
            if case == "resumed":
                caught(train, opt, model)
                saved, opt = opt.state_dict(), DWDA(model.parameters(), peers)
                opt.load_state_dict(saved)
            said[case] = ["peers.broadcast" in text for text in caught(train, opt, model)]
    return said


def test_starting_apart_gets_one_warning(job):
    expected = {"same": [], "apart": [True], "frozen apart": [True], "broadcast": [], "resumed": []}
    assert job.run(2, starts) == [expected] * 2


def wrappers(board, rank):
    dist.init_process_group("gloo")
    said = {}
    for case in ("wrapped", "another model", "no_sync"):
        torch.manual_seed(0)
        model = nn.Linear(2, 1)
        with Peers(graphs.cycle(2)) as peers:
            opt = DWDA(model.parameters(), peers)
            wrapper = DistributedDataParallel(nn.Linear(2, 1) if "another" in case else model)
            with wrapper.no_sync() if case == "no_sync" else nullcontext():
                texts = caught(train, opt, model if "another" in case else wrapper)
            said[case] = ["DistributedDataParallel" in text for text in texts]
    dist.barrier()
    return said


def test_a_model_inside_ddp_gets_one_warning(job):
    assert job.run(2, wrappers) == [{"wrapped": [True], "another model": [], "no_sync": []}] * 2


def longer(board, rank):
    said = []
    for extra, average in (([0, 5, 5], False), ([0, 0, 5], False), ([0, 0, 5], True)):
        model = nn.Linear(2, 1)
        with Peers(graphs.path(3)) as peers:
            peers.broadcast(model)
            texts = caught(train, DWDA(model.parameters(), peers), model, 5 + extra[rank])
            said.append(["own data alone" in text for text in texts])
            if average:
                peers.average(model)
    return said


def test_a_rank_is_warned_once_it_has_no_neighbour_left(job):
    assert job.run(3, longer) == [[[], [], []], [[], [], []], [[], [True], [True]]]
