"""Check a table of temperatures, in which one room's sensor jumps by three degrees for a day."""

import numpy as np
import pandas as pd

from dwda_torch import monitor

rng = np.random.default_rng(0)
times = pd.date_range("2024-03-01", periods=1000, freq="10min")
weather = 20 + 3 * np.sin(2 * np.pi * np.arange(1000) / 144)
rooms = ["attic", "cellar", "hall", "kitchen", "office", "studio"]
sound = pd.DataFrame({room: weather + rng.normal(rng.normal(), 0.1, 1000) for room in rooms}, times)
readings = sound.copy()
readings.loc["2024-03-05", "hall"] += 3

result = monitor.check(readings)
print(result)
print(f"The largest error left after cleaning is {(result.cleaned - sound).abs().max().max():.2f}")
