"""A large graph is worked on in pieces, which must not change a bit of the result."""

import pytest
import torch

from dwda_torch import DWDA, DualMixing, graphs
from dwda_torch.graphs import chunks
from tests.helpers import RULES, descend, same_state


def run(rule):
    targets = torch.randn(23, 3, generator=torch.Generator().manual_seed(0))
    x = torch.zeros(23, 3, requires_grad=True)
    opt = DWDA([x], graphs.erdos_renyi(23, 0.3), weights=rule)
    descend(opt, x, targets, 10)
    return [x.detach(), opt.mixing_matrix().to_dense()]


@pytest.mark.parametrize("limit", [1, 16])
@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_pieces_give_the_same_run(rule, limit, monkeypatch):
    whole = run(rule)
    monkeypatch.setattr(chunks, "LIMIT", limit)
    same_state(run(rule), whole)


def test_pieces_may_have_no_links(monkeypatch):
    monkeypatch.setattr(chunks, "LIMIT", 2)
    P, y = torch.tensor([[0.0, 0, 0], [1, 2, 0], [0, 0, 0]]), torch.arange(6.0).view(3, 2)
    assert torch.equal(DualMixing()(y, P.to_sparse_csr(), into=torch.ones(3, 2)), 1 + P @ y)


def test_the_layer_does_not_write_to_the_rows_it_reads():
    y = torch.ones(3, 2)
    with pytest.raises(ValueError, match="another tensor"):
        DualMixing()(y, torch.eye(3).to_sparse_csr(), into=y)
