"""`replay`, and the ways in which rounds can be split without changing a bit."""

import copy
import pickle
from itertools import pairwise

import numpy as np
import pytest
import torch

from dwda_torch import Ball, Box, Estimator, Metropolis, graphs
from dwda_torch.sensors import Trace
from dwda_torch.sensors.compiled import judge
from tests.helpers import same_state, through_a_file

N, ROWS = 9, 70
GRAPH = graphs.erdos_renyi(N, 0.5, seed=1)
MODES = [{}, {"memory": 5}, {"memory": 10, "follow_changes": True}]
LOSSY = graphs.LinkLoss(GRAPH, 0.3, symmetric=False)


def problem(p=1, d=1, graph=GRAPH, **options):
    """Sensors with gaps, a shift and spikes, and one relay."""
    rng = np.random.default_rng(0)
    H = rng.uniform(0.5, 1.5, (N, p, d))
    H[-1] = 0
    z = 20 * H.sum(2) + rng.normal(0, 0.1, (ROWS, N, p))
    z[40:, 0] += 5
    z[35::7, 1] -= 30
    z[rng.random(z.shape) < 0.1] = np.nan
    return Estimator(graph, H, **options), z


def sometimes(t):
    return LOSSY(t) if t % 3 else None


def row_by_row(estimator, z, links=None):
    rows = []
    for t, row in enumerate(z):
        estimator.update(row, links(t) if links else None)
        rows.append([getattr(estimator, name) for name in Trace._fields])
    return Trace(*map(torch.stack, zip(*rows, strict=True)))


@pytest.mark.parametrize("mode", MODES, ids=str)
@pytest.mark.parametrize(
    ("options", "links"),
    [({}, None), ({"constraint": Box(0, 20)}, sometimes), ({"p": 2, "covariance": [2] * N}, None)],
)
@pytest.mark.parametrize("way", ["threads", "network"])
def test_threads_and_the_networks_own_weights_give_the_same(monkeypatch, mode, options, links, way):
    plain, z = problem(**mode, **options)
    expected = plain.replay(z, links)
    assert expected.trust[-1, 0] < 0.5
    if way == "threads":
        monkeypatch.setattr(judge, "_LINKS_A_THREAD", 1)
        monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    else:
        monkeypatch.setattr(judge, "JudgedByCaller", None)
    estimator, close = problem(**mode, **options)[0], 0 if way == "threads" else 1e-9
    ours = estimator.replay(z, links)
    torch.testing.assert_close(ours, expected, rtol=0, atol=close, equal_nan=True)
    torch.testing.assert_close(estimator.mixing_matrix(), plain.mixing_matrix())
    assert estimator.state_dict()["network"]["rounds"] == ROWS


@pytest.mark.parametrize("mode", MODES[::2], ids=str)
@pytest.mark.parametrize(
    ("options", "links"),
    [
        ({}, None),
        ({}, sometimes),
        ({}, lambda t: graphs.complete(N) if t == 30 else None),
        ({"graph": LOSSY}, None),
        ({"p": 2, "d": 2, "constraint": Ball(25)}, None),
        ({"weights": Metropolis()}, None),
    ],
    ids=["fixed", "lossy", "growing", "schedule", "vector", "no judge"],
)
def test_chunks_checkpoints_and_copies_change_no_bit(mode, options, links):
    whole, z = problem(**mode, **options)
    expected = row_by_row(whole, z, links)

    def reloaded(estimator):
        fresh, _ = problem(**mode, **options)
        fresh.load_state_dict(through_a_file(estimator.state_dict()))
        return fresh

    estimator, parts = problem(**mode, **options)[0], []
    ways = [reloaded, lambda e: e, copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e)), reloaded]
    for (start, stop), carry in zip(pairwise([0, 5, 5, 20, 45, ROWS]), ways, strict=True):
        shifted = links and (lambda t, start=start: links(start + t))
        parts.append(estimator.replay(z[start:stop], shifted))
        estimator = carry(estimator)
    same_state([torch.cat(part) for part in zip(*parts, strict=True)], list(expected))
    same_state(estimator.state_dict(), whole.state_dict())


@pytest.mark.parametrize(
    "damage",
    [
        lambda state: state["state"].update(sums=state["state"]["sums"][1:]),
        lambda state: state["state"].pop("channels/count"),
        lambda state: state["network"]["links"].masked_fill_(~state["network"]["home"], 10**6),
    ],
    ids=["shape", "field", "links"],
)
def test_a_damaged_checkpoint_does_not_reach_compiled_code(damage):
    estimator, z = problem()
    estimator.update(z[0], graphs.complete(N))
    before, damaged = estimator.state_dict(), estimator.state_dict()
    damage(damaged)
    with pytest.raises(ValueError, match=r"damaged|another shape"):
        estimator.load_state_dict(damaged)
    same_state(estimator.state_dict(), before)


def test_a_shallow_copy_leaves_the_checkpoint_of_the_original_right():
    estimator, z = problem()
    twin = copy.copy(estimator)
    estimator.replay(z[:45])
    assert estimator.trust[0] < 0.5
    assert torch.equal(estimator.state_dict()["network"]["per_agent"]["trust"], estimator.trust)
    assert torch.equal(twin.trust, estimator.trust)


def test_results_have_the_type_of_h_and_stay_as_they_were():
    z = torch.rand(30, 4, 1)
    estimator = Estimator(graphs.cycle(4), torch.ones(4, 1, 1))
    trace = estimator.replay(z)
    types = [torch.float32, torch.bool, torch.float32, torch.float32, torch.int8]
    assert [part.dtype for part in trace] == types
    results = [*trace, *(getattr(estimator, name) for name in Trace._fields)]
    assert not any(part.is_inference() for part in results)
    kept = [part.clone() for part in results]
    estimator.replay(z + 100)
    same_state(results, kept)


@pytest.mark.parametrize(
    ("act", "error", "message"),
    [
        (lambda e, z: e.replay(z[0]), ValueError, r"shape \[rows, 9, 1\]"),
        (lambda e, z: e.replay(z, [GRAPH] * ROWS), TypeError, "function of the row"),
        (lambda e, z: e.replay(z, lambda t: graphs.cycle(N + t // 20)), ValueError, "out of range"),
        (lambda e, z: problem(sensitivity=0), ValueError, "positive"),
        (
            lambda e, z: e.load_state_dict(problem(sensitivity=2)[0].state_dict()),
            ValueError,
            "sens",
        ),
    ],
)
def test_bad_input_changes_nothing(act, error, message):
    estimator, z = problem()
    estimator.replay(z)
    before = estimator.state_dict()
    with pytest.raises(error, match=message):
        act(estimator, z)
    same_state(estimator.state_dict(), before)
