"""What the synchronizer hands to those who read a round's messages."""

from dataclasses import dataclass, field

from ..transport.frames import Frame


@dataclass
class Delivery:
    """What a round brought."""

    #: The round that it turned out to be: later than asked for, if the neighbours were ahead.
    round: int
    #: The round that this rank's own messages were sent in.
    sent_in: int
    #: Whether this rank's state is out of date, as it has missed those rounds.
    missed: bool = False
    #: Each frame with a message that has not been handed out before, and its rank; oldest first.
    arrivals: list[tuple[int, Frame]] = field(default_factory=list)
    #: For each rank, the oldest round whose rows would not drag this one back.
    oldest: dict[int, int] = field(default_factory=dict)
    #: The neighbours that are not down.
    present: set[int] = field(default_factory=set)
    #: The ranks that have reached this round.
    answered: set[int] = field(default_factory=set)
    #: The ranks whose connection has ended since the last round.
    broken: set[int] = field(default_factory=set)
