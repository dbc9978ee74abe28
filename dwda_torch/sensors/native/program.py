"""A tape with its memory laid out, ready for the machine."""

from collections import defaultdict
from itertools import product

import torch
from torch import Tensor

from . import machine
from .tape import Instruction, Tape, memory_of

_CODES = {name: code for code, name in enumerate(machine.STATEMENTS)}


class Program:
    """Runs a tape once for each row of inputs.

    Args:
        inputs, outputs, state: Contiguous tensors on the tape, each with memory of its own. The
            state lasts from row to row.
        short: How many instructions to run when the outputs are not wanted.
    """

    def __init__(
        self, tape: Tape, inputs: Tensor, outputs: Tensor, state: list[Tensor], short: int
    ) -> None:
        self._memory, starts = _laid_out(tape, [inputs, outputs, *state])
        self._inputs, self._outputs = inputs.numel(), outputs.numel()
        #: The state where the machine keeps it, in float64.
        self.state = [
            self._memory[starts[memory_of(t)] :][: t.numel()].view(t.shape) for t in state
        ]
        encoded = [_encoded(instruction, starts) for instruction in tape.instructions]
        self._code = torch.tensor([words for part in encoded for words in part])
        self._short = sum(map(len, encoded[:short]))

    def run(self, inputs: Tensor, outputs: Tensor | None) -> None:
        """Take each row of `inputs`, and fill that of `outputs`. Both are contiguous float64."""
        run, rows = machine.built(), inputs.numel() // self._inputs
        assert run is not None
        length = self._short if outputs is None else len(self._code)
        out = (None, 0) if outputs is None else (outputs.data_ptr(), self._outputs)
        where = self._code.data_ptr(), length, self._memory.data_ptr()
        if run(*where, rows, inputs.data_ptr(), self._inputs, *out):
            raise IndexError("An index in the compiled round is out of range")


def _laid_out(tape: Tape, lasting: list[Tensor]) -> tuple[Tensor, dict[int, int]]:
    """One array for everything, with the constants in place, and where each tensor starts."""
    last_use = {memory_of(t): k for k, step in enumerate(tape.instructions) for t in step.operands}
    kept = {memory_of(tensor) for tensor in lasting}
    starts: dict[int, int] = {}
    # Results take the place of those that are no longer needed, so that all stay in the cache.
    free: dict[int, list[int]] = defaultdict(list)
    constants, end = {}, 0
    for k, operands in enumerate([lasting, *(step.operands for step in tape.instructions)], -1):
        sizes = {}
        for tensor in operands:
            key, size = (
                memory_of(tensor),
                tensor.untyped_storage().nbytes() // tensor.element_size(),
            )
            if key in tape.variables and key not in kept:
                sizes[key] = size
            if key in starts:
                continue
            if key in sizes and free[size]:
                starts[key] = free[size].pop()
                continue
            starts[key], end = end, end + size
            if key not in tape.variables:
                constants[key] = tensor.as_strided((size,), (1,), 0)
        for key, size in sizes.items():
            if last_use[key] == k:
                free[size].append(starts[key])
    memory = torch.zeros(end, dtype=torch.float64)
    for key, values in constants.items():
        memory[starts[key] : starts[key] + len(values)] = values
    return memory, starts


def _encoded(instruction: Instruction, starts: dict[int, int]) -> list[list[int]]:
    """The machine's words for an instruction; several, if it has more loops than the machine."""
    name, operands, along = instruction
    operands += operands[:1] * (machine.OPERANDS - len(operands))
    loops: list[tuple[int, tuple[int, ...]]] = []
    for count, *steps in zip(operands[0].shape, *(t.stride() for t in operands), strict=True):
        if loops and loops[-1][1] == tuple(count * step for step in steps):
            loops[-1] = (loops[-1][0] * count, tuple(steps))
        elif count > 1:
            loops.append((count, tuple(steps)))
    # The longest loop goes innermost. Each still counts up, which a running sum relies on.
    loops = [(1, (0,) * machine.OPERANDS)] * machine.LOOPS + sorted(loops, key=lambda x: x[0])
    outer, inner = loops[: -machine.LOOPS], loops[-machine.LOOPS :]
    encoded = []
    for place in product(*(range(count) for count, _ in outer)):
        words = [_CODES[name], *along, *(count for count, _ in inner)]
        for k, tensor in enumerate(operands):
            moved = sum(i * steps[k] for i, (_, steps) in zip(place, outer, strict=True))
            words.append(starts[memory_of(tensor)] + int(tensor.storage_offset()) + moved)
            words += [steps[k] for _, steps in inner]
        encoded.append(words)
    return encoded
