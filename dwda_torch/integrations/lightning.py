"""Lightning's `Trainer` on `Peers`."""

from contextlib import suppress
from inspect import signature
from typing import Any

import lightning.fabric.strategies
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer.states import TrainerFn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from ..distributed import Peers
from .fabric import OnFabric
from .gossip import Gossip, has_own_file, never_skipped, rank_file

# DDPStrategy keeps any other keyword for the wrapper, which is never built and so cannot object.
_KEYWORDS = {*signature(DDPStrategy).parameters, *signature(DistributedDataParallel).parameters}


class GossipStrategy(DDPStrategy):
    """Takes the place of "ddp", for `Trainer` and for `Fabric`.

    The ranks start from rank 0's model, and AdamW, Adam or SGD becomes the same `DWDA`. A
    checkpoint holds the ranks' mean model, and each rank resumes from a file of its own beside it.
    `fit` ends with the mean model on every rank. If a rank dies, the job ends, as under DDP.

    Args:
        graph: As for `Peers`, with one agent for each rank; by default `graphs.OnePartner`.
        keywords: Options of `DWDA`, such as `bits=2`, and of `DDPStrategy`.
    """

    def __init__(self, graph: Any = None, **keywords: Any) -> None:
        self._gossip = Gossip(graph, keywords)
        if unknown := sorted(keywords.keys() - _KEYWORDS):
            raise TypeError(f"Expected options of DWDA or DDPStrategy (got {', '.join(unknown)})")
        super().__init__(**keywords)
        self._keywords = keywords

    @property
    def peers(self) -> Peers:
        """From `configure_optimizers` until `fit` ends."""
        return self._gossip.peers

    def configure_ddp(self) -> None:
        """Leave the model unwrapped, so that each rank keeps its own gradient."""

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        for optimizer in self.optimizers:
            self._gossip.convert(optimizer)
        if trainer.ckpt_path is None:
            self.peers.broadcast(trainer.lightning_module)

    def on_train_start(self) -> None:
        assert self.lightning_module is not None
        trainer = self.lightning_module.trainer
        batches = trainer.num_training_batches
        self._gossip.compare_lengths(trainer.estimated_stepping_batches, batches)

    def optimizer_step(self, optimizer: Optimizer, *args: Any, **keywords: Any) -> Any:
        with never_skipped(optimizer):
            return super().optimizer_step(optimizer, *args, **keywords)

    def on_train_end(self) -> None:
        assert self.lightning_module is not None
        self.peers.average(self.lightning_module)

    def teardown(self) -> None:
        self._gossip.close()
        super().teardown()

    def save_checkpoint(
        self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None
    ) -> None:
        filepath = self.broadcast(filepath)  # It may hold a metric, which differs between ranks.
        own = rank_file(filepath, self.global_rank)
        if "optimizer_states" in checkpoint:
            self.checkpoint_io.save_checkpoint(checkpoint, own, storage_options)
        else:  # That of an older checkpoint would be loaded in place of this one.
            self.checkpoint_io.remove_checkpoint(own)
        shared = {key: value for key, value in checkpoint.items() if key != "optimizer_states"}
        shared["state_dict"] = self._gossip.averaged(checkpoint["state_dict"])
        super().save_checkpoint(shared, filepath, storage_options)

    def load_checkpoint(self, checkpoint_path: Any, *args: Any, **keywords: Any) -> dict[str, Any]:
        module = self.lightning_module
        if module is not None and module.trainer.state.fn == TrainerFn.FITTING:
            checkpoint_path = rank_file(checkpoint_path, self.global_rank)
            has_own_file(checkpoint_path, required=True)
        return super().load_checkpoint(checkpoint_path, *args, **keywords)

    def remove_checkpoint(self, filepath: Any) -> None:
        # Rank 0 knows the right name, but may not see the other hosts' files.
        for rank in range(self.world_size) if self.is_global_zero else [self.global_rank]:
            with suppress(FileNotFoundError):
                self.checkpoint_io.remove_checkpoint(f"{filepath}.rank{rank}")
        super().remove_checkpoint(filepath)

    # Fabric's strategies have another base class. Only Fabric reads the first of these names, and
    # sets the second, which is when this object becomes one of that kind.
    _precision = None

    def _join_fabric(self, precision: Any) -> None:
        twin = OnFabric(self._gossip, **self._keywords)
        twin.accelerator, twin.precision = self.accelerator, precision
        self.__class__, self.__dict__ = OnFabric, vars(twin)  # type: ignore[assignment]

    precision = property(fset=_join_fabric)


lightning.fabric.strategies.Strategy.register(GossipStrategy)
