"""`Agents`: a module whose parameters and buffers have one row for each agent."""

import contextlib
import copy
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from .batched import NotTried, Unbatchable, map_batched, run_batched
from .buffers import sound_weights
from .frozen import before_loading, is_frozen, is_shared, separate_unfrozen
from .keywords import Keywords
from .one_by_one import run_one_by_one
from .replica import converted
from .values import Each, Shared, leaves, marked, part_of, stacked


class Agents(nn.Module):
    """n copies of a module that run as one. All start from the module's present values.

    Outputs, gradients and buffers are those of n separate copies. Every parameter and buffer of
    `stack` has a leading dimension of n. So each agent keeps its own buffers, such as BatchNorm's
    running statistics, and the optimizer does not mix them. Each agent draws its own dropout masks.
    The module that was passed in is left alone.

    Shapes:
        - inputs: tensors [n, ...], where row i is agent i's batch, alone or in tuples, dicts and
          dataclasses; or lists with one entry for each agent. Keyword arguments are shared,
          unless they hold a batch for each agent, as in `agents(**batch)`
        - output: the module's own, with a leading dimension of n; for lists, a list of n outputs

    Args:
        share_frozen: Store the parameters that are frozen now only once, such as LoRA's base. An
            edit of one of their rows is then an edit of all. Unfreezing one, loading rows that
            differ, or moving it to another device or type gives it n rows again.
    """

    _share_frozen = False

    def __init__(self, module: nn.Module, n: int, *, share_frozen: bool = False) -> None:
        super().__init__()
        if n < 1:
            raise ValueError(f"Expected at least one agent (got n={n})")
        _check_module(module)

        def rows(tensor: Tensor) -> Tensor:
            if share_frozen and is_frozen(tensor):
                return _copy(tensor).expand(n, *tensor.shape)
            return _copy(tensor.expand(n, *tensor.shape))

        self.n, self._share_frozen = n, share_frozen
        self.stack = converted(module, rows)
        if share_frozen:
            self.register_load_state_dict_pre_hook(before_loading)
        for part in self.stack.modules():
            if isinstance(part, nn.Embedding | nn.EmbeddingBag):
                part.sparse = False  # The stack's gradient is dense.
        self._forget_calls()

    @staticmethod
    def each(values: Iterable[Any]) -> list[Any]:
        """Mark an argument as holding one value for each agent: a tensor [n, ...] or a list."""
        return Each(values)

    @staticmethod
    def shared(value: Any) -> Any:
        """Mark an argument as being the same for all agents."""
        return Shared(value)

    def forward(self, *inputs: Any, **keywords: Any) -> Any:
        if not torch.compiler.is_compiling():
            return self._run(inputs, keywords)
        if not keywords and all(isinstance(x, Tensor) for x in inputs) and self._traceable(*inputs):
            return self._traced(*inputs)
        return torch.compiler.disable(self._run)(inputs, keywords)

    def losses(self, loss: Callable[[Any, Any], Tensor], inputs: Any, targets: Any) -> Tensor:
        """Each agent's `loss(output, targets)` on its own batch, as [n].

        `inputs` is one input or a tuple of them. Call `backward` on the sum, not the mean.
        """
        compiling = torch.compiler.is_compiling()
        if not (compiling and isinstance(targets, Tensor)):
            targets = marked(targets, self.n)
        outputs = self(*inputs) if isinstance(inputs, tuple) else self(inputs)
        if not compiling:
            return self._losses(loss, (outputs, targets))
        if isinstance(outputs, Tensor) and isinstance(targets, Tensor):
            losses = vmap(loss, randomness="different")(outputs, targets)
            if losses.shape == (self.n,):
                return losses
        return torch.compiler.disable(self._losses)(loss, (outputs, targets))

    def agent(self, index: int) -> nn.Module:
        """One agent's model, as a plain module of its own."""
        if not -self.n <= index < self.n:
            raise IndexError(f"Expected an agent from 0 to {self.n - 1} (got {index})")
        return converted(self.stack, lambda rows: _copy(rows[index]), index)

    def consensus(self, weights: Tensor | None = None) -> nn.Module:
        """The mean of the agents' models, as a plain module. What has no mean is agent 0's.

        An agent whose buffers are not finite, or far from the others', is left out of their mean,
        with a warning.

        Args:
            weights: How much each agent counts [n], such as the optimizer's `trust`.
        """
        share = torch.ones(self.n) if weights is None else torch.as_tensor(weights)
        if share.shape != (self.n,) or not ((share >= 0).all() and share.sum() > 0):
            raise ValueError(f"Expected {self.n} weights >= 0, not all zero (got {weights})")
        share = share.detach().cpu().double()
        sound = sound_weights(self.stack, share)
        return converted(
            self.stack, lambda rows: _mean(rows, share if isinstance(rows, nn.Parameter) else sound)
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._forget_calls()

    def _forget_calls(self) -> None:
        self._keywords = Keywords(self.n)
        #: The calls since the agents were last batched, by the value of `training`.
        self._unbatched = {True: 0, False: 0}

    def _run(self, inputs: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if self._share_frozen and torch.is_grad_enabled():
            separate_unfrozen(self.stack)
        args = marked(inputs, self.n)
        call = args, self._keywords.marked(args, keywords, lambda: self.agent(0))
        if _holds_lists(call):
            outputs = run_one_by_one(self.stack, self.n, call)
            return outputs if _holds_lists(args) else stacked(outputs)
        calls = self._unbatched[self.training]
        if _worth_a_try(calls):
            try:
                output = run_batched(self.stack, self.n, call)
            except NotTried:
                return stacked(run_one_by_one(self.stack, self.n, call))
            except Unbatchable:
                pass
            else:
                self._unbatched[self.training] = 0
                return output
        outputs = run_one_by_one(self.stack, self.n, call)
        self._unbatched[self.training] = calls + 1  # Only now is it clear that the input was good.
        return stacked(outputs)

    @torch.compiler.assume_constant_result
    def _traceable(self, *inputs: Tensor) -> bool:
        """Whether bare `vmap` is right. The compiler cannot be watched, so a copy is run first."""
        twin = copy.deepcopy(self)
        with torch.random.fork_rng(), torch.no_grad():
            args = marked(tuple(x.clone() for x in inputs), self.n)
            try:
                run_batched(twin.stack, self.n, (args, {}))
            except Unbatchable:
                return False
        # functional_call would leave a layer that is used twice without its parameters.
        uses = len(list(self.named_modules(remove_duplicate=False)))
        return uses == len(list(self.modules()))

    def _traced(self, *inputs: Tensor) -> Any:
        def run(tensors: dict[str, Tensor], *batch: Tensor) -> Any:
            return functional_call(self.stack, tensors, batch)

        tensors = {**dict(self.stack.named_parameters()), **dict(self.stack.named_buffers())}
        return vmap(run, randomness="different")(tensors, *inputs)

    def _losses(self, loss: Callable[[Any, Any], Tensor], args: tuple[Any, Any]) -> Tensor:
        losses = None
        if not _holds_lists(args):
            with contextlib.suppress(Unbatchable):
                losses = map_batched(loss, self.n, args)
        if losses is None:
            losses = stacked([loss(*part_of(args, agent)) for agent in range(self.n)])
        if not isinstance(losses, Tensor) or losses.shape != (self.n,):
            one = part_of(losses, 0)
            got = f"shape {list(one.shape)}" if isinstance(one, Tensor) else type(one).__name__
            raise ValueError(
                f'Expected the loss to return one number (got {got}); use reduction="mean"'
            )
        return losses


def _worth_a_try(calls: int) -> bool:
    """After a failed attempt, try again at 8, 16, 32, ... calls. Its cause may have passed."""
    return calls == 0 or (calls >= 8 and calls.bit_count() == 1)


def _copy(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


def _mean(rows: Tensor, weights: Tensor) -> Tensor:
    if is_shared(rows) or not (rows.is_floating_point() or rows.is_complex()):
        return _copy(rows[0])
    counted = weights > 0  # A weight of zero would let NaN through.
    kept = rows[counted.to(rows.device)].to(torch.promote_types(rows.dtype, weights.dtype))
    return torch.tensordot((weights[counted] / weights.sum()).to(kept), kept, 1).to(rows.dtype)


def _holds_lists(value: Any) -> bool:
    return any(isinstance(leaf, Each) for leaf in leaves(value))


def _check_module(module: nn.Module) -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(f"Expected a torch.nn.Module (got {module!r})")
    if any(isinstance(part, torch.jit.ScriptModule) for part in module.modules()):
        raise ValueError("Expected a Python module (got TorchScript); pass the unscripted one")
    for tensor in (*module.parameters(), *module.buffers()):
        if nn.parameter.is_lazy(tensor):
            raise ValueError("Expected an initialised module; run a lazy one on a batch first")
        if tensor.layout != torch.strided:
            raise ValueError(
                f"Expected dense parameters and buffers (got {tensor.layout}); keep a constant "
                "sparse matrix in a plain attribute, or pass it as a keyword"
            )
