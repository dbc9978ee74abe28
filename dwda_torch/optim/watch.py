"""Notices when a user changes parameters or their states between two steps."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

State = dict[str, Any]

_PROBES = 1024


class Watch:
    """Compares parameters and their entries in `optimizer.state` with what `remember` saw."""

    def __init__(self, params: list[Tensor], states: list[State]) -> None:
        self._params, self._states = params, states
        # Writes through `.data` leave the version alone, so a sample is compared as well.
        self._probes = [_probe(param.detach()) for param in params]
        self._flat = all(probe.dim() == 1 for probe in self._probes)
        self.remember()

    def remember(self) -> None:
        self._stamps = self._stamp()
        self._duals = [state.get("dual") for state in self._states]
        self._sampled = self._sample()

    def untouched(self, state: Mapping[Tensor, State]) -> bool:
        """Whether nothing has changed, in a number of operations that does not grow."""
        return (
            self._stamps == self._stamp()
            and all(self._kept(state))
            and torch.equal(self._sample(), self._sampled)
        )

    def unedited(self, state: Mapping[Tensor, State]) -> set[Tensor]:
        """The parameters that have not changed."""
        sizes = [probe.numel() for probe in self._probes]
        same = (self._sample() == self._sampled).split(sizes)
        stamps, kept = self._stamp(), self._kept(state)
        return {
            param
            for k, param in enumerate(self._params)
            if kept[k] and stamps[k] == self._stamps[k] and same[k].all()
        }

    def _sample(self) -> Tensor:
        probes = self._probes if self._flat else [probe.flatten() for probe in self._probes]
        return torch.cat(probes) if len(probes) > 1 else probes[0].clone()

    def _stamp(self) -> list[tuple[int, int]]:
        return [(param._version, param.data_ptr()) for param in self._params]

    def _kept(self, state: Mapping[Tensor, State]) -> list[bool]:
        triples = zip(self._params, self._states, self._duals, strict=True)
        return [state.get(param) is own and own.get("dual") is dual for param, own, dual in triples]


def _probe(param: Tensor) -> Tensor:
    """A view of entries from all over the parameter: flat, unless its memory has gaps."""
    entries = param.permute(sorted(range(param.dim()), key=param.stride, reverse=True))
    step = -(-param.numel() // _PROBES)
    # A step in time with the innermost dimension would never see some of its places.
    while entries.dim() and math.gcd(step, entries.size(-1)) > 1:
        step += 1
    return (entries.view(-1) if entries.is_contiguous() else entries)[..., ::step]
