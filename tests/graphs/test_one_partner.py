import math

import pytest
import torch

from dwda_torch import graphs


def averaging(schedule, n, rounds):
    product = torch.eye(n, dtype=torch.float64)
    for t in range(rounds):
        senders, receivers = schedule(t)
        product[receivers] = (product[receivers] + product[senders]) / 2
    return product


@pytest.mark.parametrize("n", [*range(1, 20), 33, 64, 100])
def test_each_agent_has_one_partner_a_round_and_few_in_all(n):
    schedule, period = graphs.OnePartner(n), max(math.ceil(math.log2(n)), 1)
    for t in range(period + 1):
        partners = dict(schedule(t).T.tolist())
        assert len(partners) == schedule(t).size(1) == n - n % 2
        assert all(partners[j] == i != j for i, j in partners.items())
    assert torch.bincount(schedule.possible[0], minlength=1).max() <= period
    exact = n.bit_count() == 1
    error = averaging(schedule, n, period if exact else 8 * period) - 1 / n
    assert torch.linalg.matrix_norm(error, 2) <= (0 if exact else 0.01)


@pytest.mark.parametrize("n", [0, 2.5, True])
def test_a_bad_number_of_agents_is_refused(n):
    with pytest.raises(ValueError, match="whole number"):
        graphs.OnePartner(n)


def test_a_schedule_can_lose_links():
    schedule = graphs.OnePartner(16)
    lossy, kept = graphs.LinkLoss(schedule, 0.25), 0
    for t in range(200):
        links = set(map(tuple, lossy(t).T.tolist()))
        assert links <= set(map(tuple, schedule(t).T.tolist()))
        kept += len(links)
    assert kept / 200 / 16 == pytest.approx(0.75, abs=0.04)
    with pytest.raises(ValueError, match="possible"):
        graphs.LinkLoss(lambda t: schedule(t), 0.25)
