"""What the [agents, width] tensors of a round hold."""

from typing import Literal, NamedTuple

from torch import Tensor

#: The last two are the estimator's.
Quantity = Literal[
    "gradient", "dual", "centre", "threshold", "squares", "mean squares", "residual", "rows"
]


class Block(NamedTuple):
    """One quantity of one parameter group. As text, it names the state that is kept about it."""

    quantity: Quantity
    group: int | None = None

    def __str__(self) -> str:
        return self.quantity if self.group is None else f"{self.group}/{self.quantity}"

    @property
    def holds_squares(self) -> bool:
        """Whether it sums squared gradients, which set a step's size and are never negative."""
        return self.quantity in ("squares", "mean squares")

    def beside(self, quantity: Quantity) -> "Block":
        """Another quantity of the same group."""
        return Block(quantity, self.group)


Blocks = dict[Block, Tensor]
