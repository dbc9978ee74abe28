"""Each process sees one stretch of a curve, and all learn the whole of it.

    torchrun --nproc-per-node 4 examples/processes.py

docs/how-to/processes.md shows how to start the ranks so that one can be killed and started again.
"""

import argparse
import os
import time
from pathlib import Path

import torch

from dwda_torch import DWDA, Metropolis, graphs
from dwda_torch.distributed import Peers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=500)
    parser.add_argument("--pause", type=float, default=0, help="seconds to sleep in each round")
    parser.add_argument("--checkpoints", type=Path, help="a folder to save to and resume from")
    args = parser.parse_args()
    ranks = int(os.environ.get("WORLD_SIZE", 1))

    torch.manual_seed(int(os.environ.get("RANK", 0)))
    model = torch.nn.Sequential(torch.nn.Linear(1, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))
    with Peers(graphs.cycle(ranks), timeout=10) as peers:
        peers.broadcast(model)
        # The model is so small that `Trust` would take a rank's own stretch for an offset.
        opt = DWDA(model.parameters(), peers, weights=Metropolis())
        file = args.checkpoints and args.checkpoints / f"rank{peers.rank}.pt"
        if file and file.exists():
            saved = torch.load(file, weights_only=True)
            model.load_state_dict(saved["model"])
            opt.load_state_dict(saved["optimizer"])

        # A rank that comes back jumps to its neighbours' round, so count theirs and not its own.
        while peers.rounds < args.rounds:
            x = 4 * (peers.rank + torch.rand(32, 1)) / ranks - 2
            opt.zero_grad()
            torch.nn.functional.mse_loss(model(x), x.sin()).backward()
            opt.step()
            if file and peers.rounds % 50 == 0:
                file.parent.mkdir(parents=True, exist_ok=True)
                draft = file.with_suffix(".draft")
                torch.save({"model": model.state_dict(), "optimizer": opt.state_dict()}, draft)
                draft.replace(file)  # A crash must not leave half a checkpoint.
            time.sleep(args.pause)

        x = torch.linspace(-2, 2, 200).unsqueeze(1)
        error = torch.nn.functional.mse_loss(model(x), x.sin()).item()
        print(f"rank {peers.rank}: error {error:.4f} on the whole curve\n", end="")
        peers.average(model)  # One model, to save or to serve.


if __name__ == "__main__":
    main()
