"""Running all agents at once under `vmap`, for as long as that is known to be right.

`vmap` is silently wrong for some operations and for anything that Python does on the side. So an
attempt is watched, and at the first thing that is not on the lists below it is undone.
"""

import contextlib
import pickle
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import vmap
from torch.overrides import TorchFunctionMode

from .frozen import is_frozen, is_shared
from .replica import Replica, tensors_of
from .values import PLAIN, Shared, leaves, mapped

#: Functions whose result may share memory with their first argument.
_VIEWS = frozenset(
    """T mT getitem broadcast_to chunk contiguous detach diagonal double expand expand_as flatten
    float half bfloat16 long int bool movedim narrow permute reshape reshape_as select split squeeze
    swapaxes t to transpose type type_as unbind unflatten unfold unsqueeze view view_as""".split()  # noqa: SIM905
)
_KNOWN = _VIEWS | frozenset(
    """shape dtype device ndim layout is_cuda is_sparse is_nested size dim numel len
    is_floating_point is_complex _set_grad_enabled
    arange eye full linspace ones zeros tensor rand randn full_like ones_like zeros_like rand_like
    randn_like new_full new_ones new_zeros clone copy fill zero
    add radd iadd sub rsub isub mul rmul imul div truediv rtruediv rdiv itruediv idiv floordiv mod
    neg pow rpow abs addcmul clamp clamp_max clamp_min clip cos erf exp expm1 lerp log log1p
    maximum minimum reciprocal rsqrt sign sin sqrt square masked_fill where
    eq ne ge gt le lt and or invert logical_and logical_not logical_or isfinite isnan
    all any amax amin argmax argmin cumsum logsumexp max mean min norm std sum var vector_norm
    linalg_norm linalg_vector_norm
    cat concat stack flip gather index_select pad repeat roll tril triu
    addmm bmm dot einsum linear matmul mm mv outer
    celu elu gelu glu hardsigmoid hardswish hardtanh leaky_relu log_sigmoid log_softmax mish prelu
    relu relu6 selu sigmoid silu softmax softplus softsign tanh
    conv1d conv2d conv3d conv_transpose1d conv_transpose2d conv_transpose3d interpolate
    pixel_shuffle avg_pool1d avg_pool2d avg_pool3d max_pool1d max_pool2d adaptive_avg_pool1d
    adaptive_avg_pool2d adaptive_avg_pool3d
    batch_norm group_norm instance_norm layer_norm normalize dropout dropout1d dropout2d embedding
    binary_cross_entropy binary_cross_entropy_with_logits cosine_similarity cross_entropy
    huber_loss kl_div l1_loss mse_loss nll_loss smooth_l1_loss""".split()  # noqa: SIM905
)
_ASSIGNMENTS = frozenset(("__iadd__", "__isub__", "__imul__", "__itruediv__", "__idiv__"))


class Unbatchable(Exception):
    """The attempt has been undone, and the agents must run one by one."""


class NotTried(Unbatchable):
    """So they must for now, because of a hook, autocast or the like. Finding out cost nothing."""


def run_batched(stack: nn.Module, n: int, inputs: Any) -> Any:
    """The stacked output for the marked `(args, kwargs)`."""
    if _is_autocast():
        raise NotTried
    parameters, buffers = tensors_of(stack)
    # As rows, vmap would copy these n times for an embedding or a convolution.
    shared = {id(p): p[0] for p in parameters if is_frozen(p) and is_shared(p)}
    tensors = [p for p in parameters if id(p) not in shared] + buffers

    def call(rows: tuple[Tensor, ...], inputs: Any) -> Any:
        replica = Replica(stack, shared | dict(zip(map(id, tensors), rows, strict=True)), None)
        if not replica.uniform:
            raise NotTried
        with _undrawn(), watch:
            output = replica.module(*inputs[0], **inputs[1])
        if any(replica.changes()) or any(replica.registered("_parameters", "_buffers", "_modules")):
            raise Unbatchable
        return output

    watch = _Watch(buffers)
    return _attempt(call, tensors, inputs, n, watch)


def map_batched(function: Callable[..., Any], n: int, args: tuple[Any, ...]) -> Any:
    """The stacked result of a function of marked arguments."""

    def call(rows: tuple[Tensor, ...], args: Any) -> Any:
        with watch:
            return function(*args)

    watch = _Watch([])
    return _attempt(call, [], args, n, watch)


def _attempt(
    call: Callable[[tuple[Tensor, ...], Any], Any],
    state: list[Tensor],
    inputs: Any,
    n: int,
    watch: "_Watch",
) -> Any:
    output = None

    def flat(*rows: Tensor) -> tuple[Tensor, ...]:
        nonlocal output
        watch.follow(state, rows)
        output = call(rows[: len(state)], _filled(inputs, rows[len(state) :]))
        if not all(isinstance(leaf, (Tensor, *PLAIN)) for leaf in leaves(output)):
            raise Unbatchable
        return _tensors(output)

    tensors = [*map(watch.stand_in, state), *_tensors(inputs)] or [torch.empty(n)]
    seed = torch.get_rng_state()
    try:
        # Activation checkpointing sets such hooks, and would run again outside of vmap.
        with torch.autograd.graph.disable_saved_tensors_hooks("vmap"):
            results = vmap(flat, (0,) * len(tensors), randomness="different")(*tensors)
        if watch.failed():
            raise Unbatchable
    except Exception as error:  # If it is the module's own, running one by one raises it again.
        watch.undo()
        torch.set_rng_state(seed)
        raise (NotTried if isinstance(error, NotTried) else Unbatchable) from error
    return _filled(output, results)


@contextlib.contextmanager
def _undrawn() -> Iterator[None]:
    """One draw from Python's or NumPy's generator would serve all agents."""
    python, numpy = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        if random.getstate() != python or not _same(np.random.get_state(), numpy):
            random.setstate(python)
            np.random.set_state(numpy)
            raise Unbatchable


def _same(state: Any, other: Any) -> bool:
    if isinstance(state, tuple):  # The default generator's, which pickle is slow to write.
        return state[2:] == other[2:] and state[1].tobytes() == other[1].tobytes()
    return pickle.dumps(state) == pickle.dumps(other)


def _is_autocast() -> bool:
    """vmap splits some functions into parts, which autocast gives other types than the whole."""
    return torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled("cuda")


class _Watch(TorchFunctionMode):
    """Stops at an unknown function, or at a write that could not be undone, before it runs."""

    def __init__(self, buffers: list[Tensor]) -> None:
        super().__init__()
        # Detached, so that a write cannot tie the buffer itself to a graph.
        self._stand_ins = {id(b): b if b.requires_grad else b.detach() for b in buffers}
        self._buffers: dict[int, Tensor] = {}
        self._saved: dict[int, tuple[Tensor, Tensor]] = {}
        #: The ids of the tensors whose memory this attempt has allocated.
        self._own: set[int] = set()
        self._stopped = False

    def stand_in(self, tensor: Tensor) -> Tensor:
        return self._stand_ins.get(id(tensor), tensor)

    def follow(self, state: list[Tensor], rows: tuple[Tensor, ...]) -> None:
        """Learn which of the batched tensors are buffers."""
        for tensor, row in zip(state, rows, strict=False):
            if id(tensor) in self._stand_ins and not tensor.requires_grad:
                self._buffers[id(row)] = self._stand_ins[id(tensor)]

    def failed(self) -> bool:
        """Whether the module has caught the stop, or has written a graph into a buffer."""
        return self._stopped or any(buffer.requires_grad for buffer, _ in self._saved.values())

    def undo(self) -> None:
        for buffer, values in self._saved.values():
            buffer.data.copy_(values)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        full = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        name = full if full in _KNOWN else full.strip("_")
        self._require(name in _KNOWN and kwargs.get("out") is None)
        self._require(not _is_autocast())
        if name == "embedding":
            special = kwargs.get("padding_idx"), kwargs.get("max_norm")
            plain = special == (None, None) and not kwargs.get("scale_grad_by_freq")
            self._require(plain and len(args) == 2)
        elif name in ("batch_norm", "instance_norm"):
            for tensor in (*args[1:], *kwargs.values()):
                self._save(tensor)
        elif kwargs.get("inplace") or full in _ASSIGNMENTS or full == f"{name}_":
            self._require(id(args[0]) in self._own or self._save(args[0]))
        result = func(*args, **kwargs)
        borrowed = name in _VIEWS and id(args[0]) not in self._own
        for part in result if isinstance(result, tuple | list) else (result,):
            if isinstance(part, Tensor) and not (args and part is args[0]):
                (self._own.discard if borrowed else self._own.add)(id(part))
        return result

    def _require(self, condition: bool) -> None:
        if not condition:
            self._stopped = True
            raise Unbatchable

    def _save(self, row: Any) -> bool:
        buffer = self._buffers.get(id(row))
        if buffer is not None and id(row) not in self._saved:
            self._saved[id(row)] = buffer, buffer.clone()
        return buffer is not None


def _tensors(value: Any) -> tuple[Tensor, ...]:
    return tuple(leaf for leaf in leaves(value) if isinstance(leaf, Tensor))


def _filled(value: Any, tensors: tuple[Tensor, ...]) -> Any:
    """The nest with these tensors in place of its own, and shared values unwrapped."""
    rest = iter(tensors)

    def fill(leaf: Any) -> Any:
        if isinstance(leaf, Tensor):
            return next(rest)
        return leaf.value if isinstance(leaf, Shared) else leaf

    return mapped(fill, value)
