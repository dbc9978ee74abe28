"""The sparsity pattern of the mixing matrix."""

import warnings
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from . import chunks
from .matrix import traced

with warnings.catch_warnings():
    # torch says once a process that CSR is in beta, which users cannot act on.
    warnings.simplefilter("ignore")
    torch.zeros(1, 1).to_sparse_csr()


class Links:
    """Every link seen so far, self-loops included, sorted by receiver and then sender.

    A round masks this pattern instead of building its own. Per-link tensors share its order.

    Args:
        keys: Sorted, unique `receiver * size + sender`.
        n: The number of receivers: the agents of this process.
        size: The number of senders: those agents, then their neighbours in other processes.
    """

    def __init__(self, keys: Tensor, n: int, size: int) -> None:
        self.keys, self.n, self.size = keys, n, size
        small = torch.int32 if max(len(keys), size) < 2**31 else torch.int64
        self.sender = (keys % size).to(small)
        self.receiver = (keys // size).to(small)
        agents = torch.arange(n + 1, device=keys.device)
        self.offsets = torch.searchsorted(keys, agents * size).to(small)
        self.loops = torch.searchsorted(keys, agents[:-1] * (size + 1))
        # Results that depend on the pattern alone.
        self.cache: dict[Any, Tensor] = {}

    @classmethod
    def of(cls, edge_index: Tensor, n: int, size: int | None = None) -> "Links":
        """The pattern of these links and the self-loops."""
        size = n if size is None else size
        loops = torch.arange(n, device=edge_index.device) * (size + 1)
        return cls(torch.unique(torch.cat([edge_index[1] * size + edge_index[0], loops])), n, size)

    def __len__(self) -> int:
        return self.keys.size(0)

    def locate(self, edge_index: Tensor) -> tuple["Links", Tensor]:
        """Return this pattern, or a larger one if a link is new, and the mask of these links."""
        wanted = torch.add(edge_index[0], edge_index[1], alpha=self.size)
        places, found = self._search(wanted, edge_index[1])
        if not torch.equal(found, wanted):
            grown = Links(torch.unique(torch.cat([self.keys, wanted])), self.n, self.size)
            return grown.locate(edge_index)
        up = torch.zeros_like(self.keys, dtype=torch.bool)
        return self, up.index_fill_(0, places, True).index_fill_(0, self.loops, True)

    def carry(self, values: Tensor, old: "Links") -> Tensor:
        """Per-link values of a smaller pattern, in this one's order; new links get zero."""
        places = torch.searchsorted(self.keys, old.keys)
        return values.new_zeros(len(self), *values.shape[1:]).index_copy_(0, places, values)

    def one_way(self, up: Tensor | None) -> tuple[int, int] | None:
        """A (sender, receiver) that is up while its opposite is not, if there is one."""
        if up is None:
            return self._always_one_way
        places, exists = self._opposites
        return self._first(up & ~(exists & up[places]))

    def reduce(self, values: Tensor, how: str) -> Tensor:
        """Per-link values to one "sum", "min" or "max" a receiver."""
        if traced(values):
            shape = (self.n, *values.shape[1:])
            places = self.receiver.long().view(-1, *[1] * (values.dim() - 1)).expand_as(values)
            if how == "sum":
                return values.new_zeros(shape).scatter_add(0, places, values)
            start = values.new_full(shape, torch.inf if how == "min" else -torch.inf)
            return start.scatter_reduce(0, places, values, f"a{how}")
        return torch.segment_reduce(values, how, offsets=self.offsets, unsafe=True)

    def spread(self, values: Tensor) -> Tensor:
        """Each receiver's value on each of its links."""
        return values.index_select(0, self.receiver)

    def softmax(self, logs: Tensor, dtype: torch.dtype) -> Tensor:
        """The softmax of each receiver's per-link values."""
        largest = self.reduce(logs, "max")
        if len(self) <= chunks.LIMIT:
            scores = _below(logs, largest, self.receiver).type(dtype)
        else:
            scores = torch.empty_like(logs, dtype=dtype)
            for part in chunks.slices(len(self)):
                scores[part] = _below(logs[part], largest, self.receiver[part])
        scores.exp_()
        return scores.div_(self.spread(self.reduce(scores, "sum")))

    def _search(self, wanted: Tensor, receivers: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Where each wanted key is, if it is there at all, and the key in that place."""
        last = len(self) - 1
        if receivers is None or last < 2**13:
            places = torch.searchsorted(self.keys, wanted).clamp_max_(last)
        else:
            # Bisect each receiver's own row: a few steps, where all the keys would take twenty.
            places = self.offsets.index_select(0, receivers)
            for power in reversed(range((self._longest_row - 1).bit_length())):
                ahead = self.keys.index_select(0, (places + 2**power).clamp_max_(last))
                places.add_((ahead <= wanted).to(places.dtype), alpha=2**power)
            places = places.clamp_max_(last).long()
        return places, self.keys.index_select(0, places)

    @cached_property
    def _longest_row(self) -> int:
        return int(self.offsets.diff().max())

    @cached_property
    def _opposites(self) -> tuple[Tensor, Tensor]:
        wanted = self.sender.long() * self.size + self.receiver
        places, found = self._search(wanted)
        return places, found == wanted

    @cached_property
    def _always_one_way(self) -> tuple[int, int] | None:
        return self._first(~self._opposites[1])

    def _first(self, mask: Tensor) -> tuple[int, int] | None:
        if not mask.any():
            return None
        place = mask.nonzero()[0]
        return int(self.sender[place]), int(self.receiver[place])


def _below(logs: Tensor, largest: Tensor, receivers: Tensor) -> Tensor:
    spread = largest.index_select(0, receivers)
    return torch.sub(logs, spread, out=spread)
