"""Runs of the first release, which every later one must repeat to rounding.

`python -m tests.test_released` wrote the fixtures under commit 83f4fcf. Never write them again.
`Trust` is left out: its verdicts are allowed to improve.
"""

import pickle
from pathlib import Path

import pytest
import torch

from dwda_torch import (
    DOA,
    DWDA,
    Ball,
    Box,
    DualMixing,
    Metropolis,
    PushSum,
    Simplex,
    Uniform,
    graphs,
)

FIXTURES = Path(__file__).parent / "fixtures"
N, ROUNDS, SAVED_AT = 5, 24, 15
GRAPH = graphs.complete(N)
SETTINGS = {
    "paper": {"weights": DOA(0.8), "schedule": "sqrt", "constraint": Ball(2), "lr": 0.3},
    "sqrt": {"weights": Uniform(), "schedule": "sqrt", "discount": 0.95},
    "constant": {"weights": Metropolis(), "schedule": "constant", "lr": 0.1},
    "forgetful": {"weights": PushSum(), "schedule": "constant", "lr": 0.1, "discount": 0.9},
    "adagrad": {"weights": Metropolis(), "constraint": Box(-0.5, 1), "discount": 0.9},
    "simplex": {"weights": DOA(0.5), "constraint": Simplex()},
    "silent": {"weights": PushSum(silent_loss=True), "schedule": "sqrt"},
    "silent adagrad": {"weights": PushSum(silent_loss=True)},
}
EVENTS = ["none", "skipped", "late", "frozen", "edited", "annealed", "switched", "precisions"]
# Lost shares wait for whole groups, so it shows when a part of one sits out or starts again.
CASES = [
    (name, event)
    for name in SETTINGS
    for event in EVENTS
    if "silent" not in name or event not in ("skipped", "late", "frozen", "edited")
]


def noise(seed, shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def build(name, event):
    # Starts that are apart, shared and zero.
    starts = [noise(0, (N, 2, 2)), noise(1, (1, 3)).repeat(N, 1), 0 * noise(2, N), noise(3, (N, 2))]
    if event == "precisions":
        starts[1] = starts[1].float()
    params = [torch.nn.Parameter(start) for start in starts]
    return params, DWDA([{"params": params[:3]}, {"params": params[3:]}], GRAPH, **SETTINGS[name])


def run(params, opt, event, rounds):
    links = graphs.LinkLoss(GRAPH, 0.4)
    for t in rounds:
        if event == "frozen" and t in (6, 12):
            params[1].requires_grad_(t == 12)
        if event == "edited" and t in (6, 18):
            (params[0].data if t == 6 else params[1].detach()).mul_(0.5)
        if event == "annealed":
            opt.param_groups[0]["lr"] *= 0.8
        if event == "switched" and t == 9:
            opt.param_groups[0].update(schedule="constant", lr=0.05)
        for k, param in enumerate(params):
            idle = (event == "skipped" and t % 4 == k) or (event == "late" and k == 1 and t < 7)
            gradient = param.detach() - noise(10 * t + k, param.shape).to(param)
            param.grad = None if idle or not param.requires_grad else gradient
        opt.step(losses=noise(t, N).abs(), edge_index=links(t))


def outcome(params, opt):
    def flat():
        return torch.cat([param.detach().double().flatten() for param in params])

    with opt.averaged():
        average = flat()
    return torch.cat([flat(), average, opt.mixing_matrix().to_dense().flatten()])


def assert_same(ours, theirs, event):
    tolerance = 1e-5 if event == "precisions" else 1e-11
    torch.testing.assert_close(ours, theirs, rtol=0, atol=tolerance)


@pytest.fixture(scope="module")
def released():
    return torch.load(FIXTURES / "released-runs.pt", weights_only=True)


@pytest.mark.parametrize(("name", "event"), CASES)
def test_a_run_repeats(released, name, event):
    params, opt = build(name, event)
    run(params, opt, event, range(ROUNDS))
    assert_same(outcome(params, opt), released[name, event][0], event)


@pytest.mark.parametrize(("name", "event"), [c for c in CASES if c[1] in ("none", "skipped")])
def test_a_checkpoint_of_many_tensors_continues(released, name, event):
    (params, opt), (expected, values, state) = build(name, event), released[name, event]
    for param, value in zip(params, values, strict=True):
        param.detach().copy_(value)
    opt.load_state_dict(state)
    run(params, opt, event, range(SAVED_AT, ROUNDS))
    assert_same(outcome(params, opt), expected, event)


def test_pickled_objects_continue(released):
    # The project's own fixture, made by the last lines of this file.
    runs, layer = pickle.loads((FIXTURES / "released-objects.pickle").read_bytes())
    for name, (params, opt) in runs.items():
        run(params, opt, "none", range(SAVED_AT, ROUNDS))
        assert_same(outcome(params, opt), released[name, "none"][0], "none")
    assert isinstance(layer, DualMixing)
    assert layer(torch.ones(N, 1), GRAPH).tolist() == [[N - 1]] * N


if __name__ == "__main__":
    results, objects = {}, {}
    for name, event in CASES:
        params, opt = build(name, event)
        run(params, opt, event, range(SAVED_AT))
        saved = [[param.detach().clone() for param in params], opt.state_dict()]
        if event == "none" and name in ("paper", "adagrad", "simplex", "silent"):
            objects[name] = pickle.loads(pickle.dumps((params, opt)))
        run(params, opt, event, range(SAVED_AT, ROUNDS))
        results[name, event] = [outcome(params, opt), *saved * (event in ("none", "skipped"))]
    with open(FIXTURES / "released-runs.pt", "xb") as file:
        torch.save(results, file)
    with open(FIXTURES / "released-objects.pickle", "xb") as file:
        pickle.dump((objects, DualMixing()), file)
