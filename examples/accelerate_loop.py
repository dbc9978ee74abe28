"""An accelerate loop whose ranks gossip. The comments mark what differs from one under DDP.

torchrun --nproc-per-node 2 examples/accelerate_loop.py --checkpoints checkpoints
"""

import argparse
from pathlib import Path

import torch
from accelerate import Accelerator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from dwda_torch import DWDA, graphs
from dwda_torch.distributed import Peers


def train(epochs: int, checkpoints: Path | None) -> nn.Module:
    accelerator = Accelerator(cpu=not torch.cuda.is_available(), gradient_accumulation_steps=2)
    x = torch.linspace(-2, 2, 256).unsqueeze(1)[torch.arange(256) * 101 % 256]
    loader = DataLoader(TensorDataset(x, x.sin()), batch_size=16)
    model = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 1))
    # evaluation_mode leaves out DDP, and nothing else.
    model = accelerator.prepare_model(model, evaluation_mode=True)

    with Peers(graphs.OnePartner(accelerator.num_processes)) as peers:
        peers.broadcast(model)  # A common start.
        opt = DWDA(model.parameters(), peers, schedule="adam", lr=0.03)
        scheduler = torch.optim.lr_scheduler.ExponentialLR(opt, 0.99)
        opt, loader, scheduler = accelerator.prepare(opt, loader, scheduler)

        # accelerator.save_state would keep only rank 0's model and optimizer.
        parts, done = {"model": model, "optimizer": opt, "scheduler": scheduler}, 0
        file = checkpoints and checkpoints / f"rank{peers.rank}.pt"
        if file and file.exists():
            saved = torch.load(file, weights_only=True)
            done = saved["epochs"]
            for name, part in parts.items():
                part.load_state_dict(saved[name])

        for epoch in range(done, epochs):
            for inputs, targets in loader:
                with accelerator.accumulate(model):
                    accelerator.backward(nn.functional.mse_loss(model(inputs), targets))
                    if accelerator.sync_gradients:
                        accelerator.clip_grad_norm_(model.parameters(), 1.0)
                    opt.step()
                    scheduler.step()
                    opt.zero_grad()
            if file:
                file.parent.mkdir(parents=True, exist_ok=True)
                states = {name: part.state_dict() for name, part in parts.items()}
                torch.save({"epochs": epoch + 1, **states}, draft := file.with_suffix(".draft"))
                draft.replace(file)
        peers.average(model)  # One model at the end.

    x = x.to(accelerator.device)
    accelerator.print(f"error {nn.functional.mse_loss(model(x), x.sin()).item():.4f}")
    return model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--checkpoints", type=Path, help="a folder to save to and resume from")
    train(**vars(parser.parse_args()))
