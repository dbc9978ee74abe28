"""From the frames that have arrived to the messages that a round may use."""

import torch
from torch import Tensor

from ..._text import listing
from ...network import Blocks
from ...network.finite import limit
from ...weights import WeightRule
from ..transport.frames import SLACK
from ..transport.neighbour import log
from .delivery import Delivery
from .mass import Accounts
from .messages import MalformedError, RankMessage, layout, unpack, unpack_follow_up
from .partition import Partition


class Receiver:
    """Checks what the neighbours send. A message that fails counts as lost.

    Args:
        reuse: Whether a rank's latest message serves until it sends another.
    """

    def __init__(self, partition: Partition, rule: WeightRule, reuse: bool) -> None:
        self._partition, self._rule, self._reuse = partition, rule, reuse
        #: For how many messages in a row each rank has had another layout than this one.
        self._strange: dict[int, int] = {}
        self._said: set[tuple[int, str]] = set()
        self.accounts = Accounts()
        self._latest: dict[int, RankMessage] = {}

    def read(
        self, delivery: Delivery, sources: set[int], announcement: Tensor, blocks: Blocks
    ) -> tuple[list[RankMessage], list[RankMessage]]:
        """The messages whose rows this round mixes, and those that are of no use but for mass."""
        for rank in self._latest.keys() - (set() if delivery.missed else delivery.present):
            del self._latest[rank]
        ours = layout(blocks)
        usable: list[RankMessage] = []
        others: list[RankMessage] = []
        for rank, frame in delivery.arrivals:
            try:
                message = unpack(rank, frame, announcement, blocks)
                self._check_numbers(message)
            except MalformedError as error:
                self._warn(rank, "malformed", f"a message that {error}")
                continue
            fit = self._has_layout(message, ours, delivery) and self._check_rows(message)
            fit = fit and message.round >= delivery.oldest[rank]
            if self._rule.conserves_mass:
                self.accounts.settle(message)
                (usable if fit and message.sound is None else others).append(message)
            elif fit:
                self._latest[rank] = message
        # A rank that has skipped a step is out of phase with a schedule of graphs. It sends when
        # nobody listens, so its message is kept for a round that does.
        for rank in sorted(sources & self._latest.keys()):
            message = self._latest[rank] if self._reuse else self._latest.pop(rank)
            recent = self._reuse or message.round >= delivery.oldest[rank]
            if recent and message.head.layout == ours:
                usable.append(message)
                message.uses += 1
        return usable, others

    def read_follow_up(self, message: RankMessage, like: Tensor) -> Tensor:
        """The rows that followed a message; zeros if they are lost."""
        try:
            if message.follow_up is not None:
                return unpack_follow_up(message.follow_up, len(message.agents), like)
        except MalformedError as error:
            self._warn(message.rank, "malformed", f"a follow-up that {error}")
        return like.new_zeros(len(message.agents), *like.shape[1:])

    def _check_numbers(self, message: RankMessage) -> None:
        theirs, ours = self._partition.agents_of(message.rank), self._partition.agents
        agents = message.agents
        ordered = len(agents) == 1 or (agents[1:] > agents[:-1]).all()
        if not (ordered and theirs.start <= agents[0] and agents[-1] < theirs.stop):
            raise MalformedError("names agents that are not its own")
        if self._rule.conserves_mass or message.packets:
            senders, receivers = map(set, message.links.tolist())
            if not (
                senders and senders <= set(agents.tolist()) and all(i in ours for i in receivers)
            ):
                raise MalformedError("names links that do not join the two ranks")

    def _has_layout(self, message: RankMessage, ours: int, delivery: Delivery) -> bool:
        rank = message.rank
        if message.head.layout == ours:
            self._strange.pop(rank, None)
            return True
        # A few such rounds are normal: a rank that skipped a step adds a group a round earlier.
        self._strange[rank] = self._strange.get(rank, 0) + 1
        if self._strange[rank] <= SLACK:
            return False
        lasting = sum(self._strange.get(other, 0) > SLACK for other in delivery.present)
        if not self._rule.screens or 2 * lasting > len(delivery.present):
            raise RuntimeError(
                f"Rank {rank} keeps sending other parameters than this rank has; add or freeze "
                "parameters, and change schedules, on all ranks in the same step"
            )
        self._warn(rank, "layout", "other parameters than this rank has")
        return False

    def _check_rows(self, message: RankMessage) -> bool:
        """Mark the rows that overflow, and return whether any is left."""
        if message.head.overflows or self._rule.screens:  # An honest sender has looked already.
            message.sound = sound_rows(message.blocks)
        if message.sound is None:
            return True
        agents = listing(message.agents[~message.sound.numpy()].tolist())
        what = f"rows of agents {agents} that are NaN, infinite or overflowing"
        self._warn(message.rank, "overflow", what)
        return bool(message.sound.any())

    def _warn(self, rank: int, kind: str, what: str) -> None:
        if (rank, kind) not in self._said:
            self._said.add((rank, kind))
            text = "Rank %d: rank %d sent %s. That counts as a lost message; this is reported once"
            log.warning(text, self._partition.rank, rank, what)


def sound_rows(blocks: Blocks) -> Tensor | None:
    """Which rows are finite and far from overflowing, as a mask on the CPU; None if all are."""
    sound = None
    for name, rows in blocks.items():
        entries, most = rows.reshape(-1), limit(rows.dtype)
        if entries.dot(entries).item() < most:
            continue
        if name.holds_squares:  # They are squares already, and may be that much larger.
            good = rows.isfinite().all(1).cpu()
        else:
            good = (torch.linalg.vector_norm(rows, dim=1).square_() < most).cpu()
        sound = good if sound is None else sound & good
    return None if sound is None or sound.all() else sound
