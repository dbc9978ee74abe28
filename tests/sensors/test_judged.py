"""The judges' results in release b7a534d, and that release's checkpoints and pickles."""

import lzma
import pickle
from importlib import import_module
from pathlib import Path

import pytest
import torch

from dwda_torch.sensors import Trace
from tests.helpers import same_state, through_a_file
from tests.sensors.judged import CASES, EVERY, ROUNDS, SAVED_AT, STORED, problem, run


@pytest.fixture(scope="module")
def released():
    path = Path(__file__).parents[1] / "fixtures" / "estimator-format-2.pt"
    return torch.load(path, weights_only=True)


def assert_as_pinned(trace, pinned, start, case):
    if case[0] != "constant":
        return assert_the_same_faults_fail(trace, pinned, start)
    assert torch.equal(trace.kind, pinned["kind"][start:])
    for name in ("estimates", "expected", "trust"):
        ours = getattr(trace, name)[-start % EVERY :: EVERY]
        theirs = pinned[name][-len(ours) :]
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-10, equal_nan=True)


def assert_the_same_faults_fail(trace, pinned, start):
    """The first three sensors have faults. The release also accused a few sound readings."""
    was, fails = ((pinned["kind"] > 0) & (pinned["kind"] < 6))[start:], trace.trust < 0.5
    assert was[:, :3].any(0).all() and (was & ~fails)[:, :3].sum() <= (start == 0)
    assert (fails & ~was).sum() <= (5 if start == 0 else 0)  # A frozen one is found sooner.
    ours = trace.estimates[-start % EVERY :: EVERY][2:]
    torch.testing.assert_close(ours, pinned["estimates"][-len(ours) :], rtol=0, atol=0.1)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_results_are_as_released(released, case):
    assert_as_pinned(run(*problem(*case), 0, ROUNDS), released["pinned"][case], 0, case)


@pytest.mark.parametrize("case", STORED, ids=str)
def test_a_checkpoint_shows_its_last_round_and_continues(released, case):
    (estimator, z, links), stored = problem(*case), released["stored"][case]
    estimator.load_state_dict(stored["state"])
    shown = {name: getattr(estimator, name) for name in Trace._fields}
    torch.testing.assert_close(shown, stored["shown"], rtol=0, atol=1e-12, equal_nan=True)
    trace = run(estimator, z, links, SAVED_AT, ROUNDS)
    assert_as_pinned(trace, released["pinned"][case], SAVED_AT, case)


@pytest.mark.parametrize("case", STORED, ids=str)
def test_a_pickle_goes_on_like_its_checkpoint_and_like_its_next_one(released, case):
    (loaded, z, links), stored = problem(*case), released["stored"][case]
    loaded.load_state_dict(stored["state"])
    # The project's own fixture.
    unpickled = pickle.loads(lzma.decompress(stored["pickle"].numpy().tobytes()))
    again = problem(*case)[0]
    again.load_state_dict(through_a_file(loaded.state_dict()))
    expected = run(loaded, z, links, SAVED_AT, ROUNDS)
    for other in (unpickled, again):
        same_state(run(other, z, links, SAVED_AT, ROUNDS), expected)
        same_state(other.state_dict(), loaded.state_dict())


def test_the_tunable_constants_are_at_their_released_path():
    old, moved = (
        import_module(f"dwda_torch.sensors.{name}.constants") for name in ("field", "moving")
    )
    assert old is moved
