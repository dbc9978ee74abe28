import numpy as np
import pandas as pd
import pytest

from dwda_torch.monitor import check
from dwda_torch.monitor.angles import AngleWatch

rng = np.random.default_rng(0)
TURNS = 0.9 + rng.normal(0, 0.01, (2000, 1)).cumsum(0) + rng.normal(0, 0.01, (2000, 4))


@pytest.mark.parametrize("chunk", [1, 2000])
@pytest.mark.parametrize(
    ("turn", "low"), [(360, 0), (360, -0.5), (2 * np.pi, 0), (2 * np.pi, -0.5)]
)
def test_directions_get_one_warning_that_names_them(turn, low, chunk):
    values = np.column_stack([turn * (TURNS % 1 + low), TURNS[:, 0]]).round(2)
    values[::3, 0] = np.nan
    watch = AngleWatch([*"abcd", "speed"])
    with pytest.warns(UserWarning, match="look like angles") as caught:
        for start in range(0, len(values), chunk):
            watch.add(values[start : start + chunk])
    assert len(caught) == 1 and "speed" not in str(caught[0].message)


def test_a_wind_that_turns_far_from_row_to_row_gets_it_too():
    own = np.random.default_rng(2)
    degrees = own.normal(0, 60, (500, 1)).cumsum(0) + own.normal(0, 10, (500, 8))
    with pytest.warns(UserWarning, match="look like angles"):
        AngleWatch([*"abcdefgh"]).add(degrees % 360)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("top", [1, 3.1, 6.28, 100, 180, 360, 1000])
def test_other_quantities_get_none(top):
    own = np.random.default_rng(1)
    shape = TURNS.shape
    showers = own.exponential(1, shape) * (own.random(shape) < 0.2)
    for values in (showers, showers > 0, own.random(shape), own.normal(size=shape), TURNS):
        AngleWatch([*"abcd"]).add(values * top / np.abs(values).max())


def test_a_check_passes_the_warning_on():
    with pytest.warns(UserWarning, match="'0', '1', '2', '3' look like angles"):
        check(pd.DataFrame(360 * (TURNS[:500] % 1)))
