"""The message-passing layer that mixes dual variables."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch_geometric import EdgeIndex
from torch_geometric.nn import MessagePassing
from torch_geometric.typing import Adj, OptTensor

from ..graphs.matrix import Matrix, csr_product
from ..graphs.pieces import Pieces
from .autograd import constant, differentiable_product


class DualMixing(MessagePassing):
    r"""The mixing step of "Online Distributed Optimization on Dynamic Networks".

    .. math::
        y'_i = \sum_{j \to i} P_{ij} \, y_j

    The weights are used as given: the layer neither normalises them nor adds self-loops. It is
    differentiable in the values and the weights, to any order and in forward mode too. A sparse
    matrix, or an `EdgeIndex` sorted by column, takes a fused path that stores no per-link messages.
    Half-precision rows are summed in float32.

    Shapes:
        - y: [senders, ...]
        - edge_index: [2, links], senders above receivers; or a sparse [receivers, senders] matrix
        - edge_weight: [links], ones by default; a sparse matrix carries its own weights
        - into: like the output, or [receivers, columns]; the result is added to it in place
        - output: [receivers, ...]
    """

    SUPPORTS_FUSED_EDGE_INDEX = True
    # Memory for the result, during `mix`. PyG has no optional arguments of `propagate`.
    _out: OptTensor = None

    def __init__(self) -> None:
        with warnings.catch_warnings():
            # PyG reads signatures in a way that Python 3.13 deprecates, which users cannot act on.
            warnings.filterwarnings("ignore", ".*'type_params'", DeprecationWarning)
            super().__init__(aggr="add", node_dim=0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # PyG builds the class's `propagate` from the signatures that a pickle holds, old or not.
        super().__setstate__({**state, "inspector": DualMixing().inspector})

    def forward(
        self, y: Tensor, edge_index: Adj, edge_weight: OptTensor = None, into: OptTensor = None
    ) -> Tensor:
        if isinstance(edge_index, Matrix):  # The optimizer's own, which needs no checks.
            senders = sum(map(len, y)) if isinstance(y, tuple) else y.size(0)
            return self.propagate(edge_index.sparse(senders), y=y, edge_weight=None)
        if into is y:
            raise ValueError("Expected `into` to be another tensor than y, which is still read")
        unsized = isinstance(edge_index, EdgeIndex) and None in edge_index.sparse_size()
        if unsized or edge_index.layout != torch.strided:
            return self._uncompiled(y, edge_index, edge_weight, into)
        return self._mix(y, edge_index, edge_weight, into)

    def mix(self, y: Tensor | Pieces, matrix: Matrix, out: OptTensor = None) -> Tensor:
        """The optimizer's way in: P y without autograd, which may use the memory of `out`.

        Rows that came in several messages may stay where they lie. Hooks then see y as a tuple.
        """
        # Module's own way of setting an attribute takes as long as a small product.
        self.__dict__["_out"] = out
        try:
            return self(y, matrix)
        finally:
            self.__dict__["_out"] = None

    def message(self, y_j: Tensor, edge_weight: OptTensor) -> Tensor:
        return y_j if edge_weight is None else edge_weight.view(-1, 1) * y_j

    def message_and_aggregate(
        self, edge_index: Tensor, y: Tensor, edge_weight: OptTensor
    ) -> Tensor:
        if not isinstance(edge_index, EdgeIndex):  # The CSR matrix of `mix`.
            P = edge_index
            return csr_product(y, P.crow_indices(), P.col_indices(), P.values(), self._out)
        if torch.compiler.is_compiling():  # The compiler fuses the two steps itself.
            messages = self.message(y.index_select(0, edge_index[0]), edge_weight)
            return self.aggregate(messages, edge_index[1], dim_size=edge_index.sparse_size()[1])
        (offsets, senders), _ = edge_index.get_csc()
        # The kernels do not check.
        if senders.numel() and not 0 <= senders.min() <= senders.max() < y.size(0):
            raise ValueError(f"Expected senders from 0 to {y.size(0) - 1}, the rows of y")
        weights = y.new_ones(senders.size(0)) if edge_weight is None else edge_weight
        receivers = edge_index.as_tensor()[1]
        return differentiable_product(y, Matrix(offsets, receivers, senders, weights))

    def _mix(self, y: Tensor, graph: Tensor, weight: OptTensor, into: OptTensor) -> Tensor:
        graph, weight = _as_links(y, graph, weight)
        whole = not (y.is_floating_point() or y.is_complex())
        dtype = torch.result_type(y, weight) if whole and weight is not None else y.dtype
        summed = torch.float32 if dtype in (torch.float16, torch.bfloat16) else dtype
        rows = y.reshape(y.size(0), math.prod(y.shape[1:])).to(summed)
        weight = None if weight is None else weight.to(summed)
        # propagate_type: (y: Tensor, edge_weight: OptTensor)
        sums = self.propagate(graph, y=rows, edge_weight=weight)
        shape = (sums.size(0), *y.shape[1:])
        if into is None:
            return sums.to(dtype).view(shape)
        if into.shape not in (shape, sums.shape):
            raise ValueError(f"Expected `into` of shape {list(shape)} (got {list(into.shape)})")
        # The sums are complete by now, so `into` may overlap y.
        into.add_(sums.view(into.shape))
        return into if into.shape == shape else into.view(shape)

    # torch.compile can neither trace a sparse tensor nor build an EdgeIndex.
    _uncompiled = torch.compiler.disable(_mix)


def _as_links(y: Tensor, graph: Tensor, weight: OptTensor) -> tuple[Tensor, OptTensor]:
    """Check the sizes, and give any graph as links and their weights."""
    if graph.layout != torch.strided:
        if weight is not None:
            raise ValueError("Expected no edge_weight beside a sparse matrix; put it in the values")
        graph, weight = _entries(graph)
    if weight is not None and weight.shape != graph.shape[1:]:
        raise ValueError(
            f"Expected edge_weight of shape {list(graph.shape[1:])}, one a link "
            f"(got {list(weight.shape)})"
        )
    if not isinstance(graph, EdgeIndex):
        return graph, weight
    sides = graph.sparse_size()
    if sides[0] not in (None, y.size(0)):
        raise ValueError(f"Expected {sides[0]} rows in y, one a sender (got {y.size(0)})")
    if None in sides:
        # Left alone, it would take its size from the links and drop a lone last agent.
        size = tuple(y.size(0) if side is None else side for side in sides)
        graph = EdgeIndex(graph.as_tensor(), sparse_size=size, sort_order=graph.sort_order)
    return graph, weight


def _entries(matrix: Tensor) -> tuple[EdgeIndex, Tensor]:
    """A sparse matrix's links, sorted by receiver, and their weights."""
    if matrix.dim() != 2:
        raise ValueError(f"Expected a matrix [receivers, senders] (got {list(matrix.shape)})")
    fixed = matrix.layout != torch.sparse_coo and not matrix.requires_grad
    links, weights = constant(lambda: _unpacked(matrix)) if fixed else _unpacked(matrix)
    size = matrix.size(1), matrix.size(0)
    return EdgeIndex(links, sparse_size=size, sort_order="col"), weights


def _unpacked(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if matrix.layout == torch.sparse_csr:
        offsets, senders = matrix.crow_indices(), matrix.col_indices()
        receivers = torch.repeat_interleave(offsets.diff(), output_size=senders.size(0))
    else:
        matrix = matrix.to_sparse_coo().coalesce()
        receivers, senders = matrix.indices()
    # Autograd cannot rebuild a view of a compressed matrix.
    return torch.stack([senders, receivers]), matrix.values().clone()
