"""The time of a training step on rate-limited links. It needs Linux, root and iproute2.

Four ranks train an MLP of a million parameters with Adam, and sleep in place of a larger model's
compute. Bytes are the kernel's count, so they include TCP's and gloo's headers.
"""

import argparse
import time
from contextlib import ExitStack
from unittest.mock import patch

import torch
import torch.distributed as dist
from torch import nn
from torch.optim import Optimizer

from dwda_torch import graphs
from dwda_torch.distributed.rounds.early import Early

from ..training import hosts, rivals
from .processes import mlp

WARM_UP = 5


def within_the_step(method: rivals.Method) -> rivals.Method:
    """The same, with nothing sent early."""

    def build(model: nn.Module, lr: float, stack: ExitStack) -> tuple[nn.Module, Optimizer]:
        stack.enter_context(patch.object(Early, "foresee", lambda *_: None))
        return method(model, lr, stack)

    return build


#: Each method, and how many of its steps are timed.
METHODS: dict[str, tuple[rivals.Method, int]] = {
    "No traffic": (rivals.alone, 32),
    "DWDA, bits=2": (rivals.dwda(bits=2), 32),
    "DWDA, bits=2, nothing early": (within_the_step(rivals.dwda(bits=2)), 32),
    "DWDA, bits=1": (rivals.dwda(bits=1), 32),
    "DWDA": (rivals.dwda(), 8),
    "DWDA, nothing early": (within_the_step(rivals.dwda()), 8),
    "DWDA, ring": (rivals.dwda(graphs.cycle), 6),
    "DDP": (rivals.ddp, 8),
    "PowerSGD": (rivals.power_sgd, 16),
    "Local SGD": (rivals.local_sgd, 32),
}


def measure(args: argparse.Namespace) -> None:
    for name in args.only or METHODS:
        method, steps = METHODS[name]
        x, y, marks = torch.randn(16, 784), torch.randint(10, (16,)), []
        with ExitStack() as stack:
            model, optimizer = method(mlp(args.width), 1e-3, stack)
            dist.barrier()
            # No barrier at the marks: rows are under way at both.
            for count in (WARM_UP, steps):
                for _ in range(count):
                    optimizer.zero_grad()
                    time.sleep(args.compute)
                    nn.functional.cross_entropy(model(x), y).backward()
                    optimizer.step()
                marks.append([time.perf_counter(), time.process_time(), hosts.bytes_on_the_wire()])
        cost = torch.tensor(marks, dtype=torch.float64).diff(dim=0)[0] / steps / args.ranks
        dist.all_reduce(cost)
        wall, cpu, sent = cost.tolist()
        wire = 8 * sent / args.mbit / 1e6
        if dist.get_rank() == 0:
            times = " | ".join(f"{1000 * seconds:.0f}" for seconds in (wall, cpu, wire))
            print(f"| {name} | {times} | {sent / 1e6:.3f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mbit", type=float, default=100, help="each rank's uplink")
    parser.add_argument("--ranks", type=int, default=4)
    parser.add_argument("--width", type=int, default=680, help="680 gives a million parameters")
    parser.add_argument("--compute", type=float, default=0.1, help="seconds of sleep in each step")
    parser.add_argument("--only", nargs="+", choices=METHODS, metavar="METHOD")
    args = parser.parse_args()
    print("| Method | A step, ms | CPU, ms | On the wire, ms | MB a rank and step |", flush=True)
    rivals.launch(args.ranks, args.mbit, measure, args)


if __name__ == "__main__":
    main()
