"""The estimator's rounds on the machine."""

from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from ...network import Network
from ...weights import Round
from ..mode import Mode, Post
from . import machine
from .lowering import Recorder
from .program import Program
from .tape import Tape

#: The rounds that run in torch first. Recording one costs about as much as they do.
FIRST = 100
#: With more links than this, times the readings a sensor, torch's own kernels are as fast.
MOST_LINKS = 5000

Kind = tuple[float, bool]


class NativeRounds:
    """Runs the rounds of a mode that judges for itself, where that is possible and pays.

    The machine agrees with torch to rounding only. So which of them runs a round depends on nothing
    but the state and that round's input: not on how rows are grouped, or when a run was resumed.
    """

    def __init__(self, mode: Mode, network: Network) -> None:
        self._mode, self._network = mode, network
        size = len(network.links) * mode.observation.H.size(1)
        self._possible = not network.remote and network.device.type == "cpu" and size <= MOST_LINKS
        # A program for each precision of readings, with and without a mask of links.
        self._programs: dict[Kind, Program] = {}
        #: The program whose memory holds the state, if one does.
        self._holder: Program | None = None
        self._copies: list[tuple[Tensor, Tensor]] = []

    def __reduce__(self) -> tuple[type, tuple[Mode, Network]]:
        return type(self), (self._mode, self._network)

    def takes(self, round: Round, eps: float) -> bool:
        """Whether this round runs here. If not, the caller must run it before the next one."""
        network, kind = self._network, (eps, round.up is not None)
        # Each link that is new to the graph would call for another recording.
        fixed = round.links is network.links and network.home is None
        if self._possible and fixed and network.rounds >= FIRST:
            if kind not in self._programs:
                self._compile(round, kind)
            if kind in self._programs:
                return True
        self._holder = None
        return False

    def run(self, z: Tensor, eps: float, up: Tensor | None, report: Tensor | None = None) -> None:
        """Run a round that `takes` accepted, and more like it.

        Args:
            z: Contiguous float64 readings [rows, n, p].
            up: The links that are up; None if all are.
            report: For each row, `Mode.report`; filled if it is given.
        """
        program, network = self._programs[eps, up is not None], self._network
        if program is not self._holder:
            self._hand_over(program)
        program.run(
            z if up is None else torch.cat([z.flatten(1), up.expand(len(z), -1)], 1), report
        )
        for tensor, values in self._copies:
            tensor.copy_(values)
        network.skip(len(z), program.state[-1])

    def _hand_over(self, program: Program) -> None:
        """Move the state into the program's memory. What is not float64 is copied after a run."""
        self._holder, self._copies = program, []
        entries = _entries(self._mode, self._network)
        values = [table[name].clone() for table, name in entries]
        for (table, name), value, place in zip(entries, values, program.state, strict=False):
            place.copy_(value)
            table[name] = place if value.dtype == place.dtype else value
            if table[name] is value:
                self._copies.append((value, place))

    def _compile(self, round: Round, kind: Kind) -> None:
        with torch.inference_mode(False), torch.no_grad(), torch.device("cpu"):
            # A first round may fill caches, which must not be recorded, and may add to the state.
            trial = _Rehearsal(self._mode, self._network, round)
            trial.step(kind[0])
            if len(_entries(trial.mode, trial.network)) > len(trial.state):
                return
            try:
                program = _Rehearsal(self._mode, self._network, round).recorded(kind[0])
            except Exception:  # `Unsupported`, or a torch whose operations differ.
                program = None
        if program is None or machine.built() is None:
            self._possible = False
        else:
            self._programs[kind] = program


class _Rehearsal:
    """A round without readings, on a copy of the state."""

    def __init__(self, mode: Mode, network: Network, round: Round) -> None:
        self.mode, self.network, self._round = copy(mode), copy(network), round
        self.mode.state = dict(mode.state)
        self.network.per_agent, self.network.per_link = (
            dict(network.per_agent),
            dict(network.per_link),
        )
        self._entries = _entries(self.mode, self.network)
        for table, name in self._entries:
            table[name] = table[name].clone(memory_format=torch.contiguous_format)
        self.state = [table[name] for table, name in self._entries]
        self._readings = mode.observation.used.numel()
        links = 0 if round.up is None else len(round.up)
        self._inputs = torch.ones(self._readings + links, dtype=torch.float64)
        self._inputs[: self._readings] = torch.nan

    def step(self, eps: float) -> None:
        observation, network = self.mode.observation, self.network
        z = self._inputs[: self._readings].view(observation.used.shape)
        up = None if self._round.up is None else self._inputs[self._readings :].bool()
        round = replace(self._round, up=up, per_agent=network.per_agent, per_link=network.per_link)
        self.mode.step(observation.observe(z, eps), Post(network, round))

    def recorded(self, eps: float) -> Program:
        """The round as a program. Its state ends with the round's weights."""
        tape = Tape(self.state)
        with Recorder(tape):
            self.step(eps)
            weights = self.network.weights.clone()
            # In two passes, since one new entry may be the memory of another old one.
            new = [table[name].clone() for table, name in self._entries]
            for (table, name), home, value in zip(self._entries, self.state, new, strict=True):
                table[name] = home.copy_(value)
            short = len(tape.instructions)
            report = self.mode.report(self.network.trust())
        return Program(tape, self._inputs, report, [*self.state, weights], short)


def _entries(mode: Mode, network: Network) -> list[tuple[dict[str, Tensor], str]]:
    """Every tensor that lasts from round to round, as its table and its name there."""
    tables = mode.state, network.per_agent, network.per_link
    return [(table, name) for table in tables for name in sorted(table)]
