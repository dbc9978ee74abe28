"""Warnings for set-ups that run without an error, and do not learn from all ranks' data."""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from .._text import listing
from . import postcards
from .collectives.call import is_calling
from .collectives.values import digest
from .postcards import Topic
from .rounds.synchronizer import Synchronizer


class Pitfalls:
    """Looks at an optimizer's rounds. Each warning comes once."""

    def __init__(self, synchronizer: Synchronizer, rank: int, stacked: bool) -> None:
        self._links, self._rank, self._stacked = synchronizer, rank, stacked
        self._stepped, self._warned_alone, self._rounds_alone = False, False, 0

    @contextmanager
    def around_round(self, parameters: Callable[[], list[Tensor]]) -> Iterator[None]:
        start = None
        # Not earlier, as a broadcast, a load or a wrap may follow the optimizer's making.
        if self._links.neighbours and not self._stepped:
            self._check_wrapper(parameters())
            start = self._send_start(parameters())
        yield
        self._stepped = True
        if start is not None:
            self._compare_starts(start)
        if self._links.neighbours and not self._warned_alone:
            self._check_company()

    def _check_wrapper(self, params: list[Tensor]) -> None:
        if _is_wrapped(params):
            self._warn(
                "the model is wrapped in DistributedDataParallel, which gives all ranks the same "
                "gradient, so that mixing only adds traffic. Leave the wrapper out; under "
                "Lightning or transformers, use dwda_torch.integrations"
            )

    def _send_start(self, params: list[Tensor]) -> bytearray | None:
        if self._links.round or self._links.joined_late:  # Then it differs for good reason.
            return None
        first = (p[:1] if self._stacked and p.dim() else p for p in params if not p.is_sparse)
        start = bytearray(digest(first), "ascii")
        postcards.send(self._links, Topic.START, start)
        return start

    def _compare_starts(self, start: bytearray) -> None:
        if apart := [r for r, body in postcards.read(self._links, Topic.START) if body != start]:
            self._warn(
                f"its parameters start from other values than those of rank {listing(apart)}. The "
                "mean of random starts can keep a deep network from learning, and frozen layers "
                "stay apart. Call peers.broadcast(model) before the first step, unless you mean it"
            )

    def _check_company(self) -> None:
        company = any(o.present and not is_calling(o) for o in self._links.neighbours.values())
        self._rounds_alone = 0 if company else self._rounds_alone + 1
        if self._rounds_alone > 1:  # Under max_wait, a slow rank's last step is often alone.
            self._warned_alone = True
            self._warn(
                "it goes on stepping, but all its neighbours have finished or are down, so it "
                "learns from its own data alone and forgets theirs. Give all ranks the same "
                "number of steps, as with `while peers.rounds < steps`"
            )

    def _warn(self, text: str) -> None:
        warnings.warn(f"Rank {self._rank}: {text}", RuntimeWarning, stacklevel=2)


def _is_wrapped(params: list[Tensor]) -> bool:
    """Whether DDP averages these parameters' gradients over all ranks.

    It leaves no mark on them, so the wrapper has to be found among all objects.
    """
    if not dist.is_initialized():
        return False
    own = set(params)
    return any(
        getattr(wrapper, "require_forward_param_sync", False)  # It is False under no_sync().
        and wrapper.process_group.size() == dist.get_world_size()
        and not own.isdisjoint(wrapper.parameters())
        for wrapper in gc.get_objects()
        if issubclass(type(wrapper), DistributedDataParallel)
    )
