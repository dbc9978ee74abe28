"""Whether two ranks have always used each other's rows of the same round, as `exact=True` needs.

Each keeps a hash of the rounds in which it did, and states it in its messages. Both compare the
same two hashes, so both notice a difference, and in the same round.
"""

import secrets

from .messages import RankMessage

_PRIME, _BASE = 2**61 - 1, 1_000_003


class Pairing:
    def __init__(self) -> None:
        self.histories: dict[int, int] = {}

    def history(self, rank: int) -> int:
        return self.histories.get(rank, 0)

    def unpaired(self, round: int, expected: set[int], usable: list[RankMessage]) -> set[int]:
        """Enter a round, and return the ranks whose links must start afresh.

        Args:
            expected: The ranks that are down, or that this round should have heard.
        """
        whole = {m.rank: m for m in usable if m.round == round and m.sound is None}
        unpaired = expected - whole.keys()
        for rank in unpaired:  # The other side may not know; this tells it.
            self.histories[rank] = secrets.randbelow(_PRIME)
        for rank, message in whole.items():
            if message.head.history != self.history(rank):
                unpaired.add(rank)
                self.histories[rank] = 0
            self.histories[rank] = (self.history(rank) * _BASE + round) % _PRIME
        return unpaired
