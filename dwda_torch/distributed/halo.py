"""From this rank's rows to frames, and from the neighbours' frames to rows beside its own."""

import torch
from torch import Tensor

from ..network import running_sums
from ..weights import Round
from .block import Block, Route
from .ledger import Ledger
from .lockstep import Outcome
from .memo import Memo
from .messages import Message, pack, unpack
from .neighbour import SLACK
from .pieces import LARGE, Pieces

Blocks = dict[str, Tensor]


class Halo:
    """The rows that other ranks have sent.

    Args:
        pushing: Whether messages carry push-sum's mass, so that every one of them counts.
        silent: Whether mass is sent on links that are down, and waits there.
    """

    def __init__(self, block: Block, pushing: bool, silent: bool) -> None:
        self._block, self._pushing, self._silent = block, pushing, silent
        #: For how many rounds in a row each rank has sent other blocks than this one's.
        self._strange: dict[int, int] = {}
        self.pieces = Pieces({})
        self.sending: Tensor | None = None
        self._sources: Memo[tuple[Tensor, Tensor]] = Memo()
        self.forget()

    def forget(self) -> None:
        """Drop all that belongs to the rounds so far."""
        #: For how many more rounds this rank waits for rows to take up, in place of its own.
        self.catching_up = 0
        #: Each rank's last message that no round has listened to, and its round.
        self._unread: dict[int, tuple[int, Message]] = {}
        self._ledger = Ledger()

    def frames(self, route: Route, note: Tensor, blocks: Blocks) -> dict[int, Tensor]:
        """A frame for each rank that hears this one, with only the rows that it hears."""
        first, frames, whole = self._block.agents.start, {}, None
        for rank, out in route.outgoing.items():
            if self._pushing:
                account = self._ledger.give(rank, note[:, 0] * out.degree.to(note))
                frames[rank] = pack(out.agents, first, note, blocks, out.links, account)
            elif len(out.agents) < len(note):
                frames[rank] = pack(out.agents, first, note, blocks)
            else:
                whole = pack(out.agents, first, note, blocks) if whole is None else whole
                frames[rank] = whole
        return frames

    def join(
        self, round: Round, route: Route, outcome: Outcome, note: Tensor, blocks: Blocks
    ) -> tuple[Tensor, Blocks]:
        """Return the note and the blocks with the halo's rows; set `round.source` and `up`.

        Large blocks and single rows are returned as they are, and must be mixed through `pieces`.
        """
        usable, others = self._read(route, outcome, note, blocks)
        self.catching_up = SLACK if outcome.missed else max(self.catching_up - 1, 0)
        if self.catching_up and usable:
            blocks = {name: _mean(usable, name).expand_as(own) for name, own in blocks.items()}
            self.catching_up = 0
        self._point(round, usable)
        heard = torch.cat([note, *(message.note for message in usable)])
        rows = {name: [own, *(_blocks(m)[name] for m in usable)] for name, own in blocks.items()}
        single = len(heard) == 1 + len(usable)
        least = 0 if single else LARGE
        large = [] if self._pushing else [k for k, own in blocks.items() if own.numel() >= least]
        self.pieces = Pieces({name: rows.pop(name) for name in large}, single)
        table = {name: torch.cat(pieces) for name, pieces in rows.items()}
        if not self._pushing:
            return heard, {**blocks, **table}
        shares = self._shares(round, outcome, heard, usable, others)
        return running_sums.relay(round, heard, table, *shares)

    def _read(
        self, route: Route, outcome: Outcome, note: Tensor, blocks: Blocks
    ) -> tuple[list[Message], list[Message]]:
        """The messages whose rows this round mixes, and those that are of no use but for mass."""
        usable, others = [], []
        for rank, frame in outcome.frames:
            assert frame.body is not None
            message = unpack(frame.body, note, blocks)
            if self._pushing:
                self._ledger.settle(rank, message)
            if message.blocks is None:
                self._complain(rank)
            else:
                self._strange.pop(rank, None)
            if message.blocks is None or frame.round < outcome.round - SLACK:
                others.append(message)
            elif self._pushing:
                usable.append(message)
            else:
                self._unread[rank] = frame.round, message
        # A rank that has skipped a step is out of phase with a schedule of graphs. It sends when
        # nobody listens, so its message is kept for a round that does.
        for rank in sorted(route.sources & set(self._unread)):
            sent, message = self._unread.pop(rank)
            if sent >= outcome.round - SLACK and _blocks(message).keys() == blocks.keys():
                usable.append(message)
        return usable, others

    def _complain(self, rank: int) -> None:
        # A few such rounds are normal: a rank that skipped a step adds a group a round earlier.
        self._strange[rank] = self._strange.get(rank, 0) + 1
        if self._strange[rank] > SLACK:
            raise RuntimeError(
                f"Rank {rank} keeps sending other parameters than this rank has; add or freeze "
                "parameters, and change schedules, on all ranks in the same step"
            )

    def _point(self, round: Round, usable: list[Message]) -> None:
        """Find each link's row. A link without one is down, and points at its receiver's."""
        links = round.links

        def find() -> tuple[Tensor, Tensor]:
            halo = (self._block.own_numbers(message.agents) for message in usable)
            rows, found = _find(torch.cat([_range(links.n), *halo]).to(links.sender), links.sender)
            return rows.to(links.sender.dtype).where(found, links.receiver), found

        round.source, found = self._sources.get(links, [m.agents for m in usable], find)
        round.up = found if round.up is None else round.up & found

    def _shares(
        self,
        round: Round,
        outcome: Outcome,
        heard: Tensor,
        usable: list[Message],
        others: list[Message],
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Every share that has reached this rank, as its link, its row and its mass.

        One that its own link cannot take goes to the receiver's self-loop. If its row is of no
        use, the receiver's own stands in, so that the mass is kept and nobody is dragged back.
        """
        links, device = round.links, heard.device
        assert round.up is not None
        sending = (True if self.sending is None else self.sending) if self._silent else round.up
        places = ((links.sender < links.n) & sending).nonzero()[:, 0]
        rows = links.sender[places].long()
        shares = [(places, rows, heard[rows, 0])]
        start = links.n
        for index, message in enumerate([*usable, *others]):
            senders, receivers = self._block.own_numbers(message.links).to(device)
            rows = message.rows()
            if index >= len(usable):
                shares.append((links.loops[receivers], receivers, message.note[rows, 0]))
                continue
            places, known = _find(links.keys, receivers * links.size + senders)
            fits = known if self._silent else known & round.up[places]
            places = places.where(fits, links.loops[receivers])
            shares.append((places, start + rows, message.note[rows, 0]))
            start += len(message.agents)
        for refund in self._ledger.refunds(outcome):
            shares.append((links.loops, _range(links.n).to(device), refund))
        places, rows, mass = (torch.cat(column) for column in zip(*shares, strict=True))
        return places, rows, mass


def _blocks(message: Message) -> Blocks:
    assert message.blocks is not None
    return message.blocks


def _mean(messages: list[Message], name: str) -> Tensor:
    return torch.cat([_blocks(message)[name] for message in messages]).mean(0, keepdim=True)


def _range(n: int) -> Tensor:
    return torch.arange(n, device="cpu")


def _find(values: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Where each wanted value is, and whether it is there at all."""
    ordered, order = values.sort()
    places = torch.searchsorted(ordered, wanted).clamp_(max=len(values) - 1)
    return order[places], ordered[places] == wanted
