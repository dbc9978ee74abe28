"""What a rank brings to a collective call: a module's tensors, their digests, and their bytes."""

import hashlib
from collections.abc import Iterable, Sequence
from zlib import crc32

import torch
from torch import Tensor, nn

from ...agents import Agents

Target = nn.Module | Tensor | Iterable[Tensor]


class Values:
    """Each tensor as rows, one for each of this rank's agents, which `Agents` has several of."""

    def __init__(self, target: Target) -> None:
        if isinstance(target, nn.Module):
            tensors = [*target.parameters(), *target.buffers()]
        else:
            several = isinstance(target, Iterable) and not isinstance(target, Tensor)
            tensors = list(target) if several else [target]  # type: ignore[list-item]
        for tensor in tensors:
            _check(tensor)
        stacked = isinstance(target, Agents)
        self.agents: int = target.n if isinstance(target, Agents) else 1
        self._rows = [t.detach() if stacked else t.detach().unsqueeze(0) for t in tensors]
        self._trained = [tensor.detach() for tensor in tensors if tensor.requires_grad]
        kinds = str([(rows.dtype, rows.shape[1:]) for rows in self._rows]).encode()
        entries = sum(rows[0].numel() for rows in self._rows)
        self.layout = f"{entries:,} entries in {len(tensors)} tensors (layout {crc32(kinds):08x})"
        #: The tensors whose rows differ within this rank.
        self.uneven = {k for k, rows in enumerate(self._rows) if _differ(rows)}
        self.digests = [digest([rows[0]]) for rows in self._rows]

    def are_finite(self) -> bool:
        """No NaN anywhere, and no infinity in what is trained: masks hold those on purpose."""
        if any(rows.isnan().any() for rows in self._rows):
            return False
        return all(bool(tensor.isfinite().all()) for tensor in self._trained)

    def first(self, chosen: list[int]) -> list[Tensor]:
        """The first agent's value of these tensors."""
        return [self._rows[k][0].cpu() for k in chosen]

    def mean(self, chosen: list[int]) -> list[Tensor]:
        """The agents' mean, in at least single precision."""
        blocks = (self._rows[k].cpu() for k in chosen)
        return [rows.to(_summed(rows)).mean(0) if has_mean(rows) else rows[0] for rows in blocks]

    def write(self, chosen: list[int], values: list[Tensor]) -> None:
        for k, value in zip(chosen, values, strict=True):
            rows = self._rows[k]
            # An expanded tensor has one place in memory for many entries.
            once = tuple(slice(None if step else 1) for step in rows.stride())
            with torch.inference_mode(rows.is_inference()):
                rows[once].copy_(value.expand(rows.shape)[once])


def has_mean(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def digest(tensors: Iterable[Tensor]) -> str:
    checksum = hashlib.sha256()
    for tensor in tensors:
        checksum.update(_bytes(tensor))
    return checksum.hexdigest()[:16]


def packed(tensors: Sequence[Tensor]) -> bytes:
    return b"".join(map(_bytes, tensors))


def unpacked(data: bytes | bytearray | memoryview, like: Sequence[Tensor]) -> list[Tensor]:
    tensors = [torch.empty(each.shape, dtype=each.dtype, device="cpu") for each in like]
    start = 0
    for place in map(_bytes, tensors):
        place[:] = data[start : start + len(place)]
        start += len(place)
    return tensors


def _bytes(tensor: Tensor) -> memoryview:
    flat = tensor.detach().cpu().contiguous().view(-1)
    # A tensor of one entry counts as contiguous with any stride, which a view as bytes refuses.
    return flat.as_strided(flat.shape, [1]).view(torch.uint8).numpy().data


def _differ(rows: Tensor) -> bool:
    return len(rows) > 1 and not torch.equal(rows, rows[:1].expand_as(rows))


def _summed(tensor: Tensor) -> torch.dtype:
    return torch.promote_types(tensor.dtype, torch.float32)


def _check(tensor: object) -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"Expected a module, a tensor or tensors (got {type(tensor).__name__})")
    if nn.parameter.is_lazy(tensor) or tensor.is_meta:
        raise ValueError(
            "Expected tensors with values (got a lazy or meta one); run the model once"
        )
    if tensor.layout != torch.strided or tensor.is_quantized:
        raise TypeError(
            "Expected dense tensors (got a sparse or quantized one); pass a list of the others, "
            "such as module.parameters()"
        )
