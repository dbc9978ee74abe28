"""Start-up: the ranks meet in the store, compare their settings, and connect.

A store can outlive the processes that wrote to it, as under `torchrun --max-restarts`. So each rank
draws a ticket from a counter as it arrives, every sign of life states the counter's value, and a
rank believes only those signs that were given after it arrived.
"""

import itertools
import json
import time
import zlib
from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

import torch.distributed as dist

from ..._text import listing
from ...checkpoint.settings import spelled
from .handshake import Handshake, check_interface
from .neighbour import Neighbour, Trigger
from .world import CONNECT, Patience, World, poll

#: The seconds that ranks may start apart, if `timeout` and `start_wait` are less.
START = 300.0
_numbers = itertools.count()


class _Verdict(NamedTuple):
    """How the barrier ended. It holds for the tickets up to `arrivals`."""

    arrivals: int
    #: The rank that gave it.
    rank: int
    #: The ranks that did not come. None if the job was running already.
    absent: list[int] | None = None
    #: How two ranks' settings differ.
    dispute: str | None = None


class Rendezvous:
    """One optimizer's part of the store. Optimizers are matched in the order of building.

    Args:
        limit: The most bytes that a neighbour's frame may have at first.
    """

    def __init__(
        self, world: World, settings: dict[str, Any], patience: Patience, limit: float
    ) -> None:
        self.world, self.number = world, next(_numbers)
        self._settings = json.dumps(settings, default=str)
        self._patience, self._limit = patience, limit
        self._seconds = max(START, patience.timeout, patience.start_wait or 0)
        self._ticket = 0
        #: Whether the job was running when this rank came.
        self.joined_late = False

    def start(self, ranks: Collection[int], neighbours: dict[int, Neighbour]) -> None:
        """Join the job and connect to these ranks, which are added to `neighbours`."""
        end = time.monotonic() + self._seconds
        check_interface()
        store = self._reach_store(end)
        verdict = self._barrier(store, ranks, end)
        self.joined_late = verdict.absent is None
        try:
            if dispute := verdict.dispute or self._difference(store, verdict.rank):
                raise ValueError(dispute)
            neighbours.update({rank: self.neighbour(rank) for rank in ranks})
            self._connect(list(neighbours.values()), verdict, end)
        except (ValueError, ConnectionError):
            self._leave(store, verdict)
            raise
        self._leave(store, verdict)

    def neighbour(self, rank: int) -> Neighbour:
        """A neighbour, which begins to connect at once."""
        handshake = Handshake(self._handshake_store, self.world.rank, rank)
        return Neighbour(handshake, self._limit, newest_only=self._patience.max_wait is not None)

    def _reach_store(self, end: float) -> dist.Store:
        def answers() -> bool:
            with suppress(OSError, RuntimeError):
                return self._store() is not None
            return False

        poll(answers, end)
        try:
            return self._store()
        except (OSError, RuntimeError) as error:
            raise TimeoutError(
                f"No store answers at {self.world.store}; check MASTER_ADDR and MASTER_PORT, and "
                "that rank 0 is running"
            ) from error

    def _barrier(self, store: dist.Store, ranks: Collection[int], end: float) -> _Verdict:
        """Wait for all ranks, for `start_wait` and one neighbour, or for another rank's verdict."""
        store.set(f"settings/{self.world.rank}", self._settings)
        self._ticket = store.add("arrivals", 1)
        start_wait = self._patience.start_wait
        enough = end if start_wait is None else time.monotonic() + start_wait
        absent = list(range(self.world.size))

        def over() -> bool:
            self._sign(store, "here")
            while absent and self._signed(store, "here", absent[-1]):
                absent.pop()
            if not absent or self._verdict(store, self._ticket):
                return True
            if time.monotonic() < enough:
                return False
            absent[:] = [rank for rank in absent if not self._signed(store, "here", rank)]
            return start_wait is not None and not (ranks and set(ranks) <= set(absent))

        if not poll(over, end):
            raise TimeoutError(
                f"Ranks {listing(absent)} did not build their optimizer within {self._seconds:g} "
                "s; start every rank and read their logs, or pass start_wait= to Peers"
            )
        if verdict := self._verdict(store, self._ticket):
            return verdict
        differences = (self._difference(store, rank) for rank in self._all_but(absent))
        dispute = next(filter(None, differences), None)
        verdict = _Verdict(store.add("arrivals", 0), self.world.rank, absent, dispute)
        store.set("verdict", json.dumps(verdict))
        return verdict

    def _connect(self, neighbours: list[Neighbour], verdict: _Verdict, end: float) -> None:
        """Wait a while for the neighbours that have come, and until `end` for at least one."""
        absent = verdict.absent or []
        expected = [other for other in neighbours if other.rank not in absent]
        patience = CONNECT if verdict.absent is None else max(self._patience.timeout, CONNECT)
        enough = time.monotonic() + patience

        def over() -> bool:
            for other in neighbours:
                other.refresh()
            late = time.monotonic() > enough
            if any(other.reached for other in neighbours):
                return late or all(other.reached for other in expected)
            return late and bool(expected) and all(other.handshake.failure for other in expected)

        if neighbours:
            poll(over, end)
            require_reached(neighbours)
        for other in neighbours:
            if not other.reached:
                why = "has not started" if other.rank in absent else "cannot be reached"
                cause = other.handshake.failure
                other.on(Trigger.LOST, f"{why} ({cause})" if cause else why)

    def _leave(self, store: dist.Store, verdict: _Verdict) -> None:
        """The store may end with rank 0, so that rank is the last to leave."""
        with suppress(RuntimeError):  # It may have ended for another reason.
            self._sign(store, "done")
            if self.world.rank == 0 and verdict.absent is not None:
                end = time.monotonic() + CONNECT
                for rank in self._all_but(verdict.absent):
                    poll(lambda: self._signed(store, "done", rank), end)  # noqa: B023

    def _handshake_store(self) -> dist.Store:
        """The store for a rank that is running, which tells any newcomer so."""
        store = self._store()
        arrivals = store.add("arrivals", 0)
        if not self._verdict(store, arrivals):  # Also if the store is new, as its host restarted.
            store.set(f"settings/{self.world.rank}", self._settings)
            store.set("verdict", json.dumps(_Verdict(arrivals, self.world.rank)))
        # Ranks that have missed each other at the barrier connect only if their settings agree.
        settings = json.dumps(json.loads(self._settings), sort_keys=True)
        return dist.PrefixStore(f"{zlib.crc32(settings.encode()):08x}", store)

    def _store(self) -> dist.Store:
        return dist.PrefixStore(f"dwda/{self.number}", self.world.client())

    def _sign(self, store: dist.Store, stage: str) -> None:
        store.set(f"{stage}/{self.world.rank}", str(store.add("arrivals", 0)))

    def _signed(self, store: dist.Store, stage: str, rank: int) -> bool:
        key = f"{stage}/{rank}"
        return store.check([key]) and int(store.get(key)) >= self._ticket

    def _verdict(self, store: dist.Store, ticket: int) -> _Verdict | None:
        if not store.check(["verdict"]):
            return None
        verdict = _Verdict(*json.loads(store.get("verdict")))
        return verdict if verdict.arrivals >= ticket else None

    def _all_but(self, absent: list[int]) -> list[int]:
        return sorted(set(range(self.world.size)) - set(absent))

    def _difference(self, store: dist.Store, other: int) -> str | None:
        ours, theirs = json.loads(self._settings), json.loads(store.get(f"settings/{other}"))
        for key in {**ours, **theirs}:
            if ours.get(key) != theirs.get(key):
                sides = (self.world.rank, _shown(ours.get(key))), (other, _shown(theirs.get(key)))
                values = ", ".join(f"{value} on rank {rank}" for rank, value in sorted(sides))
                return f"The ranks disagree about the {key}: {values}. Give all the same"
        return None


def require_reached(neighbours: Collection[Neighbour]) -> None:
    """Raise if this rank has never reached any neighbour: it would train alone."""
    if not any(other.reached for other in neighbours):
        causes = [f"rank {o.rank}: {o.handshake.failure or 'no answer'}" for o in neighbours]
        raise ConnectionError(
            f"This rank cannot reach any of its neighbours ({listing(causes, 3)}); check that they "
            "are running, and that GLOO_SOCKET_IFNAME names an interface that reaches them"
        )


def _shown(value: Any) -> str:
    return spelled(value) if isinstance(value, dict) else str(value)
