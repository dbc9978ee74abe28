"""`DualMixing` under autograd, torch.func and torch.compile, in every input format."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close
from torch_geometric import EdgeIndex

from dwda_torch import DualMixing
from dwda_torch.graphs import chunks
from tests.test_mixing import EDGES, N, inputs, matrix
from tests.test_mixing import FORMATS as COMMON

FORMATS = {**COMMON, "csc": lambda w: (matrix(w).to_sparse_csc(),)}
SPARSE = ("coo", "csr", "csc")
every_format = pytest.mark.parametrize("name", FORMATS)


def skip_unless_torch_can(attempt):
    """For what older releases of torch cannot do even without the layer."""
    try:
        attempt()
    except RuntimeError as error:
        pytest.skip(f"torch {torch.__version__} fails by itself: {error}")


@every_format
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_derivatives_in_y(name, dtype):
    y, weight = inputs(2, dtype=dtype)
    layer, graph = DualMixing(), FORMATS[name](weight)

    def mixed(y):
        return layer(y, *graph).square()

    y.requires_grad_()
    assert gradcheck(mixed, y, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(mixed, y, check_fwd_over_rev=True, check_batched_grad=True)


@every_format
def test_derivatives_in_y_and_the_weights(name, monkeypatch):
    monkeypatch.setattr(chunks, "LIMIT", 8)
    layer, arguments = DualMixing(), [tensor.requires_grad_() for tensor in inputs(2)]

    def mixed(y, weight):
        return layer(y, *FORMATS[name](weight))

    # Torch has no forward mode for building a sparse tensor.
    assert gradcheck(mixed, arguments, check_forward_ad=name not in SPARSE)
    assert gradgradcheck(mixed, arguments, check_fwd_over_rev=name not in SPARSE)


@every_format
def test_torch_func(name):
    y, weight = inputs(2)
    layer, graph, dense = DualMixing(), FORMATS[name](weight), matrix(weight).to_dense()
    batch = torch.stack([y, 2 * y, y.square()])
    assert_close(torch.vmap(lambda y: layer(y, *graph))(batch), dense @ batch)
    if name == "coo":
        total = torch.func.grad(lambda y: y.sum() * graph[0].to_sparse_coo().coalesce().sum())
        skip_unless_torch_can(lambda: total(y))
    assert_close(torch.func.jvp(lambda y: layer(y, *graph), (y,), (batch[2],))[1], dense @ batch[2])
    assert_close(
        torch.func.hessian(lambda y: layer(y, *graph).sin().sum())(y),
        torch.func.hessian(lambda y: (dense @ y).sin().sum())(y),
    )


@every_format
def test_compiled_equals_eager(name):
    torch.compiler.reset()
    results = []
    for layer in (DualMixing(), torch.compile(DualMixing(), backend="aot_eager")):
        y, weight = (tensor.requires_grad_() for tensor in inputs(3))
        out = layer(y, *FORMATS[name](weight))
        with torch.no_grad():
            added = layer(y, *FORMATS[name](weight), into=torch.ones_like(y))
        results.append([out, added, *torch.autograd.grad(out.square().sum(), (y, weight))])
    assert_close(*results)


@pytest.mark.parametrize("order", [None, "col"])
def test_an_edge_index_of_known_size_compiles_as_one_graph(order):
    torch.compiler.reset()
    (y, weight), links = inputs(3), EdgeIndex(EDGES, sparse_size=(N, N), sort_order=order)
    options = {"fullgraph": True, "backend": "aot_eager"}
    skip_unless_torch_can(lambda: torch.compile(lambda links: links[0] + 1, **options)(links))
    layer = torch.compile(DualMixing(), **options)
    assert_close(layer(y, links, weight), matrix(weight).to_dense() @ y)


@every_format
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_rounds_once(name, dtype):
    y, weight = inputs(3, dtype=torch.float32)
    y, graph = y.to(dtype), FORMATS[name](weight)
    exact = matrix(weight).to_dense() @ y.float()
    assert torch.equal(DualMixing()(y, *graph), exact.to(dtype))
    assert torch.equal(DualMixing()(y, *graph, into=torch.ones_like(y)), (1 + exact).to(dtype))


@every_format
@pytest.mark.parametrize("shift", [0, 2])
def test_into_may_overlap_y(name, shift):
    memory, weight = torch.randn(N + 2, 2, 3, dtype=torch.float64), inputs()[1]
    y, into = memory[:N], memory[shift : N + shift]
    expected = into + torch.tensordot(matrix(weight).to_dense(), y, dims=1)
    assert DualMixing()(y, *FORMATS[name](weight), into=into) is into
    assert_close(into, expected)


@every_format
def test_gradients_flow_through_into(name):
    layer, (y, weight) = DualMixing(), inputs(2)
    arguments = [tensor.requires_grad_() for tensor in (y, weight, torch.ones_like(y))]
    assert gradcheck(lambda y, w, z: layer(y, *FORMATS[name](w), into=z.clone()), arguments)


@every_format
def test_whole_numbers_keep_fractional_weights(name):
    y, weight = torch.arange(N), inputs()[1]
    assert_close(DualMixing()(y, *FORMATS[name](weight)), matrix(weight).to_dense() @ y.double())


def test_rectangular_and_empty_matrices():
    P, y = torch.tensor([[0.0, 2, 0], [1, 0, 3]]), torch.randn(3, 4, requires_grad=True)
    for dense in (P, 0 * P):
        out = DualMixing()(y, dense.to_sparse_csr())
        assert_close(out, dense @ y)
        assert_close(torch.autograd.grad(out.sum(), y)[0], dense.T @ torch.ones(2, 4))
    assert DualMixing()(y[:, :0], P.to_sparse_csr()).shape == (2, 0)


def test_bad_input():
    y, weight = inputs(3)
    with pytest.raises(ValueError, match=r"`into` of shape \[5, 3\]"):
        DualMixing()(y, EDGES, weight, into=torch.zeros(2, N, 3))
    with pytest.raises(ValueError, match="senders from 0 to 4"):
        DualMixing()(y, EdgeIndex(torch.tensor([[7], [0]]), sort_order="col"))
    with pytest.raises(ValueError, match="a matrix"):
        DualMixing()(y, torch.ones(2, N, N).to_sparse())
