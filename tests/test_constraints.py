import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from dwda_torch import DWDA, Ball, Box, Simplex, graphs
from dwda_torch.constraints import least_squares
from tests.helpers import descend, leaf

SETS = {
    "ball": (Ball(0.7), {"constraints": {"type": "ineq", "fun": lambda x: 0.49 - x @ x}}),
    "box": (Box(-0.2, 0.5), {"bounds": [(-0.2, 0.5)]}),
    "half line": (Box(0, np.inf), {"bounds": [(0, None)]}),
    "simplex": (
        Simplex(),
        {"bounds": [(0, None)], "constraints": {"type": "eq", "fun": lambda x: x.sum() - 1}},
    ),
}


@pytest.mark.parametrize("name", SETS)
@given(seed=st.integers(0, 10_000), d=st.integers(1, 6), rows=st.integers(1, 8))
def test_least_squares_is_feasible_and_as_good_as_scipy(name, seed, d, rows):
    constraint, limits = SETS[name]
    rng = np.random.default_rng(seed)
    H, z = rng.normal(size=(3, rows, d)), 2 * rng.normal(size=(3, rows))
    curvature, moment = H.transpose(0, 2, 1) @ H, np.einsum("nrd,nr->nd", H, z)
    ours = least_squares(torch.tensor(curvature), torch.tensor(moment), constraint).numpy()
    for x, A, b in zip(ours, curvature, moment, strict=True):

        def loss(x, A=A, b=b):
            return 0.5 * x @ A @ x - b @ x

        peer = minimize(loss, np.full(d, 0.1), method="SLSQP", tol=1e-12, **limits)
        assert loss(x) <= peer.fun + 1e-6
        if "constraints" in limits:
            slack = limits["constraints"]["fun"](x)
            assert slack > -1e-9
            assert limits["constraints"]["type"] == "ineq" or slack < 1e-9
        for low, high in limits.get("bounds", []):
            assert low <= x.min() <= x.max() <= (high or np.inf)


def test_least_squares_does_not_depend_on_each_parameters_unit():
    rng = np.random.default_rng(0)
    H, z, unit = rng.normal(size=(9, 3)), rng.normal(size=9), np.array([1e-8, 1, 1e8])
    ours = least_squares(
        *(torch.tensor(v)[None] for v in ((H * unit).T @ (H * unit), z @ H * unit)), None
    )
    np.testing.assert_allclose(ours[0].numpy() * unit, np.linalg.lstsq(H, z)[0], rtol=1e-10)


def test_the_simplex_is_centred_on_a_positive_start():
    x = leaf(torch.tensor([0.7, 0.2, 0.1]).repeat(3, 1))
    opt = DWDA([x], graphs.cycle(3), constraint=Simplex(), schedule="constant", lr=1.0)
    x.grad = torch.tensor([7.0, 2.0, 1.0]).log().repeat(3, 1)
    opt.step()
    torch.testing.assert_close(x.detach(), torch.full((3, 3), 1 / 3))


def test_a_parameter_without_a_gradient_counts_toward_the_ball():
    x, idle = leaf(torch.zeros(3, 1)), leaf(torch.full((3, 1), 0.6))
    descend(DWDA([x, idle], graphs.cycle(3), constraint=Ball(1)), x, 5.0, 20)
    torch.testing.assert_close(torch.hypot(x, idle), torch.ones(3, 1))


@pytest.mark.parametrize(
    "build",
    [lambda: Ball(0), lambda: Ball(np.nan), lambda: Box(1, 0), lambda: Box([0, 0], [1] * 3)],
)
def test_empty_sets_are_refused(build):
    with pytest.raises(ValueError, match="Expected"):
        build()


def test_a_ball_and_a_box_can_serve_in_a_set_of_ones_own():
    x = torch.tensor([[3.0, 4.0], [0.1, -0.2]])
    torch.testing.assert_close(Ball(1).nearest(x), torch.tensor([[0.6, 0.8], [0.1, -0.2]]))
    assert torch.equal(Box(0, 3.5).nearest(x), x.clamp(0, 3.5)) and x[0, 1] == 4
    with pytest.raises(NotImplementedError, match="Simplex has no Euclidean"):
        Simplex().nearest(x)
