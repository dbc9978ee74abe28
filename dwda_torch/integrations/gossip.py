"""What the integrations share: the peers, the optimizer's options, and each rank's own file."""

import inspect
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from fsspec.core import url_to_fs
from torch import Tensor
from torch.optim import Optimizer

from .._text import listing
from ..distributed import Peers
from ..graphs import OnePartner
from ..optim import DWDA
from .conversion import convert

_OPTIONS = inspect.signature(DWDA).parameters.keys() - {"params", "graph"}
_EVEN_OUT = "give them as many batches, as with RandomSampler(data, num_samples=...)"


class Gossip:
    """Makes its `Peers` on first use, since a framework starts the ranks after it is set up.

    Args:
        keywords: Those that are options of `DWDA` are taken out of it.
    """

    def __init__(self, graph: Any, keywords: dict[str, Any]) -> None:
        if isinstance(graph, Peers):
            raise TypeError("Expected the graph itself (got Peers); the integration builds those")
        self._graph = graph
        self._peers: Peers | None = None
        self._options = {key: keywords.pop(key) for key in list(keywords) if key in _OPTIONS}
        #: That of the framework's process group, which a rank cannot outlive anyway.
        self.timeout: timedelta = keywords.get("timeout") or timedelta(minutes=30)

    @property
    def peers(self) -> Peers:
        if self._peers is None:
            size = dist.get_world_size() if dist.is_initialized() else 1
            peers = Peers(OnePartner(size) if self._graph is None else self._graph, self.timeout)
            if peers._partition.total != size:
                raise ValueError(
                    f"Expected a graph with one agent for each of the {size} ranks (got "
                    f"{peers._partition.total} agents); leave it out to get OnePartner({size})"
                )
            self._peers = peers
        return self._peers

    def convert(self, optimizer: Optimizer) -> None:
        convert(optimizer, self.peers, self._options)

    def averaged(self, state: Mapping[str, Any]) -> Any:
        """A copy of a module's state dict, with the ranks' mean while they are connected."""
        if self._peers is None:
            return state
        mean: Any = copy(state)  # It keeps the layers' versions, which are an attribute.
        mean.update({k: v.to("cpu", copy=True) for k, v in state.items() if isinstance(v, Tensor)})
        self._peers.average([value for value in mean.values() if isinstance(value, Tensor)])
        return mean

    def compare_lengths(self, steps: float, batches: float) -> None:
        """A trainer would hang: one rank waits for a round, and another at the trainer's barrier.

        Args:
            steps: This rank's number of steps in all; infinite or negative if it is unknown.
            batches: Likewise, its number of batches in an epoch.
        """
        ranks = self.peers._partition.total
        lengths = torch.zeros(2, ranks, dtype=torch.float64, device="cpu")
        lengths[0, self.peers.rank], lengths[1, self.peers.rank] = steps * ranks, batches * ranks
        self.peers.average(lengths)
        all_steps, all_batches = ([f"{each:.0f}" for each in row] for row in lengths.tolist())
        if len(set(all_steps)) > 1:
            raise ValueError(
                f"Expected all ranks to take as many steps (got {listing(all_steps)}); {_EVEN_OUT}"
            )
        if len(set(all_batches)) > 1:
            warnings.warn(
                f"The ranks' epochs have {listing(all_batches)} batches. The job will hang if it "
                f"validates or saves at the end of one; {_EVEN_OUT}",
                RuntimeWarning,
                stacklevel=2,
            )

    def wait(self) -> None:
        """For the ranks that still step. Unlike a plain barrier, this answers their rounds."""
        if self._peers is not None:
            self._peers.average([])

    def close(self) -> None:
        peers, self._peers = self._peers, None
        if peers is not None:
            peers.close()


def mix_without_gradient(optimizer: Any) -> None:
    """In place of a step that a `GradScaler` has skipped on this rank alone.

    Its neighbours would wait for that round while it waits for them at the framework's barrier.
    """
    optimizer.zero_grad()
    before = optimizer._network.rounds
    # At a learning rate of zero, as in a warm-up, a first step only makes the optimizer's state.
    while optimizer._network.rounds == before:
        optimizer.step()


@contextmanager
def never_skipped(optimizer: Any) -> Iterator[None]:
    """Around a framework's step of a `DWDA`."""
    before = optimizer._network.rounds
    yield
    if optimizer._network.rounds == before:
        mix_without_gradient(optimizer)


def rank_file(checkpoint: str | os.PathLike[str], rank: int) -> str:
    """Where a rank keeps what it needs to resume. No search for checkpoints finds this ending."""
    path = os.path.realpath(checkpoint) if os.path.islink(checkpoint) else os.fspath(checkpoint)
    return f"{path}.rank{rank}"


def has_own_file(path: str, required: bool) -> bool:
    """For a local path, or any URL that Lightning can save to."""
    system, name = url_to_fs(path)
    if not (found := system.exists(name)) and required:
        raise FileNotFoundError(
            f"Cannot resume without {path}: each rank needs the file that it saved, so run as many "
            "ranks as before. To start afresh from the averaged model, load only its weights"
        )
    return found
