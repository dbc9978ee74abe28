"""Training across processes: time, memory, many tensors and a slow rank.

The time of a step is set beside DistributedDataParallel and, if installed, decent-dp. The model is
an MLP of a million float32 parameters, the batch 64, and each rank has one thread. All methods take
plain SGD steps. DWDA and decent-dp have one partner a round, on a ring.
"""

import argparse
import itertools
import os
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.multiprocessing.spawn import start_processes

from dwda_torch import DWDA, Metropolis, PushSum, Trust, graphs
from dwda_torch.distributed import Peers

from .timing import Work

LR, BATCH = 0.01, 64
PLAIN: dict[str, Any] = {"schedule": "constant", "weights": Metropolis(), "average": False}


def show(*cells: object) -> None:
    if dist.get_rank() == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def mlp(width: int) -> nn.Module:
    torch.manual_seed(0)
    layers = nn.Linear(784, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    return nn.Sequential(*layers, nn.Linear(width, 10))


def training(model: nn.Module, step: Callable[[], object], clear: bool = True) -> Work:
    generator = torch.Generator().manual_seed(dist.get_rank())
    x = torch.randn(BATCH, 784, generator=generator)
    y = torch.randint(10, (BATCH,), generator=generator)

    def work() -> None:
        if clear:
            model.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        step()

    return work


def pairs(n: int, shift: int) -> Tensor:
    """Every other link of the ring, in both directions."""
    left = torch.arange(shift, n + shift, 2)
    half = torch.stack([left % n, (left + 1) % n])
    return torch.cat([half, half.flip(0)], dim=1)


def dwda(width: int, peers: Peers, one_partner: bool, **options: Any) -> Work:
    model, n = mlp(width), dist.get_world_size()
    opt = DWDA(model.parameters(), peers, lr=LR, **options)
    turns = itertools.cycle([pairs(n, 0), pairs(n, 1)] if one_partner else [None])
    return training(model, lambda: opt.step(edge_index=next(turns)))


def ddp(width: int) -> Work:
    model = nn.parallel.DistributedDataParallel(mlp(width))
    return training(model, torch.optim.SGD(model.parameters(), lr=LR).step)


def decent(width: int) -> Work:
    from decent_dp.ddp import DecentralizedDataParallel

    def sgd(named: list[tuple[str, Tensor]]) -> torch.optim.Optimizer:
        return torch.optim.SGD([param for _, param in named], lr=LR)

    # It steps and clears the gradients by itself, during the backward pass.
    model = DecentralizedDataParallel(mlp(width), sgd, topology="ring")
    return training(model, lambda: None, clear=False)


class Cost(NamedTuple):
    """The milliseconds of a call: on the clock, and of CPU in all of a rank's threads."""

    wall: float
    cpu: float

    def __str__(self) -> str:
        return f"{self.wall:.2f} ms, CPU {self.cpu:.2f} ms"

    def over(self, other: "Cost") -> str:
        return f"{self.wall / other.wall:.2f}, CPU {self.cpu / other.cpu:.2f}"


def race(quick: bool, works: dict[str, Work]) -> dict[str, Cost]:
    """As `timing.race`, but with counts fixed beforehand, which all ranks must share."""
    turns, calls = (1, 4) if quick else (9, 12)
    costs: dict[str, list[list[float]]] = {name: [] for name in works}
    for _ in range(1 + turns):
        for name, work in works.items():
            dist.barrier()
            start = time.perf_counter(), time.process_time()
            for _ in range(calls):
                work()
            dist.barrier()
            costs[name].append([time.perf_counter() - start[0], time.process_time() - start[1]])
    medians = {name: torch.tensor(each[1:]).median(0).values for name, each in costs.items()}
    return {name: Cost(*(1000 / calls * median).tolist()) for name, median in medians.items()}


def speed(n: int, quick: bool) -> None:
    width = 16 if quick else 680
    setups = {
        "DWDA": (True, PLAIN),
        "DWDA, its defaults": (True, {}),
        "DWDA, all ring links": (False, PLAIN),
    }
    peers = {name: Peers(graphs.cycle(n)) for name in setups}
    works = {name: dwda(width, peers[name], one, **more) for name, (one, more) in setups.items()}
    works["DDP"] = ddp(width)
    if find_spec("decent_dp"):
        works["decent-dp"] = decent(width)
    costs = race(quick, works)
    for name, cost in costs.items():
        sent = peers[name].bytes_sent // peers[name].rounds if name in peers else None
        traffic = f"{sent:,} bytes a rank and round" if sent else ""
        ratio = "" if name in peers else f"DWDA over it {costs['DWDA'].over(cost)}"
        show(f"{n} ranks", name, cost, traffic or ratio)
    for each in peers.values():
        each.close()


def parameters(tensors: int, entries: int) -> list[Tensor]:
    params = [torch.randn(entries // tensors).requires_grad_() for _ in range(tensors)]
    for param in params:
        param.grad = torch.randn_like(param)
    return params


def many_tensors(n: int, quick: bool) -> None:
    """The optimizer's step alone, on the same entries in 200 tensors and in one."""
    for entries in (20_000,) if quick else (20_000, 1_000_000):
        for label, options in (("constant step", PLAIN), ("defaults", {})):
            with Peers(graphs.cycle(n)) as peers:
                opts = {str(k): DWDA(parameters(k, entries), peers, **options) for k in (1, 200)}
                one, many = race(quick, {name: opt.step for name, opt in opts.items()}).values()
            ratio = many.over(one)
            show(f"{entries:,} entries, {label}", f"one tensor {one}", f"200 tensors {many}", ratio)


def memory(n: int, quick: bool, options: dict[str, Any], max_wait: float | None) -> None:
    """How far the peak of resident memory rises above that of the parameters and gradients."""
    import resource

    def peak() -> int:
        unit = 1 if sys.platform == "darwin" else 1024
        return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    def train(params: list[Tensor], rounds: int) -> None:
        graph = graphs.OnePartner(n) if "bits" in options else graphs.cycle(n)
        with Peers(graph, max_wait=max_wait) as peers:
            opt = DWDA(params, peers, lr=LR, **options)
            while peers.rounds < rounds:
                opt.step()
                time.sleep(0.05 if peers.rank else 0.25 if max_wait is not None else 0)

    train(parameters(8, 8), 2)  # The code that this loads is no copy of the model.
    entries = 2**16 if quick else 2**24
    params, before = parameters(8, entries), peak()
    train(params, 3 if quick else 15)
    copies = torch.tensor((peak() - before) / (4 * entries))
    dist.all_reduce(copies, dist.ReduceOp.MAX)
    label = f"{options['weights']!r}" + ("" if max_wait is None else ", max_wait and a slow rank")
    label += ", bits=2 and one partner a round" * ("bits" in options)
    show("1 neighbour" if n == 2 else "2 neighbours", label, f"{copies:.1f} copies of the model")


def slow_rank(n: int, quick: bool) -> None:
    """Each rank has its own target, and sleeps in place of a forward pass; the last one longer."""
    targets, rank, pause = torch.tensor([1.0, 2.0, 3.0, 10.0]), dist.get_rank(), 0.02
    rounds = 4 if quick else 400
    for factor, max_wait in ((1, None), (5, None), (5, pause / 2)):
        x = torch.zeros(100_000, requires_grad=True)
        with Peers(graphs.cycle(n), max_wait=max_wait) as peers:
            opt, steps = DWDA([x], peers, lr=0.05, **PLAIN), 0
            start = time.perf_counter()
            while peers.rounds < rounds:
                time.sleep(pause * (factor if rank == n - 1 else 1))
                x.grad = x.detach() - targets[rank]
                opt.step()
                steps += 1
            step = torch.tensor((time.perf_counter() - start) / steps * (rank < n - 1))
        result = x.detach().mean() / n
        dist.all_reduce(step, dist.ReduceOp.MAX)
        dist.all_reduce(result)
        label = f"one rank {factor} times as slow, max_wait={max_wait}"
        found = f"result {result:.2f}, optimum {targets[:n].mean():g}"
        show(label, f"the others' step {1000 * step:.1f} ms", found)


def run(rank: int, n: int, port: int, part: Callable[..., None], *args: object) -> None:
    os.environ.update(LOCAL_WORLD_SIZE=str(n), LOGURU_LEVEL="WARNING")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", store=dist.TCPStore("127.0.0.1", port), rank=rank, world_size=n)
    part(n, *args)
    dist.destroy_process_group()


def launch(n: int, part: Callable[..., None], *args: object) -> None:
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    start_processes(run, (n, store.port, part, *args), nprocs=n, start_method="forkserver")


def main() -> None:
    parts = ["speed", "tensors", "memory", "slow"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, only to see it run")
    parser.add_argument("--only", choices=parts, help="run one part")
    args = parser.parse_args()
    quick, chosen = args.quick, [args.only] if args.only else parts
    # The ranks are forked from one server, which does the slow imports once.
    modules = ["torch._dynamo", "dwda_torch.optim", "dwda_torch.distributed"]
    torch.multiprocessing.set_forkserver_preload(modules)
    if "speed" in chosen:
        for n in (2,) if quick else (2, 4):
            launch(n, speed, quick)
    if "tensors" in chosen:
        launch(2, many_tensors, quick)
    if "memory" in chosen:  # A process has only one peak, so each case needs new ones.
        rules = Metropolis(), Trust(), PushSum()
        cases = [(2, rules[0], None), *((4, rule, None) for rule in rules), (4, rules[0], 0.01)]
        for n, rule, max_wait in cases[:1] if quick else cases:
            launch(n, memory, quick, {**PLAIN, "weights": rule}, max_wait)
        for n in () if quick else (2, 4):
            launch(n, memory, quick, {**PLAIN, "bits": 2}, None)
    if "slow" in chosen:
        launch(2 if quick else 4, slow_rank, quick)


if __name__ == "__main__":
    main()
