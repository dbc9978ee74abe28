"""A parameter group as one [agents, width] buffer for each quantity.

A parameter's entry in `optimizer.state` holds views of its columns, and its own counters:

    dual      y
    centre    the start c: one row if all agents share it, else mixed like y; absent if it is
              zero or folded into y
    clock     t
    form      the schedule that gave these their meaning
    average   the running mean of the iterates, and `count`, how many it covers
    lead      with `bits`, the part of the last step that momentum will repeat
    momentum_buffer, or exp_avg, exp_avg_sq and step, as in torch.optim
"""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from ..weights.blocks import Block, Quantity
from .watch import State, Watch

_DENSE = torch.strided


def sum_dtype(params: list[Tensor]) -> torch.dtype:
    """Half precision cannot hold a long sum."""
    return torch.float64 if any(p.dtype == torch.float64 for p in params) else torch.float32


class Flat:
    """The members of a group: its parameters that have stepped or are about to, and are not frozen.

    Building one changes no state; `adopt` does. A member without a gradient is *idle* in that
    round: the update runs over all columns, and its own are put back afterwards.
    """

    def __init__(self, index: int, places: list[int], params: list[Tensor], n: int) -> None:
        self.index, self.places, self.params, self.n = index, places, params, n
        self.widths = [param.numel() // n for param in params]
        self.dtype, self.device = sum_dtype(params), params[0].device
        self.states: list[State] = []
        self.rows: dict[str, Tensor] = {}
        #: A [1, width] mask of the members that step in this round; None if all do.
        self.moving: Tensor | None = None
        self._stepping = [True] * len(params)
        ends = list(accumulate(self.widths))
        self._parts = {
            f"{index}.{place}": slice(end - width, end)
            for place, width, end in zip(places, self.widths, ends, strict=True)
        }
        first = params[0]
        self._direct = len(params) == 1 and first.is_contiguous() and first.dtype == self.dtype
        #: Where the iterate is written: a lone parameter itself, else the gradient's buffer.
        self.x = first.detach().view(n, -1) if self._direct else self._empty()
        self._shaped = self._like_params(self.x)
        self._scratch: tuple[Tensor, list[Tensor]] | None = None
        self._views: dict[str, list[tuple[Tensor, tuple[Tensor, ...]]]] = {}

    def block(self, quantity: Quantity) -> Block:
        return Block(quantity, self.index)

    @property
    def parts(self) -> dict[str, slice]:
        """The columns of each member that steps."""
        if self.moving is None:
            return self._parts
        return dict(self._of_stepping(list(self._parts.items())))

    def gradient(self, stepping: list[bool]) -> Tensor:
        """Begin a round in which these members step, and return the gradient [n, width]."""
        if stepping != self._stepping:
            self._stepping = stepping
            self.moving = None if all(stepping) else self._columns(stepping, torch.bool)
        grads = [
            grad if (grad := param.grad) is not None and grad.layout is _DENSE else _dense(param)
            for param in self.params
        ]
        if self._direct:
            return grads[0] if grads[0].shape == self.x.shape else grads[0].reshape(self.x.shape)
        torch._foreach_copy_(self._shaped, grads)
        return self.x

    def adopt(self, states: list[State]) -> None:
        """Gather the members' states into buffers, and leave views of those in their place."""
        self.states = states
        names = {k: None for state in states for k, v in state.items() if isinstance(v, Tensor)}
        for name in names:
            height = max(len(state[name]) for state in states if name in state)
            zero = self.x.new_zeros(())
            parts = [
                state.get(name, zero).to(self.x).expand(height, width)
                for state, width in zip(states, self.widths, strict=True)
            ]
            self.put(name, torch.cat(parts, dim=1) if len(parts) > 1 else parts[0].contiguous())
        self.watch = Watch(self.params, states)

    def buffer(self, name: str) -> Tensor:
        """A quantity [n, width] that starts at zero."""
        if name not in self.rows:
            self.put(name, self._empty().zero_())
        return self.rows[name]

    def put(self, name: str, rows: Tensor) -> None:
        """Make `rows` a quantity's buffer. Two that take turns are split into views only once."""
        self.rows[name] = rows
        if len(self.states) == 1:
            self.states[0][name] = rows
            return
        known = self._views.setdefault(name, [])
        views = next((views for buffer, views in known if buffer is rows), None)
        if views is None:
            views = rows.split(self.widths, dim=1)
            known[:] = [*known[-1:], (rows, views)]
        for state, view in zip(self.states, views, strict=True):
            state[name] = view

    def count(self, name: str, advance: Callable[[float], float]) -> Tensor | float:
        """Advance a counter of the members that step: one number, or [1, width] if they differ."""
        states = self._of_stepping(self.states)
        later = {value: advance(value) for value in {state[name] for state in states}}
        for state in states:
            state[name] = later[state[name]]
        if len(later) == 1:
            return states[0][name]
        return self._columns([state[name] for state in self.states], self.dtype)

    def scratch(self) -> Tensor:
        """Work space [n, width], which `parameters` uses too."""
        if self._scratch is None:
            rows = self._empty()
            self._scratch = rows, self._like_params(rows)
        return self._scratch[0]

    def parameters(self) -> Tensor:
        """The members' present values [n, width]."""
        if self._direct:
            return self.x
        rows = self.scratch()
        torch._foreach_copy_(self._scratch[1], self.params)  # type: ignore[index]
        return rows

    def idle_columns(self) -> dict[str, Tensor]:
        """Copies of what the idle members hold, for `publish`."""
        if self.moving is None:
            return {}
        return {name: rows[:, ~self.moving[0]] for name, rows in self.rows.items()}

    def publish(self, idle: dict[str, Tensor]) -> None:
        """End the round: `x` becomes the value of the members that stepped."""
        if self.moving is not None:
            for name, kept in idle.items():
                self.rows[name][:, ~self.moving[0]] = kept
        if not self._direct:
            torch._foreach_copy_(self._of_stepping(self.params), self._of_stepping(self._shaped))
        self.watch.remember()

    def _of_stepping(self, items: list[Any]) -> list[Any]:
        if self.moving is None:
            return items
        return [item for item, steps in zip(items, self._stepping, strict=True) if steps]

    def _columns(self, values: list[Any], dtype: torch.dtype) -> Tensor:
        widths = torch.tensor(self.widths)
        return torch.tensor([values], dtype=dtype).repeat_interleave(widths, 1).to(self.device)

    def _empty(self) -> Tensor:
        return torch.empty(self.n, sum(self.widths), dtype=self.dtype, device=self.device)

    def _like_params(self, rows: Tensor) -> list[Tensor]:
        parts = rows.split(self.widths, dim=1)
        return [part.view(param.shape) for part, param in zip(parts, self.params, strict=True)]


def _dense(param: Tensor) -> Tensor:
    """A gradient that is missing or sparse."""
    return param.new_zeros(()).expand(param.shape) if param.grad is None else param.grad.to_dense()
