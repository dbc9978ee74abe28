import itertools
import os
from pathlib import Path

import pytest
from hypothesis import settings

# The tensors are tiny, and test processes share the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets, which the repository does not ship."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DWDA_DATA", default))
    if not folder.is_dir():
        pytest.skip("set DWDA_DATA to a folder with intel_lab/ and topologies/")
    return folder


@pytest.fixture(scope="session")
def compiled():
    """Fill Numba's cache, so that no other process compiles while a test waits or listens."""
    import torch

    from dwda_torch import Estimator, graphs

    for memory, d in itertools.product((None, 10), (1, 2)):
        Estimator(graphs.cycle(3), torch.ones(3, 1, d), memory=memory)
