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

from ..distributed import Peers
from ..optim import DWDA
from .gossip import Gossip, cannot_resume, mix_without_gradient, rank_file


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
        self.callback_handler.callbacks.insert(0, _Hooks(self._gossip))

    @property
    def peers(self) -> Peers:
        return self._gossip.peers

    def create_accelerator_and_postprocess(self) -> None:
        super().create_accelerator_and_postprocess()
        # This mode keeps the device, mixed precision and compilation, and leaves out only DDP.
        unwrapped = partial(self.accelerator.prepare_model, evaluation_mode=True)
        self.accelerator.prepare_model = unwrapped

    def create_optimizer(self, *args: Any, **keywords: Any) -> Any:
        optimizer = super().create_optimizer(*args, **keywords)
        if not isinstance(optimizer, AcceleratedOptimizer):  # As it is when `train` runs again.
            self._gossip.convert(optimizer)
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

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        """`Trainer` has no public hook for this, and would give every rank the state of rank 0."""
        if checkpoint is None:
            return
        if not os.path.exists(file := self._own_file(checkpoint)):
            if os.path.exists(os.path.join(checkpoint, OPTIMIZER_NAME)):
                raise cannot_resume(file)
            return  # It was saved with save_only_model.
        saved = torch.load(file, map_location="cpu", weights_only=True)
        for name, part in self._resumable().items():
            if name in saved:  # A run without fp16 has saved no scaler.
                part.load_state_dict(saved[name])
        self.model.load_state_dict(saved["model"], strict=False)

    def _load_scaler(self, checkpoint: str | None) -> None:
        """This rank's came with its optimizer, and `Trainer` would replace it by that of rank 0."""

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
    def __init__(self, gossip: Gossip) -> None:
        self._gossip = gossip

    def on_train_begin(self, args: Any, state: Any, control: Any, **keywords: Any) -> None:
        optimizer = keywords["optimizer"].optimizer
        if not isinstance(optimizer, DWDA):
            raise TypeError(
                f"This {type(optimizer).__name__} does not gossip, so each rank would train alone; "
                "in create_optimizer, set self.optimizer and return super().create_optimizer()"
            )
        self._gossip.convert(optimizer)  # For its checks, if a subclass has built the DWDA.
        if state.global_step == 0:
            self._gossip.peers.broadcast(keywords["model"])

    def on_optimizer_step(self, args: Any, state: Any, control: Any, **keywords: Any) -> None:
        if (wrapper := keywords["optimizer"]).step_was_skipped:
            mix_without_gradient(wrapper.optimizer)

    def on_train_end(self, args: Any, state: Any, control: Any, **keywords: Any) -> None:
        self._gossip.peers.average(keywords["model"])
