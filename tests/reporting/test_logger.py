import io

import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html

from dwda_torch import DWDA, Estimator, Uniform, graphs
from dwda_torch.reporting import Logger, new_run_folder
from tests.helpers import leaf


@pytest.mark.parametrize("n", [2, 1000], ids=["small", "too large to draw whole"])
def test_a_users_loop_reads_back(tmp_path, n):
    x = leaf(torch.zeros(n, 1))
    opt = DWDA([x], graphs.cycle(n), weights=Uniform(), schedule="constant", lr=1)
    x.grad = -2.0 * (torch.arange(n) % 2).view(n, 1)
    opt.step()
    with Logger(tmp_path) as logger:
        logger.log(7, opt, losses=torch.full((n,), 3.0), truth=0.0)
    events = EventAccumulator(str(tmp_path)).Reload()
    points = {tag: events.Scalars(tag)[0] for tag in events.Tags()["scalars"]}
    assert {point.step for point in points.values()} == {7}
    expected = {"disagreement": 1, "error": 2**0.5, "loss": 3, "distrusted": 0}
    expected["suspicion/largest"] = 1
    expected["traffic/MB sent"] = 4e-6 * min(n - 1, 2)  # One float32 to each neighbour.
    assert {tag: point.value for tag, point in points.items()} == pytest.approx(expected)
    assert events.Histograms("weights")[0].histogram_value.sum == pytest.approx(n)
    picture = Image.open(io.BytesIO(events.Images("network")[0].encoded_image_string))
    assert len(picture.getcolors(10**6)) > 10


def test_the_start_can_be_logged(tmp_path):
    x = torch.tensor([[0.0], [2], [0], [2]])
    with Logger(tmp_path) as logger:
        logger.log(0, DWDA([x], graphs.cycle(4)), truth=0.0)
        logger.log(1, Estimator(graphs.cycle(4), torch.ones(4, 1, 1)), truth=3.0)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [point.value for point in events.Scalars("disagreement")] == [1, 0]
    assert [point.value for point in events.Scalars("error")] == pytest.approx([2**0.5, 3])


def test_an_agent_that_stands_out_gets_a_curve_of_its_suspicion(tmp_path):
    x, random = torch.zeros(8, 150), torch.Generator().manual_seed(0)
    opt = DWDA([x], graphs.cycle(8))
    with Logger(tmp_path) as logger:
        for t in range(150):
            x.grad = torch.randn(8, 150, generator=random)
            x.grad[5] *= 4
            opt.step()
            if t % 10 == 9:
                logger.log(t, opt)
    events = EventAccumulator(str(tmp_path)).Reload()
    tags = {tag for tag in events.Tags()["scalars"] if tag.startswith("suspicion")}
    assert tags == {"suspicion/largest", "suspicion/agent 5"}
    assert all(events.Scalars(tag)[-1].value == opt.suspicion[5] > 2 for tag in tags)


def test_text_stays_text(tmp_path):
    with Logger(tmp_path) as logger:
        logger.settings({"sensor": "<b>x</b> **y**\n\n# z [a](b)"})
    (event,) = EventAccumulator(str(tmp_path)).Reload().Tensors("settings/text_summary")
    page = markdown_to_safe_html(event.tensor_proto.string_val[0].decode())
    assert "&lt;b&gt;x&lt;/b&gt; **y**" in page
    assert "# z [a](b)" in page


def test_a_run_never_gets_an_earlier_folder(tmp_path):
    assert len({new_run_folder(tmp_path / "runs", "same") for _ in range(3)}) == 3
