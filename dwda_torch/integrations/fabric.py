"""What `GossipStrategy` is under Fabric."""

from contextlib import AbstractContextManager, nullcontext
from types import SimpleNamespace
from typing import Any

from lightning.fabric.strategies import DDPStrategy
from torch import Tensor
from torch.nn import Module
from torch.optim import Optimizer

from ..distributed import Peers
from .gossip import Gossip, cannot_resume, exists, never_skipped, rank_file


class OnFabric(DDPStrategy):
    """Fabric does not know when training ends: call `peers.average(model)` then, or `save`."""

    def __init__(self, gossip: Gossip, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._gossip = gossip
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

    def teardown(self) -> None:
        self._gossip.close()
        super().teardown()

    def save_checkpoint(
        self, path: Any, state: dict[str, Any], storage_options: Any = None, filter: Any = None
    ) -> None:
        path, own = (
            self.broadcast(path),
            self._convert_stateful_objects_in_state(state, filter or {}),
        )
        shared = {key: own[key] for key in own if not isinstance(state[key], Optimizer)}
        file = rank_file(path, self.global_rank)
        if len(shared) < len(own):
            self.checkpoint_io.save_checkpoint(own, file, storage_options)
        else:  # That of an older checkpoint would be loaded in place of this one.
            self.checkpoint_io.remove_checkpoint(file)
        for key in shared:
            if isinstance(state[key], Module):
                shared[key] = self._gossip.averaged(own[key])
        super().save_checkpoint(path, shared, storage_options)

    def load_checkpoint(self, path: Any, state: Any = None, *args: Any, **keywords: Any) -> Any:
        """This rank's own file to resume, and the mean model for a state without an optimizer."""
        own = rank_file(path, self.global_rank)
        if isinstance(state, dict) and any(isinstance(each, Optimizer) for each in state.values()):
            if not exists(own):
                raise cannot_resume(own)
            path = own
        elif not state and exists(own):
            path = own
        return super().load_checkpoint(path, state, *args, **keywords)


def _nothing_to_skip(module: Module, enabled: bool) -> AbstractContextManager[None]:
    return nullcontext()
