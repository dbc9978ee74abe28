"""A record of computations as instructions of the machine."""

from typing import NamedTuple

import torch
from torch import Tensor

# The types whose values a double holds.
_TYPES = (torch.float64, torch.float32, torch.bool, torch.int8, torch.int32, torch.int64)

Value = Tensor | float


class Unsupported(Exception):
    """The computation branches on its data, or needs an operation that the machine lacks."""


class Instruction(NamedTuple):
    name: str
    #: The output, then the inputs. They have one shape, and count only as places in memory.
    operands: tuple[Tensor, ...]
    #: The size and stride of the dimension that is indexed or sorted.
    along: tuple[int, int]


def memory_of(tensor: Tensor) -> int:
    """A key that all views of the same memory share."""
    return tensor.untyped_storage().data_ptr()


class Tape:
    """Instructions on real tensors, whose strides describe every view without further work.

    Memory that is read and never written holds constants.

    Args:
        variables: The tensors from outside the computation that it may write to.
    """

    def __init__(self, variables: list[Tensor]) -> None:
        self.instructions: list[Instruction] = []
        #: The memory that may be written. Holding on to it keeps the keys unique.
        self.variables = {memory_of(tensor): tensor for tensor in variables}

    def own(self, tensor: Tensor) -> Tensor:
        """Note that the computation made this tensor."""
        self.variables[memory_of(tensor)] = tensor
        return tensor

    def emit(self, name: str, out: Tensor, *inputs: Value, along: tuple[int, int] = (0, 0)) -> None:
        """Add an instruction for each element of `out`, to which the inputs are broadcast."""
        if not out.numel():
            return
        tensors = [x if isinstance(x, Tensor) else _number(x) for x in (out, *inputs)]
        if any(tensor.dtype not in _TYPES or not tensor.is_cpu for tensor in tensors):
            raise Unsupported(f"{name} on another type or device")
        if memory_of(out) not in self.variables:
            raise Unsupported(f"{name} into a tensor that is not part of the state")
        operands = tuple(tensor.expand(out.shape) for tensor in tensors)
        self.instructions.append(Instruction(name, operands, along))

    def value(self, name: str, *inputs: Value) -> Tensor:
        """A new tensor that holds the result of an instruction."""
        shaped = torch.broadcast_tensors(*(x for x in inputs if isinstance(x, Tensor)))[0]
        out = self.own(torch.empty(shaped.shape, dtype=torch.float64))
        self.emit(name, out, *inputs)
        return out


def _number(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)
