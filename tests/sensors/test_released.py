"""The first release's results with rules other than `Trust`, and its checkpoints."""

import pickle
from pathlib import Path

import pytest
import torch

from tests.helpers import same_state, through_a_file
from tests.sensors.released import PINNED, ROUNDS, SAVED_AT, STORED, problem, run


@pytest.fixture(scope="module")
def released():
    path = Path(__file__).parents[1] / "fixtures" / "estimator-format-1.pt"
    return torch.load(path, weights_only=True)


@pytest.mark.parametrize("case", PINNED, ids=str)
def test_results_without_a_judge_are_as_released(released, case):
    estimates, _ = run(*problem(*case), range(20))
    torch.testing.assert_close(estimates[[0, 3, 19]], released["pinned"][case], rtol=0, atol=1e-9)


@pytest.mark.parametrize("case", STORED, ids=str)
def test_a_checkpoint_keeps_estimates_and_trust_in_the_rounds_after(released, case):
    (estimator, z, links), stored = problem(*case), released["stored"][case]
    estimator.load_state_dict(stored["state"])
    assert torch.equal(estimator.estimates, stored["estimates"])
    assert torch.equal(estimator.trust, stored["trust"])
    estimates, trust = run(estimator, z, links, range(SAVED_AT, ROUNDS))
    assert ((trust < 0.5) == (stored["trust"] < 0.5)).all()
    # The noise of a reading is 0.1, and the faulty sensor is off by 3.
    apart = 1e-9 if case[0] != "trust" else 0.02 if case[1] == "constant" else 0.3
    torch.testing.assert_close(estimates[::13], stored["later"], rtol=0, atol=apart)


@pytest.mark.parametrize("case", STORED, ids=str)
def test_a_pickle_goes_on_like_its_checkpoint_and_like_its_next_one(released, case):
    (loaded, z, links), stored = problem(*case), released["stored"][case]
    loaded.load_state_dict(stored["state"])
    # The project's own fixture.
    unpickled, again = pickle.loads(stored["pickle"].numpy().tobytes()), problem(*case)[0]
    again.load_state_dict(through_a_file(loaded.state_dict()))
    rounds = range(SAVED_AT, SAVED_AT + 5)
    expected = run(loaded, z, links, rounds)
    for other in (unpickled, again):
        same_state(run(other, z, links, rounds), expected)
        same_state(other.state_dict(), loaded.state_dict())
