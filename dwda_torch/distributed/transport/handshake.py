"""Connecting two ranks through the store, at any time and with no third rank involved."""

import errno
import os
import secrets
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from . import forks
from .world import CONNECT, poll


class Handshake:
    """Attempts to connect to one other rank, which does the same.

    Each side posts a nonce and repeats the other's. A side that reads its own nonce back knows
    that the other is alive now, and is not a process that has left its key behind.

    Args:
        store: Returns the store, or raises if it is out of reach.

    Attributes:
        failure: Why the last attempt that the other rank answered came to nothing.
    """

    def __init__(self, store: Callable[[], dist.Store], rank: int, other: int) -> None:
        self.rank, self.other = rank, other
        self.failure: str | None = None
        self._store = store
        self._nonce = secrets.token_hex(8)
        self._answered = ""

    def attempt(self, ask: bool) -> "Pair | None":
        """Connect if the other side is ready. Raises only if the fault is this process's own.

        Args:
            ask: If false, connect only if the other side asks for a new connection.
        """
        try:
            store = self._exchange_nonces(ask)
        except (OSError, RuntimeError) as error:
            if getattr(error, "errno", None) in (errno.EMFILE, errno.ENFILE):
                raise
            return None
        try:
            return None if store is None else self._connect(store)
        except (OSError, RuntimeError) as error:
            check_interface()
            self.failure = _first_line(error)
            return None

    def _exchange_nonces(self, ask: bool) -> dist.Store | None:
        """A part of the store that only this attempt uses, once both sides have answered."""
        store, key = self._store(), f"nonce/{self.other}/{self.rank}"
        theirs, _, echo = (store.get(key) if store.check([key]) else b"").partition(b" ")
        nonce = theirs.hex()
        if not ask and nonce in ("", self._answered):
            return None
        ours = self._nonce.encode()
        store.set(f"nonce/{self.rank}/{self.other}", ours + b" " + theirs)  # type: ignore[arg-type]
        if echo != ours:
            return None
        self._nonce, self._answered = secrets.token_hex(8), nonce
        return _PollingStore(dist.PrefixStore("".join(sorted([nonce, ours.hex()])), store))

    def _connect(self, store: dist.Store) -> "Pair":
        side, patience = int(self.rank > self.other), timedelta(seconds=CONNECT)
        parts = (dist.PrefixStore(f"from {sender}", store) for sender in (0, 1))
        groups: list[Any] = [dist.ProcessGroupGloo(part, side, 2, patience) for part in parts]
        pair = Pair(groups[side], groups[1 - side], store)
        # Under TORCH_GLOO_LAZY_INIT only a first message connects, and waits for the other side.
        for group in groups:
            operation = group.send if group is pair.sending else group.recv
            operation([torch.zeros(1, dtype=torch.uint8, device="cpu")], 1 - side, 0).wait(patience)
        return pair


class Pair(NamedTuple):
    """A gloo group of two for each direction, and their store, which must live as long.

    gloo sends only when the receiver has said that it is ready. On a shared socket that word would
    queue behind the receiver's own rows, and the two directions would take turns.
    """

    sending: Any
    receiving: Any
    store: dist.Store


def check_interface() -> None:
    """Raise an OSError if this process cannot open the sockets that gloo needs."""
    names, gloo = os.environ.get("GLOO_SOCKET_IFNAME"), dist.ProcessGroupGloo
    try:
        for name in names.split(",") if names else [None]:
            gloo.create_default_device() if name is None else gloo.create_device(interface=name)
    except (RuntimeError, ValueError) as error:
        where = f"on GLOO_SOCKET_IFNAME={names}" if names else "on this host's address"
        raise OSError(
            f"gloo cannot listen {where} ({_first_line(error)}); set GLOO_SOCKET_IFNAME to the "
            "network interface that reaches the other ranks"
        ) from error


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]


class _PollingStore(dist.Store):
    """What gloo needs of a store, waiting in a way that leaves the client to other threads."""

    def __init__(self, store: dist.Store) -> None:
        super().__init__()
        self._store = store

    def set(self, key: str, value: Any) -> None:
        forks.close_links_of(self, bytes(value))
        self._store.set(key, value)

    def get(self, key: str) -> bytes:
        self.wait([key])
        forks.close_links_of(self, value := self._store.get(key))
        return value

    def check(self, keys: list[str]) -> bool:
        return self._store.check(keys)

    def wait(self, keys: list[str], timeout: timedelta | None = None) -> None:
        if not poll(lambda: self._store.check(keys), time.monotonic() + CONNECT):
            raise TimeoutError("The other rank went away while connecting")
