"""What users expect of any torch optimizer, over every rule and schedule."""

import copy
import pickle
from functools import partial

import pytest
import torch
from torch.optim.lr_scheduler import CosineAnnealingLR, ExponentialLR

from dwda_torch import DWDA, Ball, graphs
from tests.helpers import RULES, SCHEDULES, descend, leaf, same_state, through_a_file

N = 4
# Not regular, so that the rules differ.
GRAPH = graphs.path(N)


def values(seed, *shape):
    return torch.randn(N, *shape or (3,), generator=torch.Generator().manual_seed(seed))


START, TARGETS = values(0), 1 + 0.3 * values(1)


@pytest.fixture(params=SCHEDULES)
def schedule(request):
    return request.param


@pytest.fixture(params=RULES, ids=repr)
def make(request, schedule):
    return partial(DWDA, graph=GRAPH, weights=request.param, schedule=schedule)


def plain_run(make, rounds=5, start=START, targets=TARGETS, **options):
    x = leaf(start)
    opt = make([x], **options)
    descend(opt, x, targets, rounds)
    return x, opt


def backward(params, targets=TARGETS):
    losses = sum(0.5 * (p.float() - targets).square().flatten(1).sum(1) for p in params)
    losses.sum().backward()
    return losses.detach()


def test_closure(make):
    x = leaf(START)
    opt, returned = make([x]), []

    def closure():
        opt.zero_grad()
        returned.append(backward([x]))
        return returned[-1]

    for _ in range(5):
        with torch.no_grad():
            assert opt.step(closure) is returned[-1]
    assert len(returned) == 5
    assert torch.equal(x, plain_run(make)[0])


def test_groups_keep_their_own_options(make):
    slow, fast, bounded = (leaf(torch.zeros(N, 3)) for _ in range(3))
    groups = [{"params": [slow], "lr": 0.01}, {"params": [fast]}]
    opt = make([*groups, {"params": [bounded], "constraint": Ball(0.05)}], lr=0.5)
    opt.step(losses=backward([slow, fast, bounded]))
    torch.testing.assert_close(fast, 50 * slow)
    torch.testing.assert_close(bounded.norm(dim=1), torch.full((N,), 0.05))


def test_add_param_group_in_mid_run(make):
    x, opt = plain_run(make)
    late = leaf(torch.full((N, 3), 2.0))
    with pytest.raises(ValueError, match="leading dimension"):
        opt.add_param_group({"params": [leaf(torch.zeros(N + 1))]})
    opt.add_param_group({"params": [late], "lr": 0.1})
    assert len(opt.param_groups) == 2
    opt.zero_grad()
    opt.step(losses=backward([x, late]))
    assert ((late > 1.7) & (late < 2)).all()


def test_named_parameters_and_hooks(make):
    x = leaf(START)
    opt, calls = make([("x", x)]), []
    copy.deepcopy(opt)
    opt.load_state_dict(opt.state_dict())
    opt.register_step_pre_hook(lambda *_: calls.append("pre"))
    opt.register_step_post_hook(lambda *_: calls.append("post"))
    opt.register_state_dict_post_hook(lambda _, state: calls.append(sorted(state)))
    opt.register_load_state_dict_post_hook(lambda loaded: calls.append(len(loaded.state)))
    descend(opt, x, TARGETS, 1)
    opt.load_state_dict(opt.state_dict())
    assert calls == ["pre", "post", ["dwda", "param_groups", "state"], 1]
    assert opt.param_groups[0]["param_names"] == ["x"]


def test_parameters_without_gradients_are_left_alone(make):
    x, unused, frozen = leaf(START), leaf(START), leaf(torch.ones(7)).requires_grad_(False)
    opt = make([frozen, unused, x])
    descend(opt, x, TARGETS, 5)
    assert torch.equal(x, plain_run(make)[0])
    assert torch.equal(unused, START)
    assert torch.equal(frozen, torch.ones(7))
    before = x.detach().clone()
    opt.zero_grad()
    opt.step(losses=torch.ones(N))
    assert torch.equal(x, before)


@pytest.mark.parametrize(
    "arrange",
    [lambda t: t.contiguous(memory_format=torch.channels_last), lambda t: t.mT.contiguous().mT],
    ids=["channels_last", "transposed"],
)
def test_memory_layout_does_not_matter(make, arrange):
    start, targets = values(2, 3, 2, 2), values(3, 3, 2, 2)
    x, opt = plain_run(make, 5, arrange(start), targets, constraint=Ball(2))
    expected, twin = plain_run(make, 5, start, targets, constraint=Ball(2))
    assert x.stride() == arrange(start).stride() != start.stride()
    torch.testing.assert_close(x, expected)
    with opt.averaged(), twin.averaged():
        torch.testing.assert_close(x, expected)


@pytest.mark.parametrize("sparse", [False, True])
def test_gradients_are_read_and_never_written(make, sparse):
    x = leaf(START)
    opt = make([x])
    for _ in range(5):
        dense = x.detach() - TARGETS
        x.grad = dense.to_sparse() if sparse else dense.clone()
        opt.step(losses=0.5 * dense.square().sum(1))
        assert torch.equal(x.grad.to_dense(), dense)
    assert torch.equal(x, plain_run(make)[0])


@pytest.mark.parametrize(
    "anneal", [partial(CosineAnnealingLR, T_max=150), partial(ExponentialLR, gamma=0.97)]
)
def test_annealing_to_zero_keeps_what_was_learned(make, anneal):
    x = leaf(torch.zeros(N, 3))
    opt = make([x], lr=1.0)
    scheduler = anneal(opt)
    for _ in range(150):
        descend(opt, x, 1.0, 1)
        scheduler.step()
    trained = x.detach().clone()
    opt.param_groups[0]["lr"] = 0.0
    descend(opt, x, 1.0, 50)
    torch.testing.assert_close(x.detach(), trained, atol=1e-4, rtol=0)
    assert (x - 1).abs().max() < 0.3


def test_autocast_and_grad_scaler(make):
    x = leaf(START)
    opt, scaler = make([x]), torch.amp.GradScaler("cpu", init_scale=1024.0)
    for t in range(6):
        opt.zero_grad()
        with torch.autocast("cpu", dtype=torch.bfloat16):
            losses = 0.5 * (x - TARGETS).square().sum(1)
            scaler.scale(losses.sum() * (torch.inf if t == 2 else 1)).backward()
            scaler.step(opt, losses=losses)
        scaler.update()
    assert torch.equal(x, plain_run(make)[0])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_keeps_float32_sums(make, dtype):
    # Each step is far below the spacing of half-precision numbers near one.
    def run(x, opt, rounds):
        for _ in range(rounds):
            x.grad = torch.ones_like(x)
            opt.step(losses=torch.ones(N))

    x, full = leaf(torch.ones(N, 3, dtype=dtype)), leaf(torch.ones(N, 3))
    opt, twin = make([x], lr=2e-4), make([full], lr=2e-4)
    run(x, opt, 10)
    resumed = make([x], lr=2e-4)
    resumed.load_state_dict(through_a_file(opt.state_dict()))
    run(x, resumed, 10)
    run(full, twin, 20)
    same_state(resumed.state[x], twin.state[full])
    assert torch.equal(x, full.to(dtype))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_copies_run_on_by_themselves(make, clone):
    x, opt = plain_run(make, constraint=Ball(1.5))
    other, twin = clone((x, opt))
    descend(twin, other, TARGETS, 5)
    assert not torch.equal(x, other)
    descend(opt, x, TARGETS, 5)
    assert torch.equal(x, other)


@pytest.mark.parametrize("rounds", [0, 5])
@pytest.mark.parametrize("write", [lambda x: x.detach(), lambda x: x.data], ids=["copy", "data"])
def test_a_loaded_model_is_not_reset(make, schedule, rounds, write):
    x, opt = plain_run(make, rounds)
    write(x).copy_(torch.full((N, 3), 7.0))
    descend(opt, x, 7.0, 3)
    # As in torch, Adam's moments outlive a load, and move it by about lr a step.
    assert (x - 7).abs().max() <= (5e-3 if schedule == "adam" and rounds else 0)


def test_a_converted_model_continues(make):
    model = torch.nn.ParameterList([leaf(START)])
    opt = make(model.parameters())
    descend(opt, model[0], TARGETS, 5)
    model.double()
    descend(opt, model[0], TARGETS, 5)
    assert opt.state[model[0]]["dual"].dtype == torch.float64
    torch.testing.assert_close(model[0].float(), plain_run(make, 10)[0])


@pytest.mark.parametrize("model_first", [True, False])
def test_resuming_is_bit_identical(make, model_first):
    links = graphs.LinkLoss(graphs.complete(N), 0.4)

    def build():
        params = [leaf(START), leaf(torch.ones(N, 3))]
        groups = [{"params": params[:1], "constraint": Ball(1.5)}, {"params": params[1:]}]
        opt = make(groups, discount=0.99)
        return params, opt, CosineAnnealingLR(opt, 24)

    def run(params, opt, scheduler, rounds):
        for t in rounds:
            opt.zero_grad()
            opt.step(losses=backward(params, TARGETS + values(t)), edge_index=links(t))
            scheduler.step()

    params, opt, scheduler = whole = build()
    run(*whole, range(12))
    saved = through_a_file([[p.detach() for p in params], opt.state_dict(), scheduler.state_dict()])
    untouched = copy.deepcopy(saved)
    run(*whole, range(12, 24))

    resumed = build()
    loads = [
        lambda: [p.detach().copy_(v) for p, v in zip(resumed[0], saved[0], strict=True)],
        lambda: resumed[1].load_state_dict(saved[1]),
    ]
    for load in loads if model_first else reversed(loads):
        load()
    resumed[2].load_state_dict(saved[2])
    run(*resumed, range(12, 24))
    same_state([resumed[0], resumed[1].state_dict()], [params, opt.state_dict()])
    same_state(saved[:2], untouched[:2])


def test_looking_at_the_average_does_not_change_the_run(make):
    x, opt = plain_run(make, constraint=Ball(1.5))
    with opt.averaged():
        pass
    descend(opt, x, TARGETS, 5)
    expected, twin = plain_run(make, 10, constraint=Ball(1.5))
    same_state([x, opt.state_dict()], [expected, twin.state_dict()])
