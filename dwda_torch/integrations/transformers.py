"""Hugging Face's `Trainer` on `Peers`."""

import os
from datetime import timedelta
from functools import partial
from typing import Any

import torch
from accelerate.optimizer import AcceleratedOptimizer
from torch import Tensor
from transformers import Trainer, TrainerCallback
from transformers.trainer import OPTIMIZER_NAME
from transformers.trainer_utils import get_last_checkpoint, has_length

from ..distributed import Peers
from ..optim import DWDA
from .gossip import Gossip, has_own_file, mix_without_gradient, rank_file


class GossipTrainer(Trainer):
    """Takes the place of `Trainer`, and its arguments.

    The ranks start from rank 0's model, and AdamW or SGD becomes the same `DWDA`. A checkpoint
    holds the ranks' mean model, and a file for each rank to resume from. `train` ends with the mean
    model on every rank. If a rank dies, the job ends, as under DDP.

    Args:
        graph: As for `Peers`, with one agent for each rank; by default `graphs.OnePartner`.
        keywords: Those of `Trainer`, and options of `DWDA`, such as `bits=2`.
    """

    def __init__(self, *args: Any, graph: Any = None, **keywords: Any) -> None:
        self._gossip = Gossip(graph, keywords)
        #: What this rank has saved, from the call of `train` until training begins.
        self._resumed: dict[str, Any] = {}
        super().__init__(*args, **keywords)
        if self.is_deepspeed_enabled or self.is_fsdp_enabled:
            raise ValueError("Every rank needs a whole model; leave out deepspeed and fsdp")
        if self.args.world_size < (ranks := int(os.environ.get("WORLD_SIZE", 1))):
            raise ValueError(
                f"Trainer has not noticed that there are {ranks} ranks, and would give all the "
                "same data; without GPUs, pass use_cpu=True to TrainingArguments"
            )
        self._gossip.timeout = timedelta(seconds=self.args.ddp_timeout)
        # Each rank's loss is its own mean, and no step waits for all ranks to count their tokens.
        self.args.average_tokens_across_devices = False
        # First, so that other callbacks see the common start and the final mean.
        self.callback_handler.callbacks.insert(0, _Hooks(self))

    @property
    def peers(self) -> Peers:
        return self._gossip.peers

    def create_accelerator_and_postprocess(self) -> None:
        super().create_accelerator_and_postprocess()
        # This mode keeps the device, mixed precision and compilation, and leaves out only DDP.
        unwrapped = partial(self.accelerator.prepare_model, evaluation_mode=True)
        self.accelerator.prepare_model = unwrapped

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **keywords: Any) -> Any:
        checkpoint = resume_from_checkpoint
        if checkpoint is True:
            checkpoint = get_last_checkpoint(self.args.output_dir)
        self._resumed = self._read_own(checkpoint) if checkpoint else {}
        return super().train(checkpoint or resume_from_checkpoint, *args, **keywords)

    def create_optimizer(self, *args: Any, **keywords: Any) -> Any:
        optimizer = super().create_optimizer(*args, **keywords)
        if not isinstance(optimizer, AcceleratedOptimizer):  # As it is when `train` runs again.
            self._gossip.convert(optimizer)
            # A resuming Trainer gives every rank the state of rank 0.
            optimizer.register_load_state_dict_pre_hook(lambda *_: self._resumed.get("optimizer"))
        return optimizer

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        # A call of the user's may come from one rank alone, and must not wait for the others.
        if not (_internal_call and self.is_in_train and output_dir):
            return super().save_model(output_dir, _internal_call)
        changing = self._changing()
        own = {name: tensor.detach().to("cpu", copy=True) for name, tensor in changing.items()}
        if not self.args.save_only_model:
            os.makedirs(output_dir, exist_ok=True)
            states = {name: part.state_dict() for name, part in self._resumable().items()}
            torch.save({"model": own, **states}, self._own_file(output_dir))
        try:
            self.peers.average(changing.values())
            super().save_model(output_dir, _internal_call)
        finally:
            self.model.load_state_dict(own, strict=False)

    def _begin(self) -> None:
        optimizer = self.optimizer.optimizer
        if not isinstance(optimizer, DWDA):
            raise TypeError(
                f"This {type(optimizer).__name__} does not gossip, so each rank would train alone; "
                "in create_optimizer, set self.optimizer and return super().create_optimizer()"
            )
        self._gossip.convert(optimizer)  # For its checks, if a subclass has built the DWDA.
        loader = self.callback_handler.train_dataloader
        self._gossip.compare_lengths(
            self.state.max_steps, len(loader) if has_length(loader) else -1
        )
        saved, self._resumed = self._resumed, {}
        for name, part in self._resumable().items():
            if name in saved:  # A run without fp16 has saved no scaler.
                part.load_state_dict(saved[name])
        if saved:
            self.model.load_state_dict(saved["model"], strict=False)
        elif self.state.global_step == 0:
            self.peers.broadcast(self.model)

    def _read_own(self, checkpoint: str) -> dict[str, Any]:
        file = self._own_file(checkpoint)
        if has_own_file(file, required=os.path.exists(os.path.join(checkpoint, OPTIMIZER_NAME))):
            return torch.load(file, map_location="cpu", weights_only=True)
        return {}  # It was saved with save_only_model.

    def _own_file(self, checkpoint: str) -> str:
        return rank_file(os.path.join(checkpoint, "gossip"), self.args.process_index)

    def _resumable(self) -> dict[str, Any]:
        parts = {"optimizer": self.optimizer, "scheduler": self.lr_scheduler}
        scaler = self.accelerator.scaler
        return parts if scaler is None else {**parts, "scaler": scaler}

    def _changing(self) -> dict[str, Tensor]:
        """What can differ between the ranks, which under LoRA is a small part of the model."""
        trained = {name: p for name, p in self.model.named_parameters() if p.requires_grad}
        stored = self.model.state_dict().keys()
        return trained | {name: b for name, b in self.model.named_buffers() if name in stored}


class _Hooks(TrainerCallback):
    def __init__(self, trainer: GossipTrainer) -> None:
        self._trainer = trainer

    def on_train_begin(self, *args: Any, **keywords: Any) -> None:
        self._trainer._begin()

    def on_optimizer_step(self, *args: Any, **keywords: Any) -> None:
        if (wrapper := keywords["optimizer"]).step_was_skipped:
            mix_without_gradient(wrapper.optimizer)

    def on_train_end(self, *args: Any, **keywords: Any) -> None:
        self._trainer.peers.average(keywords["model"])
