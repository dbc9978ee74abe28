"""What a rank brings to a collective call: a module's tensors, their digests, and their bytes."""

import hashlib
from collections.abc import Iterable, Sequence
from functools import cached_property
from zlib import crc32

import torch
from torch import Tensor, nn

from ...agents import Agents

Target = nn.Module | Tensor | Iterable[Tensor]


class Values:
    """Each tensor as rows, one for each of this rank's agents, which `Agents` has several of."""

    def __init__(self, target: Target) -> None:
        stacks: list[Agents] = []
        if isinstance(target, nn.Module):
            tensors = [*target.parameters(), *target.buffers()]
            stacks = [part for part in target.modules() if isinstance(part, Agents)]
        else:
            several = isinstance(target, Iterable) and not isinstance(target, Tensor)
            tensors = list(target) if several else [target]  # type: ignore[list-item]
        for tensor in tensors:
            _check(tensor)
        stacked = {t for part in stacks for t in (*part.parameters(), *part.buffers())}
        self._tensors, self._agents = tensors, stacks[0].n if stacks else 1
        self._rows = [t.detach() if t in stacked else t.detach().unsqueeze(0) for t in tensors]
        kinds = str([(rows.dtype, rows.shape[1:]) for rows in self._rows]).encode()
        entries = sum(rows[0].numel() for rows in self._rows)
        self.layout = f"{entries:,} entries in {len(tensors)} tensors (layout {crc32(kinds):08x})"
        #: The tensors whose rows differ within this rank.
        self.uneven = {k for k, rows in enumerate(self._rows) if _differ(rows)}
        self.digests = [digest([rows[0]]) for rows in self._rows]

    @cached_property
    def sound(self) -> Tensor:
        """Which agents have no NaN, and no infinity in what is trained: masks have, on purpose."""
        sound = torch.ones(self._agents, dtype=torch.bool, device="cpu")
        for tensor, rows in zip(self._tensors, self._rows, strict=True):
            bad = ~rows.isfinite() if tensor.requires_grad else rows.isnan()
            sound &= ~bad.unsqueeze(1).flatten(1).any(1).cpu()
        return sound

    def look_stacked(self, agents: int) -> bool:
        """Whether these seem to be the parameters of so many agents, though taken as one's."""
        trained = any(tensor.requires_grad for tensor in self._tensors)
        return agents > 1 and trained and all(t.shape[:2] == (1, agents) for t in self._rows)

    def first(self, chosen: list[int]) -> list[Tensor]:
        """The first agent's value of these tensors."""
        return [self._rows[k][0].cpu() for k in chosen]

    def mean(self, chosen: list[int]) -> list[Tensor]:
        """The mean of the sound agents, in at least single precision."""
        return [_mean(self._rows[k].cpu(), self.sound) for k in chosen]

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


def _mean(rows: Tensor, counted: Tensor) -> Tensor:
    if not has_mean(rows):
        return rows[0]
    rows = rows.to(torch.promote_types(rows.dtype, torch.float32))
    return rows[counted].mean(0) if len(rows) > 1 else rows[0]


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
