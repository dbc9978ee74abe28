"""Schedules cycle through a few graphs, and indexing one can take longer than mixing on it."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from ...graphs.links import Links

T = TypeVar("T")
_ENTRIES, _BYTES = 64, 2**20


class IndexCache(Generic[T]):
    """Results that depend only on a pattern of links and the contents of some index arrays."""

    def __init__(self) -> None:
        self._links: Links | None = None
        self._known: dict[tuple, T] = {}
        self._bytes = 0

    def get(self, links: Links, indices: list[np.ndarray], compute: Callable[[], T]) -> T:
        if links is not self._links:
            self._links, self._known, self._bytes = links, {}, 0
        key = tuple(index.tobytes() for index in indices)
        if key not in self._known:
            result = compute()
            # The first results and the last are kept: graphs that never repeat would only churn.
            if len(self._known) >= _ENTRIES or self._bytes >= _BYTES:
                self._known.popitem()
            self._bytes += sum(len(part) for part in key) + len(links)
            self._known[key] = result
        return self._known[key]
