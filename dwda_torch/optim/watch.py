"""Notices when a user changes parameters or their states between two steps."""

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
        self.remember()

    def remember(self) -> None:
        self._stamps = self._stamp()
        self._duals = [state.get("dual") for state in self._states]
        self._sampled = torch.cat(self._probes) if self._probes[1:] else self._probes[0].clone()

    def untouched(self, state: Mapping[Tensor, State]) -> bool:
        """Whether nothing has changed, in a number of operations that does not grow."""
        probes = self._probes
        return (
            self._stamps == self._stamp()
            and all(self._kept(state))
            and torch.equal(torch.cat(probes) if len(probes) > 1 else probes[0], self._sampled)
        )

    def unedited(self, state: Mapping[Tensor, State]) -> set[Tensor]:
        """The parameters that have not changed."""
        samples = self._sampled.split([len(probe) for probe in self._probes])
        stamps, kept = self._stamp(), self._kept(state)
        return {
            param
            for k, param in enumerate(self._params)
            if kept[k] and stamps[k] == self._stamps[k] and (self._probes[k] == samples[k]).all()
        }

    def _stamp(self) -> list[tuple[int, int]]:
        return [(param._version, param.data_ptr()) for param in self._params]

    def _kept(self, state: Mapping[Tensor, State]) -> list[bool]:
        triples = zip(self._params, self._states, self._duals, strict=True)
        return [state.get(param) is own and own.get("dual") is dual for param, own, dual in triples]


def _probe(param: Tensor) -> Tensor:
    entries = param.view(-1) if param.is_contiguous() else param[(0,) * (param.dim() - 1)]
    return entries[:: -(-len(entries) // _PROBES)]
