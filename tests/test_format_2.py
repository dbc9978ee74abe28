"""Optimizers that the second release stored, under the rules and schedules whose state has changed.

`python -m tests.test_format_2` wrote the fixtures under commit b7a534d. Never write them again.
"""

import pickle
from pathlib import Path

import pytest
import torch

from dwda_torch import DWDA, Metropolis, PushSum, Screen, graphs

FIXTURES = Path(__file__).parent / "fixtures"
N, SAVED_AT = 8, 150
GRAPH = graphs.random_regular(N, seed=0)
ADAM = {"schedule": "adam", "lr": 0.03}
# The width, the options, and the agents whose gradients are broken.
CASES = {
    "sensors": (3, {}, [0, 1]),
    "exact": (3, {"schedule": "constant", "lr": 0.05, "exact": True}, [0, 1]),
    "wide": (1030, ADAM, [1]),
    "adam": (3, {**ADAM, "weights": Metropolis()}, []),
    "adam, lost shares": (3, {**ADAM, "weights": PushSum(silent_loss=True)}, []),
    "adam, screened": (3, {**ADAM, "weights": Screen()}, []),
}


def build(name):
    width, options, _ = CASES[name]
    x = torch.zeros(N, width)
    return x, DWDA([x], graphs.LinkLoss(GRAPH, 0.2), average=False, **options)


def run(name, x, opt, rounds, optimum):
    for t in rounds:
        z = optimum + 0.3 * torch.randn(x.shape, generator=torch.Generator().manual_seed(t))
        for agent in CASES[name][2]:
            z[agent] += 3 if agent == 0 else 1000
        # A small unit, beside which a second moment near one would stall the run.
        x.grad = 1e-4 * (x - z) if "adam" in name else x - z
        x.grad[0] += 1e6 * (name == "adam" and t == SAVED_AT - 50)
        opt.step()


def check_it_follows_a_new_optimum(name, x, opt):
    broken = CASES[name][2]
    for t in range(SAVED_AT, SAVED_AT + 250):
        run(name, x, opt, [t], 1 + min(0.5, (t - SAVED_AT) / 200))
        assert (opt.trust < 0.5).nonzero()[:, 0].tolist() == broken
    assert (x.mean(0) - 1.5).square().mean().sqrt() < 0.1


@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_keeps_its_verdicts_and_goes_on_learning(name):
    values, state = torch.load(FIXTURES / "optimizers-format-2.pt", weights_only=True)[name]
    x, opt = build(name)
    x.copy_(values)
    opt.load_state_dict(state)
    assert torch.equal(opt.trust, state["dwda"]["network"]["per_agent"].get("trust", torch.ones(N)))
    for key, value in state["state"][0].items():
        assert torch.equal(torch.as_tensor(opt.state[x][key]), torch.as_tensor(value))
    check_it_follows_a_new_optimum(name, x, opt)


def test_adams_second_moments_outlive_a_small_gradient():
    name = "adam, screened"
    values, state = torch.load(FIXTURES / "optimizers-format-2.pt", weights_only=True)[name]
    x, opt = build(name)
    x.copy_(values)
    opt.load_state_dict(state)
    x.grad = torch.full_like(x, 1e-9)
    opt.step()
    ratio = opt.state[x]["exp_avg_sq"].mean() / state["state"][0]["exp_avg_sq"].mean()
    assert ratio == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("name", [name for name in CASES if name != "wide"])
def test_so_does_a_pickled_optimizer(name):
    # The project's own fixture, made by the last lines of this file.
    x, opt = pickle.loads((FIXTURES / "optimizers-format-2.pickle").read_bytes())[name]
    check_it_follows_a_new_optimum(name, x, opt)


if __name__ == "__main__":
    states, objects = {}, {}
    for name in CASES:
        x, opt = build(name)
        run(name, x, opt, range(SAVED_AT), 1)
        states[name] = x.clone(), opt.state_dict()
        if name != "wide":
            objects[name] = x, opt
    with open(FIXTURES / "optimizers-format-2.pt", "xb") as file:
        torch.save(states, file)
    with open(FIXTURES / "optimizers-format-2.pickle", "xb") as file:
        pickle.dump(objects, file)
