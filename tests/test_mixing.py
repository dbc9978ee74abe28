import pytest
import torch
from torch_geometric import EdgeIndex
from torch_geometric.data import Batch, Data
from torch_geometric.nn import MessagePassing, Sequential

from dwda_torch import DOA, DWDA, DualMixing, graphs
from tests.helpers import RULES, SCHEDULES, descend

# Asymmetric, sorted by receiver, and with a last agent that has no links.
EDGES = torch.tensor([[1, 3, 0, 2, 0, 1], [0, 0, 1, 2, 3, 3]])
N = 5


def matrix(weight):
    return torch.sparse_coo_tensor(EDGES.flip(0), weight, (N, N), check_invariants=True)


FORMATS = {
    "edge_index": lambda w: (EDGES.flip(1), w.flip(0)),
    "EdgeIndex": lambda w: (EdgeIndex(EDGES), w),
    "sorted EdgeIndex": lambda w: (EdgeIndex(EDGES, sort_order="col"), w),
    "coo": lambda w: (matrix(w),),
    "csr": lambda w: (matrix(w).to_sparse_csr(),),
}


def inputs(*shape, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    y = torch.randn(N, *shape, dtype=dtype, generator=generator)
    return y, torch.rand(EDGES.size(1), dtype=dtype, generator=generator)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(), (3,), (2, 2)])
@pytest.mark.parametrize("name", FORMATS)
def test_equals_the_dense_product(name, shape, dtype):
    y, weight = inputs(*shape, dtype=dtype)
    expected = torch.tensordot(matrix(weight).to_dense(), y, dims=1)
    torch.testing.assert_close(DualMixing()(y, *FORMATS[name](weight)), expected)


@pytest.mark.parametrize("width", [1, 3, 5000])
@pytest.mark.parametrize("name", FORMATS)
def test_adds_into_a_buffer(name, width):
    y, weight = inputs(width, dtype=torch.float32)
    into = torch.ones_like(y)
    assert DualMixing()(y, *FORMATS[name](weight), into=into) is into
    torch.testing.assert_close(into, 1 + matrix(weight).to_dense() @ y)


@pytest.mark.parametrize("name", FORMATS)
def test_gradcheck(name):
    layer = DualMixing()
    arguments = [tensor.requires_grad_() for tensor in inputs(3)]
    assert torch.autograd.gradcheck(lambda y, w: layer(y, *FORMATS[name](w)), arguments)


@pytest.mark.parametrize("name", ["sorted EdgeIndex", "coo", "csr"])
def test_the_fused_path_makes_no_messages(name):
    layer, calls = DualMixing(), []
    layer.register_message_forward_hook(lambda *_: calls.append("message"))
    layer.register_message_and_aggregate_forward_hook(lambda *_: calls.append("fused"))
    y, weight = inputs(3)
    layer(y, *FORMATS[name](weight))
    assert calls == ["fused"]


def test_nothing_dense_at_scale():
    n = 300_000  # A dense matrix would take 360 GB.
    edges = graphs.cycle(n).flip(0)
    weight = torch.full((2 * n,), 0.5, requires_grad=True)
    DualMixing()(torch.ones(n, 2), EdgeIndex(edges, sort_order="col"), weight).sum().backward()
    assert (weight.grad == 2).all()
    x = torch.zeros(n, 2, requires_grad=True)
    x.grad = torch.ones(n, 2)
    opt = DWDA([x], edges, weights=DOA())
    opt.step(losses=torch.ones(n))
    assert opt.mixing_matrix().values().shape == (3 * n,)


def test_the_optimizer_mixes_through_the_layer():
    layers = []
    x = torch.zeros(3, 2, requires_grad=True)
    x.grad = torch.ones(3, 2)
    with torch.nn.modules.module.register_module_forward_hook(lambda m, *_: layers.append(m)):
        DWDA([x], graphs.cycle(3), weights=DOA(), schedule="sqrt").step(losses=torch.ones(3))
    assert [type(layer) for layer in layers] == [DualMixing]
    assert isinstance(layers[0], MessagePassing)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("rule", RULES, ids=repr)
@pytest.mark.parametrize("width", [2, 5000])
def test_the_duals_are_what_the_fused_message_passing_returns(monkeypatch, schedule, rule, width):
    def run(hook):
        def hooked(layer):
            build(layer)
            layer.register_propagate_forward_pre_hook(lambda *_: calls.append("propagate"))
            layer.register_message_and_aggregate_forward_hook(hook)

        monkeypatch.setattr(DualMixing, "__init__", hooked)
        x = torch.zeros(4, width)
        opt = DWDA([x], graphs.cycle(4), weights=rule, schedule=schedule, local_moments=local)
        descend(opt, x, 1 + torch.arange(4.0).unsqueeze(1) / 10, 3)
        descend(opt, x, x, 1)
        return opt.state[x]["dual"]

    build, calls, local = DualMixing.__init__, [], schedule == "adam"
    mixed = run(lambda *_: calls.append("fused"))
    assert calls == ["propagate", "fused"] * 4
    # Without what the layer returns, only Adam's momentum is left of the earlier rounds.
    dropped = run(lambda layer, inputs, sums: torch.zeros_like(sums))
    assert (dropped.abs() < 0.5 * mixed.abs()).all()


def test_compiles_as_one_graph():
    y, weight = (tensor.requires_grad_() for tensor in inputs(3))
    out = torch.compile(DualMixing(), fullgraph=True, backend="aot_eager")(y, EDGES, weight)
    dense = matrix(weight.detach()).to_dense()
    torch.testing.assert_close(out, dense @ y)
    out.sum().backward()
    torch.testing.assert_close(y.grad, dense.T @ torch.ones_like(y))


def test_inside_a_model_on_a_batch():
    y, weight = inputs(3, dtype=torch.float32)
    linear = torch.nn.Linear(3, 2)
    model = Sequential("x, e, w", [(linear, "x -> x"), (DualMixing(), "x, e, w -> x")])
    batch = Batch.from_data_list([Data(k * y, EDGES, edge_weight=k * weight) for k in (1, 2)])
    expected = torch.cat([matrix(k * weight).to_dense() @ linear(k * y) for k in (1, 2)])
    torch.testing.assert_close(model(batch.x, batch.edge_index, batch.edge_weight), expected)


def test_bad_input():
    y, weight = inputs(3)
    with pytest.raises(ValueError, match="one a link"):
        DualMixing()(y, EDGES, weight[:1])
    with pytest.raises(ValueError, match="beside a sparse matrix"):
        DualMixing()(y, matrix(weight), weight)
    with pytest.raises(ValueError, match="5 rows"):
        DualMixing()(y[:4], matrix(weight))
