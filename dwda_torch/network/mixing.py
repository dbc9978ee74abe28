"""The message-passing layer that mixes dual variables."""

import warnings

import torch
from torch import Tensor
from torch_geometric import EdgeIndex
from torch_geometric.nn import MessagePassing
from torch_geometric.typing import Adj, OptTensor

from ..graphs import chunks
from ..graphs.matrix import Matrix, product

# Rows up to this long are summed fastest by the embedding kernel, longer ones by CSR addmm.
_SHORT_ROW = 4096


class DualMixing(MessagePassing):
    r"""The mixing step of "Online Distributed Optimization on Dynamic Networks".

    .. math::
        y'_i = \sum_{j \to i} P_{ij} \, y_j

    The weights are used as given: the layer neither normalises them nor adds self-loops. It is
    differentiable in the values and the weights. A sparse matrix, or an `EdgeIndex` sorted by
    column, takes a fused path that stores no per-link messages.

    Shapes:
        - y: [senders, ...]
        - edge_index: [2, links], senders above receivers; or a sparse [receivers, senders] matrix
        - edge_weight: [links], ones by default; a sparse matrix carries its own weights
        - into: [receivers, columns]; if given, the result is added to it in place
        - output: [receivers, ...]
    """

    SUPPORTS_FUSED_EDGE_INDEX = True

    def __init__(self) -> None:
        with warnings.catch_warnings():
            # PyG reads signatures in a way that Python 3.13 deprecates, which users cannot act on.
            warnings.filterwarnings("ignore", ".*'type_params'", DeprecationWarning)
            super().__init__(aggr="add", node_dim=0)

    def forward(
        self, y: Tensor, edge_index: Adj, edge_weight: OptTensor = None, into: OptTensor = None
    ) -> Tensor:
        if into is y:
            raise ValueError("Expected `into` to be another tensor than y, which is still read")
        if y.dim() != 2:
            out = self.forward(y.reshape(y.size(0), -1), edge_index, edge_weight, into)
            return out.view(out.size(0), *y.shape[1:])
        edge_index, edge_weight = _prepared(y, edge_index, edge_weight)
        # propagate_type: (y: Tensor, edge_weight: OptTensor, into: OptTensor)
        return self.propagate(edge_index, y=y, edge_weight=edge_weight, into=into)

    def mix(self, y: Tensor, matrix: Matrix, out: OptTensor = None) -> Tensor:
        """The optimizer's way in: the fused product alone, without checks or autograd."""
        return product(y, matrix, out)

    def message(self, y_j: Tensor, edge_weight: OptTensor) -> Tensor:
        return y_j if edge_weight is None else edge_weight.view(-1, 1) * y_j

    def message_and_aggregate(
        self, edge_index: Adj, y: Tensor, edge_weight: OptTensor, into: OptTensor
    ) -> Tensor:
        if isinstance(edge_index, EdgeIndex):
            (offsets, senders), _ = edge_index.get_csc()
        elif into is not None and not _short_rows(y):
            return torch.addmm(into, edge_index, y, out=into)
        else:
            offsets, senders = edge_index.crow_indices(), edge_index.col_indices()
            edge_weight = edge_index.values()
            if into is not None and into.numel() > chunks.LIMIT:
                for rows in chunks.slices(*into.shape):
                    own = offsets[rows.start : rows.stop + 1]
                    links = slice(int(own[0]), int(own[-1]))
                    into[rows].add_(_sums(y, senders[links], own - own[0], edge_weight[links]))
                return into
        return _sums(y, senders, offsets, edge_weight)

    def update(self, inputs: Tensor, into: OptTensor) -> Tensor:
        return inputs if into is None or inputs is into else into.add_(inputs)


def _sums(y: Tensor, senders: Tensor, offsets: Tensor, weight: OptTensor) -> Tensor:
    # Unlike sparse.mm, this kernel's gradient in the weights builds no dense matrix.
    return torch.embedding_bag(y, senders, offsets, False, 0, False, weight, True)[0]


def _short_rows(y: Tensor) -> bool:
    return 1 < y.size(1) <= _SHORT_ROW and y.dtype == torch.float32


def _prepared(y: Tensor, graph: Tensor, weight: OptTensor) -> tuple[Tensor, OptTensor]:
    """Check the sizes, and bring the graph to a format that `propagate` handles."""
    layout = graph.layout
    if layout == torch.strided:
        if weight is not None:
            if weight.shape != graph.shape[1:]:
                raise ValueError(
                    f"Expected edge_weight of shape {list(graph.shape[1:])}, one a link "
                    f"(got {list(weight.shape)})"
                )
            weight = weight.to(y.dtype)
        if isinstance(graph, EdgeIndex) and None in graph.sparse_size():
            # Left alone, it would take its size from the links and drop a lone last agent.
            size = tuple(y.size(0) if side is None else side for side in graph.sparse_size())
            graph = EdgeIndex(graph.as_tensor(), sparse_size=size, sort_order=graph.sort_order)
        return graph, weight
    if weight is not None:
        raise ValueError("Expected no edge_weight beside a sparse matrix; put it in the values")
    if graph.size(1) != y.size(0):
        raise ValueError(f"Expected {graph.size(1)} rows in y, one a sender (got {y.size(0)})")
    if layout == torch.sparse_csr and graph.dtype == y.dtype:
        return graph, None
    entries = graph.to_sparse_coo().coalesce()
    receivers, senders = graph.shape
    links = EdgeIndex(entries.indices().flip(0), sparse_size=(senders, receivers), sort_order="col")
    return links, entries.values().to(y.dtype)
