"""Writes torch's operations on a tape while they run.

Each function here takes the tape, the operation's result, and its arguments as ATen names them.
"""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .tape import Tape, Unsupported, Value

# Operations that compute nothing.
_EMPTY = {"empty", "empty_like", "new_empty"}
# Arguments that the result's own type and strides already tell.
_TOLD = {"out", "dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking"}
_LARGEST = torch.finfo(torch.float64).max


class Recorder(TorchDispatchMode):
    """Raises `Unsupported` at the first operation that it cannot write down."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self._tape = tape

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise torch imports its compiler, which takes seconds.

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = op.overloadpacket.__name__.removesuffix("_"), kwargs or {}
        if name not in _LOWERINGS and name not in _EMPTY:
            with self:
                result = op.decompose(*args, **kwargs)
            if result is not NotImplemented:
                return result
            # These only point at memory. So does a sparse matrix, at that of its three tensors.
            view = op.is_view or torch.Tag.inplace_view in op.tags or name == "_unsafe_view"
            if view or "sparse_compressed_tensor" in name:
                return op(*args, **kwargs)
            raise Unsupported(name)
        result = op(*args, **kwargs)
        if not op._schema.is_mutable:
            for part in result if isinstance(result, tuple) else [result]:
                self._tape.own(part)
        if name in _LOWERINGS:
            options = {key: value for key, value in kwargs.items() if key not in _TOLD}
            try:
                _LOWERINGS[name](self._tape, result, *args, **options)
            except TypeError as error:
                raise Unsupported(f"{op} with these arguments") from error
        return result


def _plain(name: str, tape: Tape, out: Tensor, *inputs: Value) -> None:
    tape.emit(name, out, *inputs)


def _bitwise(name: str, tape: Tape, out: Tensor, *inputs: Value) -> None:
    if out.dtype != torch.bool:
        raise Unsupported("bits of integers")
    tape.emit(name, out, *inputs)


def _copy(tape: Tape, out: Tensor, source: Value) -> None:
    if out.dtype == torch.bool:
        tape.emit("ne", out, source, 0)
    else:
        tape.emit("copy" if out.is_floating_point() else "trunc", out, source)


def _add(sign: int, tape: Tape, out: Tensor, a: Value, b: Value, alpha: float = 1) -> None:
    if out.dtype == torch.bool:
        tape.emit("logical_or", out, a, b)
    elif alpha == 1:
        tape.emit("add" if sign > 0 else "sub", out, a, b)
    else:
        tape.emit("muladd", out, a, b, sign * alpha)


def _addcmul(tape: Tape, out: Tensor, a: Tensor, b: Tensor, c: Tensor, value: float = 1) -> None:
    tape.emit("muladd", out, a, b if value == 1 else tape.value("mul", b, value), c)


def _addcdiv(tape: Tape, out: Tensor, a: Tensor, b: Tensor, c: Tensor, value: float = 1) -> None:
    _add(1, tape, out, a, tape.value("div", b, c), value)


def _pow(tape: Tape, out: Tensor, base: Value, exponent: Value) -> None:
    if isinstance(exponent, Tensor) or exponent not in (2, -2):
        tape.emit("pow", out, base, exponent)
    elif exponent == 2:
        tape.emit("mul", out, base, base)
    else:
        tape.emit("div", out, 1, tape.value("mul", base, base))


def _clamp(tape: Tape, out: Tensor, a: Tensor, low: Any = None, high: Any = None) -> None:
    if low is None or high is None:
        tape.emit("minimum" if low is None else "maximum", out, a, high if low is None else low)
    else:
        tape.emit("minimum", out, tape.value("maximum", a, low), high)


def _nan_to_num(
    tape: Tape, out: Tensor, a: Tensor, nan: Any = None, high: Any = None, low: Any = None
) -> None:
    result = a
    for end, fill, largest in ((inf, high, _LARGEST), (-inf, low, -_LARGEST)):
        fill = largest if fill is None else fill
        result = tape.value("where", tape.value("eq", a, end), fill, result)
    tape.emit("where", out, tape.value("eq", a, a), result, nan or 0)


def _cat(tape: Tape, out: Tensor, parts: list[Tensor], dim: int = 0) -> None:
    for part, place in zip(parts, out.split([p.size(dim) for p in parts], dim), strict=True):
        tape.emit("copy", place, part)


def _stack(tape: Tape, out: Tensor, parts: list[Tensor], dim: int = 0) -> None:
    _cat(tape, out, [part.unsqueeze(dim) for part in parts], dim)


def _reduce(
    name: str, start: float, tape: Tape, out: Tensor, a: Tensor, dims: Any = (), keep: bool = False
) -> None:
    dims = [dims] if isinstance(dims, int) else dims or range(a.dim())
    for dim in () if keep else sorted(dim % a.dim() for dim in dims):
        out = out.unsqueeze(dim)
    tape.emit("copy", out, start)
    tape.emit(name, out.expand(a.shape), out, a)


def _cumsum(tape: Tape, out: Tensor, a: Tensor, dim: int) -> None:
    rest = a.size(dim) - 1
    tape.emit("copy", out.select(dim, 0), a.select(dim, 0))
    tape.emit("add", out.narrow(dim, 1, rest), out.narrow(dim, 0, rest), a.narrow(dim, 1, rest))


def _sort(
    tape: Tape, out: Any, a: Tensor, dim: int = -1, descending: bool = False, stable: Any = None
) -> None:
    values, places = out
    if descending or values.stride() != places.stride():
        raise Unsupported("this kind of sort")
    tape.emit("copy", values, a)
    tape.emit("copy", places, _along(torch.arange(a.size(dim)), a, dim))
    along = a.size(dim), values.stride(dim)
    tape.emit("sort", values.select(dim, 0), places.select(dim, 0), along=along)


def _along(index: Tensor, like: Tensor, dim: int) -> Tensor:
    """A vector as a view that runs along one dimension of `like`."""
    return index.view(-1, *[1] * (like.dim() - 1 - dim % like.dim()))


def _gather(tape: Tape, out: Tensor, a: Tensor, dim: int, index: Tensor) -> None:
    first = a.narrow(dim, 0, 1)[tuple(map(slice, out.shape))]
    tape.emit("gather", out, first, index, along=(a.size(dim), a.stride(dim)))


def _index_select(tape: Tape, out: Tensor, a: Tensor, dim: int, index: Tensor) -> None:
    _gather(tape, out, a, dim, _along(index, a, dim))


def _index(tape: Tape, out: Tensor, a: Tensor, indices: list[Tensor]) -> None:
    if len(indices) > 1 or indices[0].dtype == torch.bool:
        raise Unsupported("this kind of index")
    index = indices[0][(..., *[None] * (a.dim() - 1))]
    tape.emit("gather", out, a[0], index, along=(a.size(0), a.stride(0)))


def _scatter(
    name: str, tape: Tape, out: Tensor, start: Value, dim: int, index: Tensor, source: Tensor
) -> None:
    tape.emit("copy", out, start)
    first, along = out.narrow(dim, 0, 1).expand(source.shape), (out.size(dim), out.stride(dim))
    tape.emit(name, first, source, _along(index, out, dim), along=along)


def _segments(tape: Tape, out: Tensor, a: Tensor, how: str, offsets: Tensor, unsafe: bool) -> None:
    # The segments are the graph's, which is fixed for as long as a tape is used.
    owners = torch.repeat_interleave(offsets.diff().long())
    name, start = {"sum": ("add", 0), "min": ("min", inf), "max": ("max", -inf)}[how]
    _scatter(f"scatter_{name}", tape, out, start, 0, owners, a)


def _sparse_product(tape: Tape, out: Tensor, _: Tensor, P: Tensor, y: Tensor, beta: float) -> None:
    if P.layout != torch.sparse_csr or beta:
        raise Unsupported("this kind of product")
    messages = tape.own(y.new_empty(len(P.values()), y.size(1)))
    _index_select(tape, messages, y, 0, P.col_indices())
    tape.emit("mul", messages, messages, P.values().unsqueeze(1))
    _segments(tape, out, messages, "sum", P.crow_indices(), True)


def _bmm(tape: Tape, out: Tensor, a: Tensor, b: Tensor) -> None:
    _reduce("add", 0, tape, out, tape.value("mul", a.unsqueeze(3), b.unsqueeze(1)), 2)


_SAME = "mul div lerp abs neg sign sqrt exp log floor minimum maximum fmin fmax eq ne lt le gt ge"
_LOGIC = ("and", "or", "xor")
_FILLS = {"zeros": 0, "zeros_like": 0, "new_zeros": 0, "zero": 0}
_FILLS |= {"ones": 1, "ones_like": 1, "new_ones": 1}
_LOWERINGS: dict[str, Callable[..., None]] = {
    **{name: partial(_plain, name) for name in (*_SAME.split(), "where")},
    **{f"logical_{name}": partial(_plain, f"logical_{name}") for name in _LOGIC},
    **{f"bitwise_{name}": partial(_bitwise, f"logical_{name}") for name in _LOGIC},
    **{name: lambda tape, out, *_, fill=x: _copy(tape, out, fill) for name, x in _FILLS.items()},
    **dict.fromkeys(
        ("clone", "_to_copy", "copy", "fill", "full", "full_like", "new_full", "scalar_tensor"),
        lambda tape, out, *args: _copy(tape, out, args[-1]),
    ),
    "logical_not": lambda tape, out, a: tape.emit("eq", out, a, 0),
    "bitwise_not": lambda tape, out, a: _bitwise("eq", tape, out, a, 0),
    "isnan": lambda tape, out, a: tape.emit("ne", out, a, a),
    "add": partial(_add, 1),
    "sub": partial(_add, -1),
    "rsub": lambda tape, out, a, b, alpha=1: _add(-1, tape, out, b, a, alpha),
    "addcmul": _addcmul,
    "addcdiv": _addcdiv,
    "reciprocal": lambda tape, out, a: tape.emit("div", out, 1, a),
    "rsqrt": lambda tape, out, a: tape.emit("div", out, 1, tape.value("sqrt", a)),
    "pow": _pow,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda tape, out, a, high: _clamp(tape, out, a, None, high),
    "masked_fill": lambda tape, out, a, mask, fill: tape.emit("where", out, mask, fill, a),
    "nan_to_num": _nan_to_num,
    "cat": _cat,
    "stack": _stack,
    "sum": partial(_reduce, "add", 0),
    "amin": partial(_reduce, "minimum", inf),
    "amax": partial(_reduce, "maximum", -inf),
    "any": partial(_reduce, "logical_or", 0),
    "all": partial(_reduce, "logical_and", 1),
    "cumsum": _cumsum,
    "sort": _sort,
    "gather": _gather,
    "index_select": _index_select,
    "index": _index,
    "index_copy": partial(_scatter, "scatter"),
    "index_add": partial(_scatter, "scatter_add"),
    "segment_reduce": _segments,
    "addmm": _sparse_product,
    "bmm": _bmm,
}
