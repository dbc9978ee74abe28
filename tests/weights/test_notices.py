"""`Trust` says whom it mutes or doubts, and what a step costs on a device."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

from dwda_torch import DWDA, Metropolis, Trust, graphs
from dwda_torch.weights import TrustWarning
from tests.helpers import through_a_file

GRAPH = graphs.random_regular(10)


def build(width=150, graph=GRAPH, **options):
    x = torch.zeros(10, width)
    return x, DWDA([x], graph, **{"schedule": "constant", "lr": 0.05, **options})


def run(x, opt, rounds, scale=1.0, offset=0.0):
    """Agent 3's noise is scaled and shifted."""
    for t in rounds:
        noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(t))
        noise[3] = scale * noise[3] + offset
        x.grad = x - noise
        opt.step()


@pytest.mark.filterwarnings("always::dwda_torch.weights.TrustWarning")
@pytest.mark.parametrize(
    ("width", "strict", "fault", "words"),
    [
        (150, False, {}, []),
        (150, True, {}, []),
        (150, False, {"scale": 1e3}, ["muting agent 3", '"wild"', "weights=Metropolis()"]),
        (150, False, {"scale": 8}, ["muting agent 3", '"noise"', "weights=Metropolis()"]),
        (100, False, {"offset": 2}, ["muting agent 3", '"offset"', "weights=Metropolis()"]),
        (150, False, {"offset": 3}, ["doubt of agent 3", '"hard"', "strict=True"]),
        (150, False, {"offset": 1, "scale": 0}, ["doubt of agent 3", '"offset"', "strict=True"]),
        (150, True, {"scale": 3}, ["muting agent 3", '"hard"', "Trust() or Metropolis()"]),
    ],
)
def test_it_says_once_whom_it_mutes_or_doubts(width, strict, fault, words, recwarn):
    x, opt = build(width, weights=Trust(strict))
    run(x, opt, range(600), **fault)
    said = [str(warning.message) for warning in recwarn if warning.category is TrustWarning]
    assert len(said) == bool(words)
    assert all(word in said[0] for word in words)
    assert (opt.share < 1).tolist() == [i == 3 and "muting" in str(said) for i in range(10)]


def test_so_it_does_when_rare_spikes_keep_the_trust_low():
    x, opt = build()
    with pytest.warns(TrustWarning, match="muting agent 3"):
        for t in range(0, 300, 25):
            run(x, opt, [t], scale=1e4)
            run(x, opt, range(t + 1, t + 25))


def test_a_repaired_agent_is_not_in_doubt(recwarn):
    x, opt = build()
    run(x, opt, range(400), scale=1e3)
    run(x, opt, range(400, 650))
    assert ["muting" in str(warning.message) for warning in recwarn] == [True]


def test_a_short_fault_is_not_worth_a_warning(recwarn):
    x, opt = build()
    run(x, opt, range(100))
    run(x, opt, range(100, 103), scale=1e3)
    run(x, opt, range(103, 400))
    assert not recwarn and opt.share.min() == 1


@pytest.mark.filterwarnings("error::dwda_torch.weights.TrustWarning")
def test_a_warning_that_is_raised_leaves_the_step_complete():
    (x, opt), (twin, quiet) = build(), build()
    with pytest.raises(TrustWarning):
        run(x, opt, range(300), scale=1e3)
    with pytest.warns(TrustWarning):
        run(twin, quiet, range(opt.state_dict()["dwda"]["network"]["rounds"]), scale=1e3)
    assert torch.equal(x, twin)


def test_suspicion_is_the_size_over_the_typical_one():
    x, opt = build()
    assert opt.suspicion.tolist() == [1] * 10
    run(x, opt, range(500), scale=3)
    assert opt.suspicion.tolist() == pytest.approx([1, 1, 1, 3, *[1] * 6], rel=0.1)
    x, opt = build(weights=Metropolis())
    run(x, opt, range(3), scale=3)
    assert opt.suspicion.tolist() == [1] * 10


@pytest.mark.parametrize("strict", [False, True])
def test_a_checkpoint_opens_under_either_strictness(strict):
    (x, first), (later, opt) = build(weights=Trust(not strict)), build(weights=Trust(strict))
    run(x, first, range(150), scale=3)
    later.copy_(x)
    opt.load_state_dict(through_a_file(first.state_dict()))
    run(later, opt, range(150, 250), scale=3)
    assert (first.share[3], opt.share[3]) == ((1, 0) if strict else (0, 1))


@pytest.mark.parametrize("width", [3, 150])
def test_a_muted_agent_leaves_exact_exact_on_a_switching_graph(width):
    optima = torch.linspace(0, 1, 10).unsqueeze(1)
    x, opt = build(width, graphs.LinkLoss(GRAPH, 0.3), exact=True)
    for _ in range(1000):
        x.grad = x - optima
        x.grad[3] += 1e4
        opt.step()
    assert (x - (optima.sum() - optima[3]) / 9).abs().max() < 1e-3


READS = ("item", "tolist", "numpy", "cpu", "equal", "nonzero", "__bool__", "__int__", "__float__")


class Spy(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.reads, self.types = 0, set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.reads += function.__name__ in READS
        self.types.add(getattr(result, "dtype", None))
        return result


@pytest.mark.parametrize("schedule", ["adagrad", "adam"])
@pytest.mark.parametrize("scale", [1, 1e3])
def test_a_step_reads_the_device_three_times_and_needs_no_float64(schedule, scale):
    x, opt = build(300, schedule=schedule)
    run(x, opt, range(40), scale)
    for t in range(40, 60):
        with Spy() as spy:
            run(x, opt, [t], scale)
        assert 0 < spy.reads <= 3
        assert torch.float32 in spy.types and torch.float64 not in spy.types
