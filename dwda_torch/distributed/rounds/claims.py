"""What the neighbours claim in their frames, and how much of it to believe."""

from collections.abc import Callable

from ..transport.frames import SLACK, FrameKind
from ..transport.neighbour import Neighbour


class Claims:
    """One neighbour's word is enough, unless `screens`: then it takes more than half of them."""

    def __init__(self, neighbours: dict[int, Neighbour], screens: bool) -> None:
        self._neighbours, self._screens = neighbours, screens

    def agreed(self, claim: Callable[[Neighbour], int]) -> int:
        """The largest value that enough neighbours claim or exceed; zero if there are none."""
        claims = sorted(claim(o) for o in self._neighbours.values() if o.present or o.inbox)
        return claims[(len(claims) - 1) // 2 if self._screens else -1] if claims else 0

    def newest_round(self) -> int:
        return self.agreed(lambda other: other.inbox.newest())

    def far_ahead(self, round: int, kind: FrameKind) -> bool:
        """Whether frames of this kind have come from far beyond this round."""

        def sent_one(other: Neighbour) -> bool:
            return any(f.kind == kind and f.round > round + SLACK for f in other.inbox.peek())

        return bool(self.agreed(sent_one))
