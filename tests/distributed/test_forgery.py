"""Under a rule that screens, one lying rank in five cannot derail the others by what is not a row.

The rule here weighs as Metropolis does, so only the transport's own guards are under test.
"""

import logging
import time

import pytest
import torch

from dwda_torch import DWDA, Metropolis, graphs
from dwda_torch.distributed import Peers
from dwda_torch.distributed.transport.frames import Frame, FrameKind
from tests.distributed.jobs import Job

RANKS, LIAR, ROUNDS = 5, 4, 24


class Wary(Metropolis):
    screens = True


def edited(frame, start, value):
    body = bytearray(frame.body)
    body[start : start + len(value)] = value
    return frame._replace(body=body)


def number(value):
    return value.to_bytes(8, "little", signed=True)


NAN = torch.tensor(torch.nan).numpy().tobytes()
#: What the liar makes of each frame with a message, and what the others then log.
LIES = {
    "far round": (lambda f: f._replace(round=2**63 - 1, kind=FrameKind.MERGED), None),
    "huge clock": (lambda f: f._replace(clock=2**63 - 1), None),
    "old round": (lambda f: f._replace(round=1), None),
    "other layout": (lambda f: edited(f, 0, number(1)), "other parameters"),
    "many rows": (lambda f: edited(f, 8, number(2**60)), "too short"),
    "no rows": (lambda f: edited(f, 8, number(-1)), "impossible number"),
    "another's agent": (lambda f: edited(f, 56, number(0)), "not its own"),
    "short": (lambda f: f._replace(body=f.body[:20]), "too short"),
    "long": (lambda f: f._replace(body=f.body + bytes(8)), "too long"),
    "unannounced NaN": (lambda f: edited(f, len(f.body) - 4, NAN), "NaN"),
    "oversized": (
        lambda f: f._replace(bulk=torch.zeros(2**20, dtype=torch.uint8)),
        "far more than its rows",
    ),
}


def build(peers, start):
    x = torch.full((3,), float(start), requires_grad=True)
    return x, DWDA([x], peers, schedule="constant", weights=Wary())


def forge(opt, lie):
    for other in opt._network.synchronizer.neighbours.values():
        other.send = lambda frame, send=other.send: send(lie(frame) if frame.body else frame)


def lied_to(board, rank, name):
    # A liar that stays behind is waited for, so those cases need a limit.
    with Peers(graphs.complete(RANKS), 1000, max_wait=1 if name == "old round" else None) as peers:
        x, opt = build(peers, rank)
        if rank == LIAR:
            forge(opt, LIES[name][0])
        while peers.rounds < ROUNDS:
            opt.step()
    return peers.rounds, x.mean().item()


def endless_heartbeats(board, rank):
    with Peers(graphs.complete(RANKS), timeout=1) as peers:
        _, opt = build(peers, rank)
        while rank == LIAR and not all(board.get(f"through{r}") for r in range(LIAR)):
            for other in opt._network.synchronizer.neighbours.values():
                other.send(Frame(FrameKind.HEARTBEAT))
            time.sleep(0.05)
        for _ in range(0 if rank == LIAR else 3):
            opt.step()
        board.post(f"through{rank}")
    return peers.rounds


def returning(board, rank):
    """Rank 0 loads an old state just as the liar offers it rows of 1e6."""
    with Peers(graphs.complete(RANKS), 1000) as peers:
        x, opt = build(peers, 5)
        far = torch.full((3,), -1e6).numpy().tobytes()
        for other in opt._network.synchronizer.neighbours.values():
            if (rank, other.rank) == (LIAR, 0):
                other.send = lambda f, send=other.send: send(
                    edited(f, len(f.body) - 12, far) if f.round == 21 else f
                )
        early = opt.state_dict()
        while peers.rounds < 20:
            opt.step()
        if rank == 0:
            opt.load_state_dict(early)
            x.detach().fill_(-1000)
            # It hears only itself, which shows the state that it took up.
            opt._network.rule.weigh = lambda round, heard: (round.source == 0) * round.up.float()
        opt.step()
        return peers.rounds, x.mean().item()


def every_case(board, rank):
    found, lines = {}, []
    logging.getLogger("dwda_torch.distributed").addFilter(lambda r: lines.append(r.getMessage()))
    for name in LIES:
        found[name] = *lied_to(board, rank, name), lines.copy()
        lines.clear()
    return {**found, **{case: case(board, rank) for case in (returning, endless_heartbeats)}}


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    with Job(tmp_path_factory.mktemp("forgery")) as job:
        return job.run(RANKS, every_case)[:LIAR]


@pytest.mark.parametrize("name", LIES)
def test_a_forged_frame_is_a_lost_message(honest, name):
    mean, logged = 2 if name in ("huge clock", "old round") else 1.5, LIES[name][1]
    for rounds, value, lines in (results[name] for results in honest):
        assert rounds == ROUNDS
        assert value == pytest.approx(mean, abs=0.5 if name == "old round" else 1e-3)
        assert all(f"rank {LIAR} " in line for line in lines)
        assert any(logged in line for line in lines) if logged else not lines


def test_heartbeats_cannot_hold_a_round_up_for_ever(honest):
    assert [results[endless_heartbeats] for results in honest] == [3] * LIAR


def test_a_returning_rank_takes_up_the_state_of_the_majority(honest):
    assert honest[0][returning] == (21, pytest.approx(5))
