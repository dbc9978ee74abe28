"""The user's own mixing matrix."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .base import Round, WeightRule
from .metropolis import complete_rows


class Fixed(WeightRule):
    """Agent i gives the weight P[i, j] to agent j.

    In a round in which a link is down, its receiver keeps that weight for itself. So a symmetric
    P stays symmetric while links fail both ways. The network minimises the mean loss only if the
    columns sum to one as well.

    Args:
        P: A square matrix, dense, torch-sparse or SciPy's, whose rows sum to one. Off the
            diagonal it is zero wherever the graph has no link. On `Peers` it is the whole matrix.
    """

    def __init__(self, P: Any) -> None:
        matrix = _checked(P)
        entries = matrix.tocoo()
        apart = entries.row != entries.col
        self.agents = int(matrix.shape[0])
        keys = entries.row[apart].astype(np.int64) * self.agents + entries.col[apart]
        self._keys, self._weights = torch.from_numpy(keys), torch.from_numpy(entries.data[apart])
        #: Stands for the matrix in checkpoints and between ranks. Rounding to float32 keeps it.
        content = keys.tobytes() + entries.data[apart].astype(np.float32).tobytes()
        self.digest = hashlib.sha256(content).hexdigest()[:12]
        self._symmetric = bool(abs(matrix - matrix.T).max() <= 1e-12)

    @property
    def is_symmetric(self) -> bool:
        return self._symmetric

    def check_whole_graph(self, edge_index: Tensor | None, n: int) -> None:
        if n != self.agents:
            raise ValueError(f"Expected a matrix for {n} agents (got one for {self.agents})")
        if edge_index is None:
            return
        sender, receiver = edge_index.cpu()
        if len(absent := self._keys[~torch.isin(self._keys, receiver * n + sender)]):
            i, j = divmod(int(absent[0]), n)
            raise ValueError(
                f"P[{i}, {j}] is not zero, but the graph has no link {j} -> {i}. Add the link; "
                "or transpose P, whose rows are the receivers"
            )

    def weigh(self, round: Round, heard: Tensor) -> Tensor:
        return complete_rows(round, self.symmetric(round, heard))

    def symmetric(self, round: Round, heard: Tensor) -> Tensor:
        cache = round.links.cache
        if (key := (self.digest, round.dtype)) not in cache:
            cache[key] = self._entries(round.receiver, round.sender).to(round.dtype)
        return cache[key] * round.neighbours()

    def _entries(self, receiver: Tensor, sender: Tensor) -> Tensor:
        wanted = (receiver * self.agents + sender).cpu()
        found = torch.isin(wanted, self._keys)
        weights = torch.zeros(len(wanted), dtype=torch.float64)
        weights[found] = self._weights[torch.searchsorted(self._keys, wanted[found])]
        return weights.to(receiver.device)


def _checked(P: Any) -> Any:
    """A float64 CSR copy, with sorted entries and no stored zeros."""
    from scipy import sparse  # Slow to load, and the other rules do without.

    if isinstance(P, Tensor):
        P = P.detach().cpu().double()
        if P.layout != torch.strided and P.dim() == 2:
            P = P.to_sparse_coo().coalesce()
            P = sparse.coo_array((P.values().numpy(), tuple(P.indices().numpy())), shape=P.shape)
    P = P if sparse.issparse(P) else np.asarray(P, dtype=np.float64)
    if P.ndim != 2 or P.shape[0] != P.shape[1] or not P.shape[0]:
        raise ValueError(f"Expected a square matrix P (got shape {list(P.shape)})")
    matrix = sparse.csr_array(P, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    sums = matrix.sum(axis=1)
    # The diagonal takes up what rounding leaves.
    if len(wrong := np.flatnonzero(~(abs(sums - 1) <= 1e-5))):
        raise ValueError(
            f"Expected each row of P to sum to 1 (row {wrong[0]} sums to {sums[wrong[0]]:.6g}). "
            "Rows are receivers: transpose P, or divide each row by its sum"
        )
    return matrix
