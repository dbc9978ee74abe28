import numpy as np
import pandas as pd
import torch

from experiments.sensors import anemometer


def test_the_readme_picture_shows_the_sensor_that_dies(tmp_path, monkeypatch):
    rng, times = np.random.default_rng(0), pd.date_range("2020-01-01", periods=400, freq="10min")
    z = 8 + 2 * np.sin(np.arange(400) / 15)[:, None] + rng.normal(0, 0.1, (400, 6))
    z[300:, 2] = 0
    pd.DataFrame(z, times, list("abcdef")).rename_axis("time").to_csv(tmp_path / "mast_dead.csv")
    figures, picture, threads = [], anemometer.picture, torch.get_num_threads()
    monkeypatch.setattr(anemometer, "picture", lambda *a: figures.append(picture(*a)) or figures[0])
    path = anemometer.main(["--data", str(tmp_path), "--out", str(tmp_path)])
    torch.set_num_threads(threads)
    assert path.read_bytes().startswith(b"\x89PNG")
    top, bottom = figures[0].axes
    assert top.texts[0].get_text().startswith("Reported: c, ")
    assert top.texts[0].get_text().endswith("2020-01-03 02:00")
    assert "brightwind" in bottom.get_xlabel()
