"""Nested inputs and outputs: one agent's part of them, and all agents' parts as one."""

import copy
import dataclasses
from collections.abc import Callable, MutableMapping
from typing import Any

import torch
from torch import Tensor

#: Immutable values that hold no tensor.
PLAIN = (type(None), bool, int, float, complex, str, bytes, torch.dtype, torch.device)


class Each(list):
    """One value for each agent."""


class Shared:
    """One value for all agents."""

    def __init__(self, value: Any) -> None:
        self.value = value


def mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """The same nest of tuples, lists, mappings and dataclasses, with every leaf changed."""
    parts = _parts(value)
    if parts is None:
        return change(value)
    return _rebuilt(value, {key: mapped(change, part) for key, part in parts.items()})


def leaves(value: Any) -> list[Any]:
    parts = _parts(value)
    return [value] if parts is None else [leaf for part in parts.values() for leaf in leaves(part)]


def marked(value: Any, n: int) -> Any:
    """A checked input, in which every leaf is a tensor [n, ...], an `Each` or a `Shared`."""
    if isinstance(value, Shared):
        return value
    if isinstance(value, list):
        if len(value) != n:
            raise ValueError(
                f"Expected a list to hold {n} entries, one for each agent (got {len(value)}); "
                "pass the parts of one input as a tuple, or wrap it in Agents.shared()"
            )
        return Each(value)
    if isinstance(value, Tensor):
        if value.shape[:1] != (n,):
            raise ValueError(
                f"Expected a leading dimension of {n}, one batch for each agent (got shape "
                f"{list(value.shape)}); Agents.shared() or expand() gives all agents the same one"
            )
        return value
    if (parts := _parts(value)) is not None:
        return _rebuilt(value, {key: marked(part, n) for key, part in parts.items()})
    if isinstance(value, PLAIN) or (callable(value) and not hasattr(value, "to")):
        return Shared(value)
    raise ValueError(
        f"Expected tensors with a leading dimension of {n} (got a {type(value).__name__}); pass "
        "a list with one for each agent, or wrap it in Agents.shared()"
    )


def part_of(value: Any, agent: int) -> Any:
    """One agent's part of a marked input, or of a stacked output."""

    def pick(leaf: Any) -> Any:
        if isinstance(leaf, Tensor | Each):
            return leaf[agent]
        return leaf.value if isinstance(leaf, Shared) else leaf

    return mapped(pick, value)


def stacked(values: list[Any]) -> Any:
    """The agents' outputs as one, with tensors [n, ...]. What does not stack stays an `Each`."""
    first = values[0]
    if all(isinstance(value, Tensor) for value in values):
        return torch.stack(values) if stackable(values) else Each(values)
    if any(type(value) is not type(first) for value in values):
        return Each(values)
    if (parts := _parts(first)) is None:
        return common(values)
    every: list[Any] = [_parts(value) for value in values]
    if any(other.keys() != parts.keys() for other in every):
        return Each(values)
    return _rebuilt(first, {key: stacked([other[key] for other in every]) for key in parts})


def stackable(values: list[Any]) -> bool:
    return (
        all(isinstance(value, Tensor) and not value.is_nested for value in values)
        and len({(value.shape, value.dtype, value.layout) for value in values}) == 1
        and values[0].layout in (torch.strided, torch.sparse_coo)
    )


def common(values: list[Any]) -> Any:
    """The plain value that all agents have, or else an `Each`."""
    first = values[0]
    same = isinstance(first, PLAIN) and all(type(v) is type(first) and v == first for v in values)
    return first if same else Each(values)


def _parts(value: Any) -> dict[Any, Any] | None:
    if isinstance(value, Tensor | Each):
        return None
    if isinstance(value, tuple | list):
        return dict(enumerate(value))
    if isinstance(value, MutableMapping):
        return dict(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return None


def _rebuilt(like: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(like, tuple | list):
        return getattr(like, "_make", type(like))(list(parts.values()))
    result = copy.copy(like)
    for key, part in parts.items():
        if isinstance(like, MutableMapping):
            result[key] = part
        else:
            object.__setattr__(result, key, part)  # The dataclass may be frozen.
    return result
