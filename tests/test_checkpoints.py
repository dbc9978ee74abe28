"""What a load refuses, and that stored checkpoints keep opening.

The files in fixtures/ stand for those that users hold: never write them again. For a new format,
add a file with `python -m tests.test_checkpoints`.
"""

import copy
from pathlib import Path

import numpy as np
import pytest
import torch

from dwda_torch import DOA, DWDA, Ball, Estimator, PushSum, Trust, graphs
from dwda_torch.checkpoint import FORMAT
from tests.helpers import descend, leaf, same_state, through_a_file

FIXTURES = Path(__file__).parent / "fixtures"
RING = graphs.cycle(5)
TARGETS = torch.tensor([1.0, 1.1, 0.9, 1.2, -30]).double().unsqueeze(1).expand(5, 2)
OPTIONS = {
    "trust": {"weights": Trust()},
    "doa": {"weights": DOA(0.99), "schedule": "sqrt", "constraint": Ball(3)},
    "push sum": {"weights": PushSum(silent_loss=True), "schedule": "constant", "discount": 0.9},
}


def build(name="doa", graph=RING, width=2, **changes):
    x = leaf(torch.arange(5.0 * width).double().view(5, width) / 10)
    return x, DWDA([x], graph, **{**OPTIONS[name], **changes})


def build_estimator():
    return Estimator(RING, np.ones((5, 1, 1)), memory=5, follow_changes=True)


def advance(x, opt, rounds):
    for t in rounds:
        x.grad = x.detach() - TARGETS
        opt.step(losses=x.grad.square().sum(1), edge_index=graphs.complete(5)[:, t % 3 :: 2])
    return x.detach().clone()


def estimate(estimator, rounds):
    return [estimator.update(TARGETS[:, :1] + t / 100) for t in rounds][-1]


def snapshot():
    stored = {}
    for name in OPTIONS:
        x, opt = build(name)
        stored[name] = [
            advance(x, opt, range(40)),
            opt.state_dict(),
            advance(x, opt, range(40, 45)),
        ]
    estimator = build_estimator()
    estimate(estimator, range(40))
    return {**stored, "estimator": [estimator.state_dict(), estimate(estimator, range(40, 45))]}


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_stored_checkpoints_open_whole_and_continue(version):
    stored = torch.load(FIXTURES / f"format-{version}.pt", weights_only=True)
    for name in OPTIONS:
        (x, opt), (values, state, later) = build(name), stored[name]
        x.detach().copy_(values)
        opt.load_state_dict(state)
        if version == FORMAT:
            same_state(opt.state_dict(), state)
        trust = opt.trust
        # A migration keeps Trust's verdicts, but its judge has changed since.
        moved = (later - values).abs().min()
        slack = {"atol": moved / 10, "rtol": 0} if name == "trust" and version < FORMAT else {}
        torch.testing.assert_close(advance(x, opt, range(40, 45)), later, **slack)
        assert (opt.trust < 0.5).tolist() == (trust < 0.5).tolist()
        assert (trust[-1] < 0.5) == (name == "trust")
    estimator, (state, later) = build_estimator(), stored["estimator"]
    estimator.load_state_dict(state)
    assert torch.equal(estimator.estimates, state["state"]["estimates"])
    assert torch.equal(estimator.trust, state["network"]["per_agent"]["trust"])
    result = estimate(estimator, range(40, 45))
    if version == FORMAT:
        torch.testing.assert_close(result, later)
    # The readings rise by one meanwhile, so an estimator that stands still is far off.
    unbroken = estimate(build_estimator(), range(145))
    torch.testing.assert_close(estimate(estimator, range(45, 145)), unbroken, atol=0.05, rtol=0)
    assert (estimator.trust < 0.5).tolist() == [False] * 4 + [True]


def test_the_layout_changes_only_with_the_format_version():
    def keys(state):
        return {k: keys(v) for k, v in state.items()} if isinstance(state, dict) else None

    stored = torch.load(FIXTURES / f"format-{FORMAT}.pt", weights_only=True)
    for name, parts in snapshot().items():
        assert list(map(keys, parts)) == list(map(keys, stored[name]))


def edited(change):
    state = build()[1].state_dict()
    change(state)
    return state


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: build(graph=graphs.path(5))[1].state_dict(), "another graph"),
        (lambda: build(weights=Trust())[1].state_dict(), r"Trust\(\) there, DOA\(beta=0.99\) here"),
        (lambda: build(weights=DOA(0.5))[1].state_dict(), "beta=0.5"),
        (lambda: build(width=3)[1].state_dict(), "another parameter shape"),
        (lambda: build(constraint=None)[1].state_dict(), "another constraint"),
        (lambda: edited(lambda s: s["dwda"].update(format=FORMAT + 1)), "upgrade"),
        (lambda: edited(lambda s: s["dwda"]["network"].pop("per_link")), "damaged"),
        (lambda: torch.optim.SGD([build()[0]]).state_dict(), "not a checkpoint of DWDA"),
    ],
)
def test_a_foreign_checkpoint_is_refused_and_changes_nothing(state, message):
    x, opt = build(lr=0.1)
    advance(x, opt, range(3))
    before = opt.state_dict()
    with pytest.raises(ValueError, match=message):
        opt.load_state_dict(state())
    same_state(opt.state_dict(), before)


def test_a_state_is_a_snapshot_and_shares_no_memory():
    x, opt = build("trust")
    advance(x, opt, range(3))
    state = opt.state_dict()
    kept, (other, twin) = copy.deepcopy(state), build("trust")
    other.detach().copy_(x)
    twin.load_state_dict(state)
    assert torch.equal(advance(other, twin, range(3)), advance(x, opt, range(3)))
    same_state(state, kept)


def test_numpy_options_survive_a_weights_only_load():
    x, opt = build(lr=np.float64(0.1))
    descend(opt, x, 1.0, 2)
    assert through_a_file(opt.state_dict())["param_groups"][0]["lr"] == 0.1


if __name__ == "__main__":
    with open(FIXTURES / f"format-{FORMAT}.pt", "xb") as file:
        torch.save(snapshot(), file)
