"""Fine-tunes distilgpt2 with LoRA on Python's reference manual, sending two bits a parameter.

torchrun --nproc-per-node 2 examples/lora.py
torchrun --nproc-per-node 2 examples/lora.py --ddp
tensorboard --logdir runs/lora
"""

import argparse
import re
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
from peft import LoraConfig, get_peft_model
from transformers import (
    AutoModelForCausalLM,
    AutoTokenizer,
    Trainer,
    TrainerCallback,
    TrainingArguments,
    set_seed,
)

from dwda_torch import DWDA
from dwda_torch.integrations.transformers import GossipTrainer
from dwda_torch.reporting import Logger

MODEL = "distilbert/distilgpt2"
LENGTH = 32


class Charts(TrainerCallback):
    """A run for each rank: the losses, and its traffic and distance to its neighbours."""

    def __init__(self, logger: Logger) -> None:
        self.logger = logger

    def on_step_end(self, args: Any, state: Any, control: Any, **keywords: Any) -> None:
        if isinstance(keywords["optimizer"].optimizer, DWDA):
            self.logger.log(state.global_step, keywords["optimizer"])

    def on_log(self, args: Any, state: Any, control: Any, **keywords: Any) -> None:
        logs = keywords["logs"]
        losses = {name: logs[name] for name in ("loss", "eval_loss") if name in logs}
        self.logger.scalars(state.global_step, losses)


def passages() -> tuple[list[dict[str, torch.Tensor]], ...]:
    """For training and validation. Topics repeat paragraphs, and none may be in both."""
    paragraphs = (text for name in sorted(topics) for text in topics[name].split("\n\n"))
    text = "\n".join(dict.fromkeys(re.sub(r"\s+", " ", each).strip() for each in paragraphs))
    tokens = torch.tensor(AutoTokenizer.from_pretrained(MODEL)(text, verbose=False).input_ids)
    rows = [{"input_ids": row, "labels": row} for row in tokens.unfold(0, LENGTH, LENGTH)]
    return [row for k, row in enumerate(rows) if k % 32], rows[::32]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--ddp", action="store_true", help="use the ordinary Trainer, to compare")
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("runs/lora"))
    options = parser.parse_args()
    out = options.out / ("ddp" if options.ddp else "gossip")

    set_seed(options.seed)
    lora = LoraConfig(task_type="CAUSAL_LM", r=8, lora_alpha=32, fan_in_fan_out=True)
    model = get_peft_model(AutoModelForCausalLM.from_pretrained(MODEL), lora)
    args = TrainingArguments(
        output_dir=str(out),
        use_cpu=not torch.cuda.is_available(),
        seed=options.seed,
        max_steps=options.steps,
        per_device_train_batch_size=4,
        learning_rate=2e-3,
        warmup_steps=5,
        logging_steps=10,
        eval_on_start=True,
        ddp_find_unused_parameters=False,
    )
    training, validation = passages()
    kind = Trainer if options.ddp else partial(GossipTrainer, bits=2)
    trainer = kind(model, args, train_dataset=training, eval_dataset=validation)
    with Logger(out, resume_at=0) as logger:
        trainer.add_callback(Charts(logger))
        trainer.train()
        loss = trainer.evaluate()["eval_loss"]
    trainer.save_model()
    if trainer.is_world_process_zero():
        print(f"Validation loss {loss:.3f}; the adapter is in {out}")
        if isinstance(trainer, GossipTrainer):
            print(f"Rank 0 sent {trainer.peers.bytes_sent / 1e6:.1f} MB, with the averages")


if __name__ == "__main__":
    main()
