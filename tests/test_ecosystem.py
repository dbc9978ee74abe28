"""The optimizer among torch's own tools."""

import ast
import importlib
import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint import state_dict as helpers
from torch.utils._python_dispatch import TorchDispatchMode

import dwda_torch
from dwda_torch import DOA, DWDA, Agents, Metropolis, clip_grad_norm_, graphs
from tests.helpers import RULES, descend, leaf, same_state

N = 4
RING = graphs.cycle(N)


def noise(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def train(model, opt, rounds):
    for t in rounds:
        opt.zero_grad()
        losses = (model(noise(t, N, 5, 3)) - 1).square().mean((1, 2))
        losses.sum().backward()
        opt.step(losses=losses.detach(), edge_index=graphs.LinkLoss(graphs.complete(N), 0.3)(t))
    opt.zero_grad()


@pytest.mark.filterwarnings("ignore:torch.distributed is (disabled|unavailable)")
@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.parametrize(
    "options",
    [{}, {"schedule": "adam", "exact": True}, {"schedule": "sqrt", "weights": DOA()}],
    ids=str,
)
def test_distributed_checkpoint_resumes_bit_for_bit(options, flatten, tmp_path):
    def build(seed):
        torch.manual_seed(seed)
        model = Agents(nn.Linear(3, 2), N)
        return model, DWDA(model.parameters(), RING, **options)

    how = {"options": helpers.StateDictOptions(flatten_optimizer_state_dict=flatten)}
    whole, resumed = build(0), build(1)
    train(*whole, range(5))
    dcp.save(
        dict(zip("mo", helpers.get_state_dict(*whole, **how), strict=True)), checkpoint_id=tmp_path
    )
    loaded = dict(zip("mo", helpers.get_state_dict(*resumed, **how), strict=True))
    dcp.load(loaded, checkpoint_id=tmp_path)
    helpers.set_state_dict(
        *resumed, model_state_dict=loaded["m"], optim_state_dict=loaded["o"], **how
    )
    for pair in (whole, resumed):
        train(*pair, range(5, 10))
    same_state([part.state_dict() for part in resumed], [part.state_dict() for part in whole])


def test_asking_a_fresh_optimizer_for_its_state_runs_no_round():
    runs = []
    for asked in (False, True):
        torch.manual_seed(0)
        model = Agents(nn.Linear(3, 2), N)
        opt = DWDA(model.parameters(), RING, schedule="adam")
        asked and helpers.get_optimizer_state_dict(model, opt)
        train(model, opt, range(3))
        runs.append(opt.state_dict())
    same_state(*runs)


@pytest.mark.parametrize("schedule", ["adagrad", "adam"])
def test_a_compiled_step_gives_the_eager_result(schedule):
    x, z = leaf(noise(0, N, 3)), leaf(noise(0, N, 3))
    opt, twin = (DWDA([p], RING, schedule=schedule) for p in (x, z))
    step = torch.compile(opt.step, backend="aot_eager")
    for t in range(3):
        x.grad = z.grad = noise(t, N, 3)
        step(edge_index=RING[:, t:])
        twin.step(edge_index=RING[:, t:])
    assert torch.equal(x, z)


@pytest.mark.parametrize("options", [{}, {"schedule": "adam", "weight_decay": 0.1}], ids=str)
def test_a_round_has_as_many_operations_for_many_tensors_as_for_two(options):
    class Count(TorchDispatchMode):
        calls = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.calls += 1
            return function(*args, **kwargs or {})

    def operations(tensors):
        params = [leaf(noise(k, N, 2, 100 // tensors)) for k in range(tensors)]
        for param in params:
            param.grad = torch.ones_like(param)
        opt = DWDA(params, RING, **options)
        for _ in range(4):
            with Count() as count:
                opt.step()
        return count.calls

    assert operations(50) == operations(2)


def test_a_pickle_holds_each_buffer_once():
    params = [leaf(noise(k, N, 500)) for k in range(20)]
    opt = DWDA(params, RING, weights=Metropolis())
    sum(params).sum().backward()
    opt.step()
    assert len(pickle.dumps(opt)) < 5 * 4 * N * 500 * 20


def test_clearing_the_state_starts_again_from_the_parameters():
    x = leaf(noise(0, N, 3))
    opt = DWDA([x], RING, weights=Metropolis(), schedule="constant", momentum=0.9, lr=0.1)
    descend(opt, x, 1.0, 5)
    z = leaf(x)
    opt.state.clear()
    descend(opt, x, 1.0, 5)
    descend(
        DWDA([z], RING, weights=Metropolis(), schedule="constant", momentum=0.9, lr=0.1), z, 1.0, 5
    )
    assert torch.equal(x, z)


@pytest.mark.parametrize(
    "schedule",
    [
        graphs.LinkLoss(RING, 0.5),
        graphs.Periodic(RING, 3),
        graphs.MovingNodes(N, 0.5, speed=0.2),
        lambda t: RING if t % 2 else graphs.complete(N),
    ],
    ids=lambda schedule: type(schedule).__name__,
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_schedule_as_the_graph_gives_each_round_its_links(schedule):
    x, z = leaf(noise(0, N, 3)), leaf(noise(0, N, 3))
    twin, saved = DWDA([z], RING), None
    for t in range(8):
        opt = DWDA([x], schedule)  # Resumed in every round.
        saved and opt.load_state_dict(saved)
        x.grad = z.grad = noise(t, N, 3)
        opt.step()
        twin.step(edge_index=schedule(t))
        saved = opt.state_dict()
    torch.testing.assert_close(x, z)


@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_overflowing_parameters_do_not_spread(rule):
    x = leaf(torch.zeros(6, 2))
    opt = DWDA([x], graphs.complete(6), weights=rule, schedule="constant", lr=0.3)
    descend(opt, x, 1.0, 3)
    x.detach()[4] = 1e30
    with pytest.warns(RuntimeWarning) as caught:
        descend(opt, x, 1.0, 100)
    assert any("parameters of agents 4 " in str(warning.message) for warning in caught)
    assert (x[[0, 1, 2, 3, 5]] - 1).abs().max() < 1e-3


@pytest.mark.parametrize("norm_type", [1, 2, torch.inf])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_clipping_equals_torch_on_each_agent(norm_type, dtype):
    sizes = torch.tensor([0, 0.01, 1, 100])
    grads = [(noise(0, N, 2, 3) * sizes.view(N, 1, 1)).to(dtype), (noise(1, N) * sizes).to(dtype)]
    params = [leaf(grad) for grad in grads]
    for param, grad in zip(params, grads, strict=True):
        param.grad = grad.clone()
    norms = clip_grad_norm_(iter([*params, leaf(torch.zeros(7))]), 0.5, norm_type)
    for i in range(N):
        own = [leaf(grad[i].double()) for grad in grads]
        for param in own:
            param.grad = param.detach().clone()
        norm = nn.utils.clip_grad_norm_(own, 0.5, norm_type)
        assert float(norms[i]) == pytest.approx(float(norm), rel=1e-5)
        for ours, theirs in zip(params, own, strict=True):
            torch.testing.assert_close(ours.grad[i], theirs.grad.to(dtype), rtol=1e-2, atol=1e-6)


@pytest.mark.parametrize("sparse", [False, True])
def test_clipping_keeps_huge_and_broken_gradients_to_their_agents(sparse):
    x = leaf(torch.zeros(3, 2))
    grad = torch.tensor([[3e30, 4e30], [torch.nan, 1], [0.3, 0.4]])
    x.grad = grad.to_sparse() if sparse else grad
    clip_grad_norm_(x, 1.0)
    expected = torch.tensor([[0.6, 0.8], [torch.nan, 1], [0.3, 0.4]])
    torch.testing.assert_close(x.grad.to_dense(), expected, equal_nan=True)


def test_clipping_refuses_an_ordinary_module():
    model = nn.Sequential(nn.Linear(3, 2), nn.Linear(2, 1))
    model(torch.ones(3)).backward()
    with pytest.raises(ValueError, match="one row for each agent"):
        clip_grad_norm_(model.parameters(), 1.0)


def test_released_module_paths_resolve():
    assert importlib.import_module("dwda_torch.mixing").DualMixing is dwda_torch.DualMixing
    assert importlib.import_module("dwda_torch.settings").Described is not None


def test_imports_point_one_way():
    order = "checkpoint graphs constraints weights network optim agents distributed sensors"
    layers = [*order.split(), "analysis", "files", "reporting", "integrations", "monitor", "cli"]
    root, imports = Path(dwda_torch.__file__).parent, {}
    for path in root.glob("*/**/*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        tree, imports[parts] = ast.parse(path.read_text("utf-8")), set()
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*parts[: -node.level], *filter(None, (node.module or "").split(".")))
                imports[parts] |= {base, *((*base, alias.name) for alias in node.names)}
    for parts, targets in imports.items():
        for target in targets:
            if target and target[0] in layers:
                assert layers.index(target[0]) <= layers.index(parts[0]), (parts, target)
    # Within a package too: peel off the modules that import nothing that is left.
    while free := [parts for parts, targets in imports.items() if not targets & imports.keys()]:
        imports = {parts: targets for parts, targets in imports.items() if parts not in free}
    assert not imports
