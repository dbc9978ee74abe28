"""A forked child, such as a DataLoader's worker, lets go of this rank's sockets.

Otherwise they stay open when the rank dies: its neighbours go on waiting, and its successor cannot
host the store. gloo does not give its sockets away, so they are found by their addresses.
"""

import os
import socket
import stat
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

#: For each owner, bytes that hold `sockaddr` structures, as what gloo writes to its store does.
_addresses: WeakKeyDictionary[object, bytes] = WeakKeyDictionary()
_listeners: list[Any] = []


def close_links_of(owner: object, addresses: bytes) -> None:
    """In a child, close every socket with one of these addresses at either end."""
    _addresses[owner] = _addresses.get(owner, b"") + addresses


def close_server(address: Any) -> None:
    """In a child, close the socket that listens at this address, and those that it accepted."""
    _listeners.append(address)


def _after_fork() -> None:
    addresses = b"".join(_addresses.values())
    if not addresses and not _listeners:
        return
    with suppress(OSError), open(os.devnull) as nothing:
        for fd in map(int, os.listdir("/dev/fd")):
            with suppress(OSError):
                if stat.S_ISSOCK(os.fstat(fd).st_mode) and _is_ours(fd, addresses):
                    # The number stays taken, since its owner may yet close it.
                    os.dup2(nothing.fileno(), fd, inheritable=False)


def _is_ours(fd: int, addresses: bytes) -> bool:
    blocking = os.get_blocking(fd)
    with socket.socket(fileno=os.dup(fd)) as link:
        os.set_blocking(fd, blocking)  # A default timeout would change it, for the parent too.
        if link.family not in (socket.AF_INET, socket.AF_INET6):
            return False
        own = link.getsockname()
        if own in _listeners or _packed(link.family, own) in addresses:
            return True
        return _packed(link.family, link.getpeername()) in addresses


def _packed(family: int, address: Any) -> bytes:
    """The port and the host, as they lie in a `sockaddr`."""
    host, port = address[0].partition("%")[0], address[1]
    flow = bytes(4 if family == socket.AF_INET6 else 0)
    return port.to_bytes(2, "big") + flow + socket.inet_pton(family, host)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
