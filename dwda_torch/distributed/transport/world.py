"""Which rank this process is, and the way to the store where ranks find each other."""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from ipaddress import ip_address
from typing import Any

import torch.distributed as dist

from . import forks

_NAMES = ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
#: The seconds that setting up one connection may take.
CONNECT = 10.0
_clients: dict[tuple[str, int], dist.Store] = {}
_connecting = threading.Lock()


@dataclass(frozen=True)
class Patience:
    """How long a rank waits for others, in seconds. `Peers` describes each."""

    timeout: float
    max_wait: float | None = None
    start_wait: float | None = None


@dataclass(frozen=True)
class World:
    rank: int
    size: int
    #: The host and port of a TCP store, or another kind of store itself.
    store: Any = None

    @classmethod
    def find(cls) -> "World":
        """Ask the default process group, then torchrun's variables. Without both, be alone."""
        if dist.is_available() and dist.is_initialized():
            store: Any = dist.distributed_c10d._get_default_store()
            while isinstance(store, dist.PrefixStore):
                store = store.underlying_store
            if isinstance(store, dist.TCPStore):
                store = store.host, store.port
            return cls(dist.get_rank(), dist.get_world_size(), store)
        if os.environ.get("WORLD_SIZE", "1") == "1" and os.environ.get("RANK", "0") == "0":
            return cls(0, 1)
        if missing := [name for name in _NAMES if not os.environ.get(name)]:
            raise ValueError(
                f"The environment lacks {', '.join(missing)}; start with torchrun, or set all of "
                f"{', '.join(_NAMES)}"
            )
        rank, size, port = (_number(name) for name in ("RANK", "WORLD_SIZE", "MASTER_PORT"))
        if rank >= size:
            raise ValueError(f"Expected RANK below WORLD_SIZE, {size} (got {rank})")
        if not 0 < port < 2**16:
            raise ValueError(f"Expected MASTER_PORT from 1 to 65535 (got {port})")
        address = os.environ["MASTER_ADDR"], port
        if rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
            _clients.setdefault(address, _serve(*address))
        return cls(rank, size, address)

    def client(self) -> dist.Store:
        """The store. Raises OSError or RuntimeError if it is out of reach.

        All threads share one client, as each new one costs a reverse DNS lookup. So none of them
        may make a call that waits for a key.
        """
        if not isinstance(self.store, tuple):
            return self.store
        with _connecting:
            if (known := _clients.get(self.store)) is not None:
                with suppress(RuntimeError):
                    known.check(["dwda"])
                    return known
                del _clients[self.store]
            # Knock first. TCPStore would retry until its timeout, and print a stack trace.
            socket.create_connection(self.store, timeout=1).close()
            host, port = self.store
            _clients[self.store] = dist.TCPStore(host, port, timeout=timedelta(seconds=CONNECT))
            return _clients[self.store]


def pauses() -> Iterator[float]:
    """The seconds between two looks at the store: short at first."""
    pause = 0.002
    while True:
        yield pause
        pause = min(1.3 * pause, 0.25)


def poll(done: Callable[[], object], end: float) -> bool:
    """Ask until the answer is yes or the time `end` has passed, and return the last answer."""
    wait = pauses()
    while not done():
        if time.monotonic() > end:
            return False
        time.sleep(next(wait))
    return True


def _number(name: str) -> int:
    if not os.environ[name].isdecimal():
        raise ValueError(f"Expected a whole number in {name} (got {os.environ[name]!r})")
    return int(os.environ[name])


@cache
def _serve(host: str, port: int) -> dist.Store:
    """Host the store until the process ends. A later init_process_group shares it."""
    options: dict[str, Any] = {"is_master": True, "wait_for_workers": False, "multi_tenant": True}
    options["master_listen_fd"] = _listener(host, port)
    try:
        with suppress(NotImplementedError):  # In older torch, libuv's server takes no socket.
            return dist.TCPStore(host, port, **options)
        return dist.TCPStore(host, port, use_libuv=False, **options)
    except RuntimeError as error:
        raise OSError(
            f"Rank 0 cannot host the store at {host}:{port}; choose a free MASTER_PORT"
        ) from error


def _listener(host: str, port: int) -> int | None:
    """A socket on this address alone. Without one, torch listens on every interface.

    That is needed where the others reach this host by an address that it does not know: one that
    is translated on the way, or that of a name which the host itself takes for its loopback.
    """
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        if ip_address(address[0]).is_loopback and host not in ("localhost", address[0]):
            return None
        listener = socket.create_server(address[:2], family=family, backlog=socket.SOMAXCONN)
    except OSError:  # If the port is taken, torch shares a store of this process, or says so.
        return None
    forks.close_server(listener.getsockname())
    return listener.detach()
