"""The quick forms of the experiments on the judge of gradients."""

import numpy as np
import pytest
import torch

from experiments.sensors import gradients
from experiments.training import bad_data


@pytest.mark.parametrize("script", [gradients, bad_data], ids=lambda script: script.__name__)
def test_the_quick_form_gives_finite_figures(script, tmp_path):
    experiment = script.main(["--quick", "--out", str(tmp_path)])
    cells = [cell for row in experiment.rows for cell in row.values() if not isinstance(cell, str)]
    assert len(cells) > 10
    assert all(np.isfinite(cell).all() for cell in cells)
    assert (experiment.folder / f"{experiment.name}.png").exists()


@pytest.mark.parametrize("split", bad_data.HONEST_SPLITS)
def test_a_split_deals_each_image_once(split):
    shards, held = bad_data.deal(bad_data.Run(split, "none", 0), torch.arange(1797) % 10)
    assert len(shards) == bad_data.AGENTS
    assert torch.cat([*shards, held]).sort().values.equal(torch.arange(1797))
