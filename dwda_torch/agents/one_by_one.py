"""Running the agents one after another, which is right for any module."""

from typing import Any

import torch
from torch import Tensor, nn

from .frozen import is_shared
from .replica import Replica, tensors_of
from .values import Each, common, leaves, mapped, part_of, stackable


def run_one_by_one(stack: nn.Module, n: int, inputs: Any) -> Each:
    """Each agent's output for the marked `(args, kwargs)`. What they store goes into the stack."""
    parameters, buffers = tensors_of(stack)
    batches = [leaf for leaf in leaves(inputs) if _has_own_rows(leaf)]
    tracking = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracking):
        rows = {id(tensor): _Rows.apply(tensor) for tensor in (*parameters, *buffers, *batches)}
        replicas = [Replica(stack, {k: own[i] for k, own in rows.items()}, i) for i in range(n)]
    inputs = mapped(lambda leaf: _apart(leaf, rows), inputs)
    outputs = Each()
    for agent, replica in enumerate(replicas):
        args, kwargs = part_of(inputs, agent)
        outputs.append(replica.module(*args, **kwargs))
    _refuse_new_parts(replicas)
    _keep_buffers(replicas, rows)
    for tensor in (*parameters, *batches):
        _keep_edits(tensor, rows[id(tensor)])
    for part, name in dict.fromkeys(place for r in replicas for place in r.changes()):
        states = [vars(replica.parts[part]) for replica in replicas]
        if any(name in state for state in states):
            vars(part)[name] = _attribute(name, states)
        else:
            del vars(part)[name]
    return outputs


def _has_own_rows(leaf: Any) -> bool:
    return isinstance(leaf, Tensor) and leaf.layout == torch.strided and leaf.stride(0) > 0


def _apart(leaf: Any, rows: dict[int, tuple[Tensor, ...]]) -> Any:
    """An input that each agent may edit in place, even if it comes from `expand`."""
    if not isinstance(leaf, Tensor):
        return leaf
    return Each(rows.get(id(leaf)) or (row.clone() for row in leaf))


class _Rows(torch.autograd.Function):
    """`unbind`, but autograd does not take an edit of one row in place for an edit of all."""

    @staticmethod
    def forward(tensor: Tensor) -> tuple[Tensor, ...]:
        return tuple(row.data for row in tensor.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Any) -> None:
        ctx.tensor, ctx.version = inputs[0], _version(inputs[0])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        if ctx.version not in (None, _version(ctx.tensor)):
            raise RuntimeError(
                "A parameter or input was modified by an inplace operation between the forward and "
                "the backward pass; call backward() before the optimizer's step()"
            )
        return torch.stack([gradient.to_dense() for gradient in gradients])

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> tuple[Tensor, ...]:
        return tuple(row.clone() for row in tangent)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], tensor: Tensor) -> tuple[Any, Any]:
        rows = _Rows.apply(tensor.movedim(in_dims[0], 1))
        return rows, (0,) * len(rows)


def _version(tensor: Tensor) -> int | None:
    return None if tensor.is_inference() else tensor._version


def _moved(tensor: Tensor, rows: tuple[Tensor, ...]) -> bool:
    """Whether `forward` has assigned to a row's `.data`."""
    try:
        start, step = tensor.data_ptr(), tensor.stride(0) * tensor.itemsize
        return tensor.numel() > 0 and any(
            row.data_ptr() != start + index * step for index, row in enumerate(rows)
        )
    except RuntimeError:  # Under torch.func, tensors have neither an address nor `.data`.
        return False


def _keep_edits(tensor: Tensor, rows: tuple[Tensor, ...]) -> None:
    moved, edited = _moved(tensor, rows), any(map(_version, rows))
    if (moved or edited) and is_shared(tensor):
        raise ValueError(
            "Expected forward to leave shared parameters alone (it has edited one); build the "
            "Agents again without share_frozen"
        )
    if moved:
        tensor.data.copy_(torch.stack([row.detach() for row in rows]))
    if edited:
        torch.autograd.graph.increment_version(tensor)  # So that autograd and the optimizer notice.
        if node := rows[0].grad_fn:
            node.version = None  # type: ignore[attr-defined]


def _keep_buffers(replicas: list[Replica], rows: dict[int, tuple[Tensor, ...]]) -> None:
    places = dict.fromkeys(place for r in replicas for place in r.registered("_buffers"))
    for part in replicas[0].parts:
        for name, buffer in part._buffers.items():
            own = rows.get(id(buffer), ())
            if buffer is not None and (_moved(buffer, own) or any(map(_holds_new_graph, own))):
                places[part, name] = None
    for part, name in places:
        twins = [replica.parts[part] for replica in replicas]
        values: list[Any] = [twin._buffers.get(name) for twin in twins]
        empty = all(value is None for value in values)
        if not (empty or stackable(values)):
            shapes = [None if value is None else list(value.shape) for value in values]
            raise ValueError(
                f"Expected all agents to give the buffer {name!r} one shape and type (got shapes "
                f"{shapes}); keep it in a plain attribute, which may differ between agents"
            )
        part._buffers[name] = None if empty else torch.stack(values)
        part._non_persistent_buffers_set |= twins[0]._non_persistent_buffers_set


def _holds_new_graph(row: Tensor) -> bool:
    return row.requires_grad and bool(_version(row))


def _refuse_new_parts(replicas: list[Replica]) -> None:
    for replica in replicas:
        for part, name in replica.registered("_parameters", "_modules"):
            raise ValueError(
                f"Expected forward to keep the parameters and submodules (got a new {name!r} in "
                f"{type(part).__name__}); create it before Agents(), or edit it in place"
            )


def _attribute(name: str, states: list[dict[str, Any]]) -> Any:
    if not all(name in state for state in states):
        raise ValueError(
            f"Expected all agents or none to have the attribute {name!r} (got some); give it a "
            "first value in the module's __init__"
        )
    return common([state[name] for state in states])
