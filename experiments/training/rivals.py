"""Ways to train one model on several ranks, and a launcher for ranks on rate-limited links."""

import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.multiprocessing.spawn import start_processes
from torch.optim import AdamW, Optimizer

from dwda_torch import DWDA, graphs
from dwda_torch.distributed import Peers

from . import hosts

#: From a model, its `lr` and a stack that ends with the run, to what is called and what is stepped.
Method = Callable[[nn.Module, float, ExitStack], tuple[nn.Module, Optimizer]]
DECAY = 0.01


def alone(model: nn.Module, lr: float, stack: ExitStack) -> tuple[nn.Module, Optimizer]:
    return model, AdamW(model.parameters(), lr, weight_decay=DECAY)


def dwda(graph: Callable[[int], Any] = graphs.OnePartner, **options: Any) -> Method:
    def build(model: nn.Module, lr: float, stack: ExitStack) -> tuple[nn.Module, Optimizer]:
        peers = stack.enter_context(Peers(graph(dist.get_world_size())))
        settings = {"lr": lr, "schedule": "adam", "weight_decay": DECAY, **options}
        return model, DWDA(model.parameters(), peers, **settings)

    return build


def ddp(model: nn.Module, lr: float, stack: ExitStack) -> tuple[nn.Module, Optimizer]:
    return alone(nn.parallel.DistributedDataParallel(model), lr, stack)


def power_sgd(model: nn.Module, lr: float, stack: ExitStack) -> tuple[nn.Module, Optimizer]:
    """DDP with gradients of rank 4."""
    from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook as power

    # With several buckets the hook aborts gloo.
    wrapped = nn.parallel.DistributedDataParallel(model, bucket_cap_mb=100)
    state = power.PowerSGDState(None, matrix_approximation_rank=4, start_powerSGD_iter=2)
    wrapped.register_comm_hook(state, power.powerSGD_hook)
    return alone(wrapped, lr, stack)


def local_sgd(model: nn.Module, lr: float, stack: ExitStack) -> tuple[nn.Module, Optimizer]:
    """AdamW on each rank, and torch's averaging of the models every 8 steps."""
    from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager

    optimizer, averager = alone(model, lr, stack)[1], PeriodicModelAverager(8)
    optimizer.register_step_post_hook(lambda *_: averager.average_parameters(model.parameters()))
    return model, optimizer


def launch(ranks: int, mbit: float | None, work: Callable[..., Any], *args: object) -> list[Any]:
    """What `work(*args)` returns on each rank, in a process group over uplinks of this speed."""
    if not hosts.available():
        raise SystemExit("error: run this as root on Linux, with iproute2 installed")
    # torch's store looks up its clients' names, and the namespaces have no name server.
    os.environ.setdefault("RES_OPTIONS", "attempts:0")
    os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
    # The ranks are forked from one server, which does the slow imports once.
    torch.multiprocessing.set_forkserver_preload(["torch._dynamo", "dwda_torch.optim"])
    with hosts.hosts(ranks, mbit) as names, tempfile.TemporaryDirectory() as folder:
        start_processes(_run, (names, folder, work, args), ranks, start_method="forkserver")
        return [torch.load(Path(folder, str(rank)), weights_only=True) for rank in range(ranks)]


def _run(rank: int, names: list[str], folder: str, work: Callable[..., Any], args: tuple) -> None:
    hosts.enter(names, rank)
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    torch.save(work(*args), Path(folder, str(rank)))
    dist.barrier()
    dist.destroy_process_group()
