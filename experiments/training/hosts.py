"""A network namespace for each rank, on one machine. It needs Linux, root and iproute2.

Nothing is touched but the namespaces made here, which are removed again.
"""

import ctypes
import json
import os
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

#: Each host's one interface.
WIRE = "wire"


def available() -> bool:
    """Whether this process may make namespaces."""
    if not all(map(shutil.which, ("ip", "tc", "unshare"))):
        return False
    return (
        subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode == 0
    )


def address(rank: int) -> str:
    return f"10.77.0.{rank + 1}"


def shell(*words: str, text: str | None = None) -> str:
    return subprocess.run(words, input=text, text=True, check=True, stdout=subprocess.PIPE).stdout


@contextmanager
def hosts(n: int, mbit: float | None = None) -> Iterator[list[str]]:
    """The names of n namespaces, joined by a bridge in one more. `mbit` limits each uplink."""
    hub, *names = (f"dwda{os.getpid()}-{name}" for name in ("hub", *range(n)))
    with ExitStack() as stack:
        for name in (hub, *names):
            shell("ip", "netns", "add", name)
            stack.callback(shell, "ip", "netns", "delete", name)
        shell("ip", "-n", hub, "link", "add", "switch", "up", "type", "bridge")
        for rank, name in enumerate(names):
            pair = "type", "veth", "peer", "name", WIRE, "netns", name
            shell("ip", "-n", hub, "link", "add", f"port{rank}", "up", "master", "switch", *pair)
            shell("ip", "-n", name, "address", "add", f"{address(rank)}/24", "dev", WIRE)
            for link in (WIRE, "lo"):
                shell("ip", "-n", name, "link", "set", link, "up")
            if mbit is not None:
                _limit(name, mbit)
        yield names


def enter(names: list[str], rank: int) -> None:
    """Move this process to its host, before it starts threads, and set torchrun's variables."""
    with open(f"/var/run/netns/{names[rank]}") as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
            raise OSError(ctypes.get_errno(), f"Cannot enter the namespace {names[rank]}")
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(len(names)), GLOO_SOCKET_IFNAME=WIRE)
    os.environ.update(MASTER_ADDR=address(0), MASTER_PORT="29500")
    os.environ.pop("TORCHELASTIC_USE_AGENT_STORE", None)


def bytes_on_the_wire() -> int:
    """What this host has sent over its limited uplink, with all headers."""
    return json.loads(shell("tc", "-s", "-j", "qdisc", "show", "dev", WIRE))[0]["bytes"]


def _limit(name: str, mbit: float) -> None:
    # What has been saved up leaves at once, so a large bucket would let small rows pass for free.
    burst = max(4000, round(125 * mbit))  # A millisecond's worth.
    bucket = "tbf", "rate", f"{mbit}mbit", "burst", str(burst), "latency", "400ms"
    shell("tc", "-n", name, "qdisc", "add", "dev", WIRE, "root", *bucket)
