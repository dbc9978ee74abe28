"""What TensorBoard's server makes of the logger's files."""

import io
import time

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from PIL import Image
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.compat import tf
from tensorboard.util.tensor_util import make_ndarray
from torch.utils.tensorboard import SummaryWriter

from dwda_torch import Estimator, graphs
from dwda_torch.reporting import Logger, new_run_folder


def served(folder):
    return EventAccumulator(str(folder), size_guidance={"tensors": 0}).Reload()


def curve(folder, tag="x"):
    return [(p.step, make_ndarray(p.tensor_proto).item()) for p in served(folder).Tensors(tag)]


def write(folder, steps, value, **options):
    with Logger(folder, **options) as logger:
        for step in steps:
            logger.scalars(step, {"x": value})


@pytest.mark.parametrize("first", ["Logger", "SummaryWriter"])
def test_resuming_replaces_the_later_points(tmp_path, first):
    if first == "Logger":
        write(tmp_path, range(10), 0)
    else:
        with SummaryWriter(tmp_path) as writer:
            for step in range(10):
                writer.add_scalar("x", 0, step)
    write(tmp_path, range(5, 8), 1, resume_at=5)
    assert curve(tmp_path) == [(step, step >= 5) for step in range(8)]


def test_a_later_run_is_read_later_and_replaces_nothing_unasked(tmp_path, monkeypatch):
    for host, steps in (("z", [0, 1]), ("a", [2])):
        monkeypatch.setattr("socket.gethostname", lambda host=host: host)
        write(tmp_path, steps, 0)
    assert curve(tmp_path) == [(0, 0), (1, 0), (2, 0)]


def test_a_url_is_no_local_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    url = f"memory://{tmp_path.name}"
    with Logger(url) as logger:
        logger.scalars(3, {"x": 2})
    assert logger.folder == url
    (name,) = tf.io.gfile.listdir(url)
    assert curve(f"{url}/{name}") == [(3, 2)]
    with pytest.raises(ValueError, match="local folder"):
        new_run_folder(url, "run")
    assert not list(tmp_path.iterdir())


def test_every_chart_is_described_and_dated(tmp_path):
    estimator = Estimator(graphs.cycle(3), torch.ones(3, 1, 1))
    estimator.update(torch.ones(3, 1))
    with Logger(tmp_path, names=["a", "b", "温度"]) as logger:
        logger.describe({"own": "Mine."})
        logger.log(1, estimator, truth=1, time=np.datetime64("2024-07-01T09:30"))
        logger.scalars(1, {"own/0": 1}, time=12.5)
    events = served(tmp_path)
    about = {
        tag: events.SummaryMetadata(tag).summary_description for tag in events.Tags()["tensors"]
    }
    assert about.pop("own/0") == "Mine."
    assert events.Tensors("own/0")[0].wall_time == 12.5
    assert about.keys() == {"error", "disagreement", "distrusted", "weights", "trust", "network"}
    for tag, description in about.items():
        assert description
        assert time.localtime(events.Tensors(tag)[0].wall_time)[:5] == (2024, 7, 1, 9, 30)


def test_a_figure_comes_back_as_the_png_that_was_logged(tmp_path):
    with Logger(tmp_path) as logger:
        png = logger.figure("picture", Figure(figsize=(2, 1), dpi=50))
        logger.flush()
        (event,) = served(tmp_path).Tensors("picture")
    assert Image.open(io.BytesIO(png)).size == (100, 50)
    assert list(event.tensor_proto.string_val) == [b"100", b"50", png]


def test_names_must_match_the_agents(tmp_path):
    estimator = Estimator(graphs.cycle(3), torch.ones(3, 1, 1))
    estimator.update(torch.ones(3, 1))
    with Logger(tmp_path, names=["a"]) as logger, pytest.raises(ValueError, match="3 agents"):
        logger.log(1, estimator)
