"""What `GossipStrategy` is under Fabric."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from types import SimpleNamespace
from typing import Any

from lightning.fabric.strategies import DDPStrategy
from torch import Tensor
from torch.nn import Module
from torch.optim import Optimizer

from ..distributed import Peers
from .gossip import Gossip, has_own_file, never_skipped, rank_file


class OnFabric(DDPStrategy):
    """Fabric does not know when training ends: call `peers.average(model)` then, or `save`."""

    def __init__(self, gossip: Gossip, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._gossip = gossip
        # DDP's own would refuse a bare module in fabric.no_backward_sync.
        self._backward_sync_control: Any = SimpleNamespace(no_backward_sync=_nothing_to_skip)

    @property
    def peers(self) -> Peers:
        return self._gossip.peers

    def setup_module(self, module: Module) -> Any:
        self.peers.broadcast(module)
        return module

    def setup_optimizer(self, optimizer: Optimizer) -> Optimizer:
        self._gossip.convert(optimizer)
        return optimizer

    def backward(self, tensor: Tensor, module: Module | None, *args: Any, **keywords: Any) -> None:
        if not self.peers._networks:
            raise RuntimeError(
                "No optimizer gossips, so each rank would train alone; call "
                "fabric.setup(model, optimizer) or fabric.setup_optimizers(optimizer) first"
            )
        super().backward(tensor, module, *args, **keywords)

    def optimizer_step(self, optimizer: Optimizer, *args: Any, **keywords: Any) -> Any:
        with never_skipped(optimizer):
            return super().optimizer_step(optimizer, *args, **keywords)

    def barrier(self, *args: Any, **keywords: Any) -> None:
        self._gossip.wait()
        super().barrier(*args, **keywords)

    def teardown(self) -> None:
        self._gossip.close()
        super().teardown()

    def save_checkpoint(
        self, path: Any, state: dict[str, Any], storage_options: Any = None, filter: Any = None
    ) -> None:
        self._gossip.wait()
        path = self.broadcast(path)  # It may hold a metric, which differs between ranks.
        own = {key: _saved(value, (filter or {}).get(key)) for key, value in state.items()}
        shared = {
            key: self._gossip.averaged(own[key]) if isinstance(value, Module) else own[key]
            for key, value in state.items()
            if not _is_optimizer(value)
        }
        file = rank_file(path, self.global_rank)
        if len(shared) < len(own):
            self.checkpoint_io.save_checkpoint(own, file, storage_options)
        else:  # That of an older checkpoint would be loaded in place of this one.
            self.checkpoint_io.remove_checkpoint(file)
        super().save_checkpoint(path, shared, storage_options)

    def load_checkpoint(self, path: Any, state: Any = None, *args: Any, **keywords: Any) -> Any:
        """This rank's own file to resume, and the mean model for a state without an optimizer."""
        own = rank_file(path, self.global_rank)
        resumes = isinstance(state, dict) and any(map(_is_optimizer, state.values()))
        if (resumes or not state) and has_own_file(own, required=resumes):
            path = own
        return super().load_checkpoint(path, state, *args, **keywords)


def _nothing_to_skip(module: Module, enabled: bool) -> AbstractContextManager[None]:
    return nullcontext()


def _saved(value: Any, keep: Callable[[str, Any], bool] | None) -> Any:
    """What `fabric.save` stores of an object, given its filter."""
    plain = value.state_dict() if hasattr(value, "load_state_dict") else value
    if keep is None or not isinstance(plain, dict):
        return plain
    return {name: entry for name, entry in plain.items() if keep(name, entry)}


def _is_optimizer(value: Any) -> bool:
    """The object, or its state dict."""
    return isinstance(value, Optimizer) or (isinstance(value, dict) and "param_groups" in value)
