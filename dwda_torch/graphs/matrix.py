"""The product P y, on which every round and `DualMixing` rest."""

from typing import NamedTuple

import torch
from torch import Tensor

from . import chunks
from .pieces import Pieces, pieces_product

# Float32 rows up to this long are summed fastest by the embedding kernel, others by CSR addmm.
_SHORT_ROW = 4096


class Matrix(NamedTuple):
    """A CSR matrix with receivers as rows. Unlike torch's, it costs nothing to build."""

    offsets: Tensor
    receivers: Tensor
    senders: Tensor
    weights: Tensor

    def sparse(self, senders: int) -> Tensor:
        """The same memory as a torch matrix with this many columns."""
        size = self.offsets.size(0) - 1, senders
        return torch.sparse_csr_tensor(
            self.offsets, self.senders, self.weights, size, check_invariants=False
        )


def traced(tensor: Tensor) -> bool:
    """Whether a compiler is recording this tensor. It can fuse gathers, but no sparse kernel."""
    return type(tensor) is not Tensor or torch.compiler.is_compiling()


def product(y: Tensor | Pieces, matrix: Matrix, out: Tensor | None = None) -> Tensor:
    """P y for y [senders, width], outside autograd. `out`, if given, must not overlap y."""
    offsets, receivers, senders, weights = matrix
    if isinstance(y, Tensor) and (traced(y) or traced(weights)):
        messages = y.index_select(0, senders) * weights.to(y.dtype).unsqueeze(1)
        sums = y.new_zeros(offsets.size(0) - 1, y.size(1)).index_add(0, receivers.long(), messages)
        return sums if out is None else out.copy_(sums)
    return csr_product(y, offsets, senders, weights, out)


def csr_product(
    y: Tensor | Pieces, offsets: Tensor, senders: Tensor, weights: Tensor, out: Tensor | None = None
) -> Tensor:
    """The fused kernel of `product`, which stores no message."""
    if isinstance(y, tuple):
        return pieces_product(y, offsets, senders, weights, out)
    n, width = offsets.size(0) - 1, y.size(1)
    if weights.dtype != y.dtype:
        weights = weights.to(y.dtype)
    if y.dtype != torch.float32 or width > _SHORT_ROW or (width == 1 and n > _SHORT_ROW):
        P = torch.sparse_csr_tensor(
            offsets, senders, weights, (n, y.size(0)), check_invariants=False
        )
        out = y.new_empty(n, width) if out is None else out
        return torch.addmm(out, P, y, beta=0, out=out)
    if out is None:
        return _sums(y, senders, offsets, weights)
    if out.numel() <= chunks.LIMIT:
        return out.copy_(_sums(y, senders, offsets, weights))
    for rows in chunks.slices(*out.shape):
        own = offsets[rows.start : rows.stop + 1]
        links = slice(int(own[0]), int(own[-1]))
        out[rows] = _sums(y, senders[links], own - own[0], weights[links])
    return out


def _sums(y: Tensor, senders: Tensor, offsets: Tensor, weights: Tensor) -> Tensor:
    return torch.embedding_bag(y, senders, offsets, False, 0, False, weights, True)[0]
