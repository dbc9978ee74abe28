"""The product P y for a y that lies in pieces, which it would cost more to join than to mix."""

import torch
from torch import Tensor

#: A table [senders, width] as consecutive runs of its rows, such as one for each message.
Pieces = tuple[Tensor, ...]


def pieces_product(
    y: Pieces, offsets: Tensor, senders: Tensor, weights: Tensor, out: Tensor | None
) -> Tensor:
    """P y for a CSR matrix. If there is only one receiver, `out` may be the first piece."""
    n = offsets.size(0) - 1
    out = y[0].new_empty(n, y[0].size(1)) if out is None else out
    if n == 1:
        return _weighted_sum(y, senders, weights, out)
    start = 0
    for piece in y:
        end = start + len(piece)
        places = ((senders >= start) & (senders < end) & (weights != 0)).nonzero()[:, 0]
        bounds = torch.searchsorted(places, offsets).to(senders.dtype)
        entries = bounds, senders[places] - start, weights[places].to(out.dtype)
        part = torch.sparse_csr_tensor(*entries, (n, len(piece)), check_invariants=False)
        torch.addmm(out, part, piece, beta=1 if start else 0, out=out)
        start = end
    return out


def _weighted_sum(y: Pieces, senders: Tensor, weights: Tensor, out: Tensor) -> Tensor:
    """One row of P is a few numbers, for which a sparse kernel only costs time."""
    first, *others = (row for piece in y for row in (piece.split(1) if len(piece) > 1 else [piece]))
    shares = [0.0] * (1 + len(others))
    for row, weight in zip(senders.tolist(), weights.tolist(), strict=True):
        shares[row] += weight
    terms = [term for term in zip(others, shares[1:], strict=True) if term[1]]
    if terms and shares[0] + terms[0][1] == 1:  # One pass over memory fewer.
        torch.lerp(first, *terms.pop(0), out=out)
    elif shares[0] != 1 or out is not first:
        torch.mul(first, shares[0], out=out)
    for values, weight in terms:
        out.add_(values, alpha=weight)
    return out
