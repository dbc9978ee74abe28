"""Input that is ignored, or that would bias a run, is reported; an edit is picked up."""

import networkx as nx
import pytest
import torch
from torch_geometric.data import Data

from dwda_torch import DWDA, Estimator, Metropolis, graphs
from dwda_torch.weights import WeightRule
from tests.helpers import descend, leaf

RING = graphs.cycle(5)


def weighted(kind, weight):
    if kind == "networkx":
        return nx.Graph((i, (i + 1) % 5, {"weight": weight}) for i in range(5))
    return Data(edge_index=RING, num_nodes=5, **{kind: torch.full((10,), weight)})


@pytest.mark.parametrize("kind", ["networkx", "edge_weight", "edge_attr"])
@pytest.mark.parametrize(
    "use",
    [
        lambda graph: DWDA([torch.zeros(5, 1)], graph),
        lambda graph: Estimator(graph, torch.ones(5, 1, 1)),
        lambda graph: graphs.LinkLoss(graph, 0.1),
    ],
    ids=["optimizer", "estimator", "schedule"],
)
def test_edge_weights_are_not_dropped_without_a_word(kind, use, recwarn):
    use(weighted(kind, 1.0))
    assert not recwarn
    with pytest.warns(UserWarning, match="edge weights are ignored"):
        use(weighted(kind, 0.3))


class Own(WeightRule):
    def __init__(self, weigh):
        self._weigh = weigh

    def weigh(self, round, heard):
        return self._weigh(round, torch.ones(len(round.links)))


@pytest.mark.parametrize(
    ("weigh", "message"),
    [
        (lambda round, ones: round.normalise(ones), None),
        (lambda round, ones: 1.2 * round.normalise(ones), "sum to 1.2, not to 1"),
        (lambda round, ones: round.normalise(ones) * (1 - 0.01 * (round.up is not None)), "0.99"),
        (lambda round, ones: round.normalise(0 * ones), "sum to nan"),
        (lambda round, ones: ones / 3, "a link that is down"),
    ],
)
def test_a_rule_that_does_not_average_is_reported_once(weigh, message, recwarn):
    x = torch.zeros(5, 1)
    opt = DWDA([x], RING, weights=Own(weigh))
    for links in (None, RING[:, 2:], RING[:, 2:]):
        x.grad = torch.ones(5, 1)
        opt.step(edge_index=links)
        if not x.isfinite().all():
            break
    said = [str(warning.message) for warning in recwarn]
    assert [message in text for text in said] == ([True] if message else [])


LAYOUTS = {
    "transposed": lambda x: x.mT.contiguous().mT,
    "agents last": lambda x: x.permute(3, 1, 2, 0).contiguous().permute(3, 1, 2, 0),
    "channels last": lambda x: x.contiguous(memory_format=torch.channels_last),
    "with gaps": lambda x: x.repeat_interleave(2, dim=1)[:, ::2],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("n", [4, 5])
@pytest.mark.parametrize("width", [2, 12, 40])
@pytest.mark.parametrize("agent", [1, 3])
def test_an_edit_of_one_agent_is_picked_up_in_any_layout(layout, n, width, agent):
    ends = []
    for arrange in (torch.clone, LAYOUTS[layout]):
        x = arrange(torch.full((n, 3, width, width), 5.0)).requires_grad_()
        other = leaf(torch.ones(n, 2))
        opt = DWDA([x, other], graphs.cycle(n), weights=Metropolis())
        descend(opt, x, 4.0, 1)
        x.data[agent] = 0
        descend(opt, x, 4.0, 1)
        ends.append(x.detach())
    torch.testing.assert_close(*ends)
    assert ends[0][agent].max() < 4
