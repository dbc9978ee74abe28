"""A converted optimizer, in a world of one, against the one that it was."""

from functools import partial

import pytest
import torch
from torch.optim import SGD, Adam, AdamW, RMSprop, lr_scheduler

from dwda_torch import DWDA, graphs
from dwda_torch.distributed import Peers
from dwda_torch.integrations.conversion import convert
from dwda_torch.integrations.gossip import mix_without_gradient
from tests.integrations.reference import flat, loss_of, network

OPTIMIZERS = [
    partial(AdamW, betas=(0.8, 0.9), eps=1e-3, weight_decay=0.1),
    partial(Adam, weight_decay=0.1),
    partial(SGD, momentum=0.9, nesterov=True, weight_decay=0.1),
    partial(SGD, momentum=0.5, maximize=True, weight_decay=0.1),
]


def run(make, converted, closures):
    net, steps = network(0), []
    opt = make(
        [{"params": net[1].parameters(), "weight_decay": 0}, {"params": net[3].parameters()}]
    )
    opt.register_step_post_hook(lambda *_: steps.append(None))
    scheduler = lr_scheduler.OneCycleLR(opt, [0.01, 0.03], total_steps=20)
    if converted:
        convert(opt, Peers(graphs.cycle(1)), {})
        assert type(opt) is DWDA

    def closure():
        opt.zero_grad()
        loss_of(net, slice(None)).backward()

    for _ in range(19):
        opt.step(closure if closures else closure())
        scheduler.step()
    assert len(steps) == 19
    return flat(net)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("closures", [False, True])
@pytest.mark.parametrize("make", OPTIMIZERS)
def test_it_takes_the_same_steps_under_a_scheduler_made_before(make, closures):
    assert run(make, True, closures) == pytest.approx(run(make, False, closures), abs=1e-5)


@pytest.mark.parametrize("make", OPTIMIZERS)
def test_groups_that_are_added_later_decay_as_they_would_have(make):
    ends = []
    for converted in (True, False):
        net = network(0)
        opt = make(net[1].parameters(), lr=0.01)
        if converted:
            convert(opt, Peers(graphs.cycle(1)), {})
        opt.add_param_group({"params": net[3].weight})
        opt.add_param_group({"params": net[3].bias, "weight_decay": 0.5})
        for _ in range(10):
            opt.zero_grad()
            loss_of(net, slice(None)).backward()
            opt.step()
        assert [group["weight_decay"] for group in opt.param_groups] == [0.1, 0.1, 0.5]
        ends.append(flat(net))
    assert ends[0] == pytest.approx(ends[1], abs=1e-5)


def test_a_skipped_first_step_of_a_warm_up_runs_one_round():
    opt, peers = AdamW(network(0).parameters()), Peers(graphs.cycle(1))
    convert(opt, peers, {})
    lr_scheduler.LambdaLR(opt, lambda t: t / 10)
    for rounds in (1, 2):
        mix_without_gradient(opt)
        assert peers.rounds == rounds


def test_options_that_would_have_no_effect_are_refused():
    x, peers = torch.zeros(1, 1, requires_grad=True), Peers(graphs.cycle(1))
    with pytest.raises(ValueError, match="DWDA already; pass bits"):
        convert(DWDA([x], peers), peers, {"bits": 2})
    opt = AdamW([x])
    for key, value in {"lr": 0.1, "betas": (0.5, 0.5), "weight_decay": 0.1, "eps": 0.1}.items():
        with pytest.raises(ValueError, match=f"AdamW has its own {key}"):
            convert(opt, peers, {key: value})
    for _ in range(2):  # As when a script trains again.
        convert(opt, peers, {"discount": 0.5})
    assert opt.param_groups[0]["discount"] == 0.5


def test_what_has_no_counterpart_is_refused_and_left_as_it_is():
    x = torch.zeros(1, 1, requires_grad=True)
    x.grad, used = torch.ones(1, 1), Adam([x])
    used.step()
    cases = {
        "RMSprop": RMSprop([x]),
        "amsgrad": Adam([x], amsgrad=True),
        "has state": used,
        "a DWDA on Peers": DWDA([x], graphs.cycle(1)),
    }
    for words, opt in cases.items():
        kind = type(opt)
        with pytest.raises((TypeError, ValueError), match=words):
            convert(opt, Peers(graphs.cycle(1)), {})
        assert type(opt) is kind
