"""`Logger` on ranks that are all given one folder."""

import os
import signal

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from dwda_torch import DWDA, Estimator, graphs
from dwda_torch.distributed import Peers
from dwda_torch.reporting import Logger


def curves(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in events.Tags()["scalars"]}


def logged(board, rank, width, options):
    x, seen = torch.zeros(width, requires_grad=True), []
    with Peers(graphs.path(3)) as peers, Logger(board.folder / "run") as logger:
        opt = DWDA([x], peers, **options)
        for t in range(12):
            if (rank, t) == (2, 8):
                board.wait("logged 7")
                os.kill(os.getpid(), signal.SIGKILL)
            x.grad = x.detach() - rank**2 * torch.linspace(1, 2, width)
            opt.step()
            logger.log(t, opt)
            seen.append(x.tolist())
            board.post(f"seen{rank}", seen)
            if (rank, t) == (1, 7):
                board.post("logged 7")


@pytest.mark.parametrize(
    "width, options, tolerance", [(3, {"schedule": "sqrt"}, 1e-5), (5000, {"bits": 2}, 0.12)]
)
def test_each_rank_charts_its_distance_and_who_is_down(job, width, options, tolerance):
    job.launch(3, logged, width, options)
    job.results([0, 1])
    x = [torch.tensor(job.get(f"seen{rank}")) for rank in range(3)]
    end, middle = (curves(job.folder / "run" / f"rank{rank}") for rank in (0, 1))
    assert "disagreement" not in end
    for t in range(11):
        left = (x[0][t] - x[1][t]).norm().item()
        assert end["neighbours/distance"][t] == pytest.approx(left, rel=tolerance)
        if t < 7:
            both = ((left**2 + (x[2][t] - x[1][t]).norm().item() ** 2) / 2) ** 0.5
            assert middle["neighbours/distance"][t] == pytest.approx(both, rel=tolerance)
    assert list(middle["neighbours/down"].values()) == [0] * 8 + [1] * 4
    assert middle["down/rank2"] == dict.fromkeys(range(8, 12), 1)
    assert not any(end["neighbours/down"].values()) and "down/rank2" not in end


def estimated(board, rank):
    os.chdir(board.folder)
    with Peers(graphs.cycle(4)) as peers, Logger(f"named/rank{rank}") as logger, Logger() as other:
        estimator = Estimator(peers, torch.ones(2, 1, 1))
        for t in range(3):
            estimator.update(torch.tensor(peers.agents).float().unsqueeze(1))
            logger.log(t, estimator)
    return other.folder.name


def test_blocks_of_agents_keep_their_disagreement_and_runs_name_the_rank_once(job):
    for rank, default in enumerate(job.run(2, estimated)):
        assert default.startswith(f"run-rank{rank}-")
        run = curves(job.folder / "named" / f"rank{rank}")
        assert run["disagreement"][0] > 0 and run["neighbours/distance"][1] > 0
