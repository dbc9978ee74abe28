"""Do the agents agree again after the network has been cut in two?

Four ranks on a ring, each in a network namespace of its own, look for the mean of their targets.
nftables drops all packets between ranks 0, 1 and ranks 2, 3, and later lets them through again.
Needs Linux, root, iproute2 and nftables. It touches only the namespaces that it makes.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .hosts import WIRE, address, hosts, shell

TARGETS = (1.0, 3.0, 7.0, 9.0)
HALVES = ((0, 1), (2, 3))
RULES = ("Metropolis", "PushSum")
TIMEOUT, PAUSE = 2.0, 0.01


def work(folder: Path, rule: str) -> None:
    """One rank. It steps until the folder says when to stop, and keeps its state on view there."""
    import torch

    import dwda_torch
    from dwda_torch import graphs
    from dwda_torch.distributed import Peers

    with Peers(graphs.cycle(4), timeout=TIMEOUT) as peers:
        x = torch.zeros((), dtype=torch.float64, requires_grad=True)
        opt = dwda_torch.DWDA(
            [x], peers, lr=0.01, schedule="constant", weights=getattr(dwda_torch, rule)()
        )
        while not (folder / "stop").exists():
            x.grad = x.detach() - TARGETS[peers.rank]
            opt.step()
            view = {"x": x.item(), "rounds": peers.rounds, "down": peers.down}
            draft = folder / f"draft{peers.rank}"
            draft.write_text(json.dumps(view))
            draft.replace(folder / str(peers.rank))
            # The halves run at different speeds, so that they meet with different round counts.
            time.sleep(PAUSE * (1 + peers.rank // 2))


@contextmanager
def ranks(names: list[str], folder: Path, rule: str) -> Iterator[list[subprocess.Popen]]:
    shared = {"WORLD_SIZE": str(len(names)), "MASTER_ADDR": address(0), "MASTER_PORT": "29500"}
    env = {**os.environ, **shared, "GLOO_SOCKET_IFNAME": WIRE, "OMP_NUM_THREADS": "1"}
    command = (
        sys.executable,
        "-m",
        f"{__package__}.partition",
        "--rule",
        rule,
        "--rank-in",
        str(folder),
    )
    started: list[subprocess.Popen] = []
    try:
        for rank, name in enumerate(names):
            words = "ip", "netns", "exec", name, *command
            started.append(subprocess.Popen(words, env={**env, "RANK": str(rank)}))
        yield started
        (folder / "stop").touch()
        if any([process.wait(60) for process in started]):  # noqa: C419
            raise RuntimeError("A rank did not exit cleanly")
    finally:
        for process in started:
            process.kill()
            process.wait()


def firewall(names: list[str], action: str | None) -> None:
    """Let each half do `action` to the other's packets; None heals the network."""
    for ours, theirs in (HALVES, HALVES[::-1]):
        others = ", ".join(address(rank) for rank in theirs)
        chain = f"type filter hook input priority 0; ip saddr {{ {others} }} {action};"
        rules = (
            f"table ip cut {{\nchain input {{ {chain} }}\n}}" if action else "delete table ip cut"
        )
        for rank in ours:
            shell("ip", "netns", "exec", names[rank], "nft", "-f", "-", text=rules)


def experiment(names: list[str], folder: Path, rule: str, action: str, rounds: int) -> None:
    with ranks(names, folder, rule) as started:

        def until(reached: Callable[[list[dict]], bool]) -> list[dict]:
            end = time.monotonic() + 300
            while time.monotonic() < end and all(process.poll() is None for process in started):
                files = [folder / str(rank) for rank in range(len(names))]
                views = [json.loads(file.read_text()) for file in files if file.exists()]
                if len(views) == len(names) and reached(views):
                    return views
                time.sleep(0.05)
            raise RuntimeError("A rank has failed, or the network is stuck")

        def settle(phase: str, down: bool) -> None:
            start = time.monotonic()
            first = until(lambda views: all(bool(view["down"]) == down for view in views))
            took = time.monotonic() - start
            goals = [view["rounds"] + rounds for view in first]
            last = until(lambda vs: all(v["rounds"] >= g for v, g in zip(vs, goals, strict=True)))
            values = " | ".join(f"{view['x']:.2f}" for view in last)
            counts = ", ".join(str(view["rounds"]) for view in last)
            print(f"| {rule} | {phase} | {took:.1f} | {values} | {counts} |", flush=True)

        until(lambda views: True)
        settle("whole", down=False)
        firewall(names, action)
        settle("cut", down=True)
        firewall(names, None)
        settle("healed", down=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rule", choices=RULES, default=RULES[0])
    parser.add_argument("--rounds", type=int, default=600, help="rounds in each phase")
    parser.add_argument("--reset", action="store_true", help="break connections instead")
    parser.add_argument("--rank-in", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.rank_in:
        work(args.rank_in, args.rule)
        return
    if not (shutil.which("ip") and shutil.which("nft") and os.geteuid() == 0):
        parser.error("run this as root on Linux, with iproute2 and nftables installed")
    action = "ip protocol tcp reject with tcp reset" if args.reset else "drop"
    print("| Rule | Network | Noticed after, s | x0 | x1 | x2 | x3 | Rounds |")
    with hosts(len(TARGETS)) as names, tempfile.TemporaryDirectory() as folder:
        experiment(names, Path(folder), args.rule, action, args.rounds)


if __name__ == "__main__":
    main()
