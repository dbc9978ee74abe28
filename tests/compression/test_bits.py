"""`DWDA(bits=)` in one process."""

import copy
import pickle

import pytest
import torch

from dwda_torch import DOA, DWDA, Ball, DualMixing, Metropolis, PushSum, Screen, Trust, graphs
from tests.compression.test_quantiser import through
from tests.helpers import same_state, through_a_file

N = 4
PARTNERS = graphs.OnePartner(N)
LOSSY = graphs.LinkLoss(PARTNERS, 0.2, symmetric=False)
SETTINGS = {
    "constant": {"lr": 0.05},
    "sqrt": {"lr": 1.5},
    "adagrad": {"lr": 5.0},
    "adam": {"lr": 0.1, "betas": (0.8, 0.99)},
}


def randn(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def learner(graph=PARTNERS, width=70, schedule="adam", bits=2, **options):
    x = randn(width, seed=1).repeat(N, 1)
    return x, DWDA([x], graph, schedule=schedule, bits=bits, **{**SETTINGS[schedule], **options})


def learn(x, opt, rounds, **step):
    """Return the distance from the optimum, in units of that of the agents' own optima."""
    targets = randn(*x.shape).to(x)
    for _ in range(rounds):
        x.grad = x - targets
        opt.step(losses=x.grad.square().mean(1), **step)
    return ((x - targets.mean(0)).norm() / (targets - targets.mean(0)).norm()).item()


@pytest.mark.parametrize("bits", [1, 2])
@pytest.mark.parametrize("momentum", [0, 0.5])
def test_it_equals_a_plain_transcription(bits, momentum):
    def Q(rows, bits):
        return torch.stack([through(row, bits) for row in rows])

    x, opt = learner(schedule="constant", bits=bits, momentum=momentum, weights=Metropolis())
    y, targets, velocity, references = -x.clone(), randn(*x.shape), torch.zeros_like(x), {}
    for t in range(12):
        partner, r = torch.arange(N) ^ 2 ** (t % 2), references.get(t % 2, 0)
        q = Q(y + momentum * 0.05 * velocity - r, bits if t > 1 else 8)
        velocity = momentum * velocity + (-y - targets)
        y = y + (q[partner] - q) / 2 + 0.05 * velocity
        references[t % 2] = r + (q + q[partner]) / 2
    learn(x, opt, 12)
    torch.testing.assert_close(x, -y, rtol=0, atol=1e-12)


@pytest.mark.parametrize("schedule", SETTINGS)
@pytest.mark.parametrize(
    ("graph", "options"),
    [
        (PARTNERS, {"weights": Trust()}),
        (PARTNERS, {"weights": Metropolis(), "bits": 1}),
        (graphs.cycle(N), {"weights": DOA(0.99), "constraint": Ball(100)}),
        (LOSSY, {"weights": Trust(), "discount": 0.999}),
    ],
    ids=["two bits", "one bit", "ring", "lossy"],
)
def test_it_learns_nearly_as_well_as_with_whole_rows(schedule, graph, options):
    found = learn(*learner(graph, schedule=schedule, **options), 100)
    whole = learn(*learner(graph, schedule=schedule, **{**options, "bits": None}), 100)
    assert found < min(2.5 * whole, 0.5)  # Agents that did not mix would be at 1.


@pytest.mark.parametrize("bits", [1, 2])
def test_agents_that_start_apart_keep_their_exact_mean_and_close_in_on_it(bits):
    x = 1000 + randn(N, 70)  # A whole copy of 8 bits cannot tell these rows apart.
    mean, opt = x.mean(0), DWDA([x], PARTNERS, weights=Metropolis(), bits=bits)
    x.grad = torch.zeros_like(x)
    for _ in range(80):
        opt.step()
    torch.testing.assert_close(x.mean(0), mean, rtol=0, atol=1e-10)
    assert (x - mean).std() < {1: 0.05, 2: 0.001}[bits]


def test_the_duals_are_what_the_layer_returns(monkeypatch):
    def hooked(layer):
        build(layer)
        layer.register_message_and_aggregate_forward_hook(lambda *call: torch.zeros_like(call[2]))

    build = DualMixing.__init__
    monkeypatch.setattr(DualMixing, "__init__", hooked)
    x, opt = learner(schedule="constant", lr=0.0)
    learn(x, opt, 3)
    assert not x.any()


@pytest.mark.parametrize(("bits", "expected"), [(None, 64), (2, 2.376), (1, 1.376)])
def test_the_traffic_of_adam_in_bits_a_parameter(bits, expected):
    x = torch.zeros(N, 2**16)
    opt = DWDA([x], PARTNERS, schedule="adam", bits=bits)
    learn(x, opt, 2)
    before = opt.bytes_sent
    learn(x, opt, 4)
    assert (opt.bytes_sent - before) * 8 / 4 / x.numel() == pytest.approx(expected, abs=0.01)


def test_every_column_of_the_second_moment_meets_every_partner():
    x, opt = learner(width=3000, lr=0.0, betas=(0.9, 1 - 1e-9), weights=Metropolis())
    x.grad = torch.arange(N).double().unsqueeze(1).expand_as(x)
    opt.step(), opt.step()
    s = opt.state[x]["exp_avg_sq"]
    mean, x.grad = s.mean(), torch.zeros_like(x)
    for _ in range(2 * 127):
        opt.step()
    torch.testing.assert_close(opt.state[x]["exp_avg_sq"], mean.expand_as(x), rtol=0.01, atol=0)


def test_the_others_go_on_without_a_dead_agent_and_free_its_references():
    x, opt = learner(schedule="constant")
    learn(x, opt, 10)
    for t in range(260):
        learn(x, opt, 1, edge_index=PARTNERS(t)[:, (PARTNERS(t) < 3).all(0)])
    assert (x[:3].mean(0) - randn(*x.shape)[:3].mean(0)).abs().max() < 1e-3
    assert (x[:3] - x[:3].mean(0)).std() < 0.2
    assert len(opt.state_dict()["dwda"]["references"]["ends"]) == 4


@pytest.mark.parametrize("schedule", SETTINGS)
def test_a_resumed_run_equals_an_unbroken_one(schedule):
    x, opt = learner(LOSSY, schedule=schedule)
    learn(x, opt, 9)
    state, (other, twin) = through_a_file(opt.state_dict()), learner(LOSSY, schedule=schedule)
    kept = copy.deepcopy(state)
    other.copy_(x)
    twin.load_state_dict(state)
    third, unpickled = pickle.loads(pickle.dumps((x, opt)))
    for run in ((x, opt), (other, twin), (third, unpickled)):
        learn(*run, 9)
        assert torch.equal(run[0], x) and run[1].bytes_sent == opt.bytes_sent
    same_state(state, kept)


@pytest.mark.parametrize(("before", "after"), [(None, 2), (2, None), (2, 1)])
def test_a_checkpoint_opens_under_other_bits(before, after):
    (x, opt), (other, twin) = learner(bits=before, width=640), learner(bits=after, width=640)
    learn(x, opt, 10)
    other.copy_(x)
    twin.load_state_dict(opt.state_dict())
    assert learn(other, twin, 60) < 0.5
    assert ((twin.bytes_sent - opt.bytes_sent) / 60 / x.numel() < 1) == (after is not None)


def test_a_new_group_an_edit_and_an_overflow_leave_the_links_working():
    x, opt = learner(schedule="constant", weights=Metropolis())
    learn(x, opt, 5)
    opt.add_param_group({"params": [late := randn(N, 3)]})
    late.grad = torch.zeros_like(late)
    learn(x, opt, 5)
    x[0] = 1e200
    with pytest.warns(RuntimeWarning, match="overflowing"):
        learn(x, opt, 5)
    x[0] = 0
    assert learn(x, opt, 100) < 0.2 and late.std(0).max() < 1e-6


def test_links_that_are_never_up_both_ways_work_at_eight_bits_and_say_so():
    x, opt = learner(lambda t: graphs.cycle(N, directed=True), schedule="constant")
    with pytest.warns(RuntimeWarning, match="8 bits a parameter, not 2") as caught:
        assert learn(x, opt, 100) < 0.2
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bits": 4}, "1, 2 or None"),
        ({"bits": True}, "1, 2 or None"),
        ({"weights": PushSum()}, "PushSum must hand on"),
        ({"weights": Screen()}, "Screen must see whole rows"),
        ({"exact": True}, "rounding errors"),
        ({"graph": graphs.cycle(N, directed=True)}, "has no opposite"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(options, message):
    with pytest.raises(ValueError, match=message):
        learner(**options)


def test_a_group_has_no_bits_of_its_own():
    with pytest.raises(ValueError, match="pass bits= to DWDA itself"):
        DWDA([{"params": [torch.zeros(N)], "bits": 2}], PARTNERS)
