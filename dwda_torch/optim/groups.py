"""All parameter groups through one round, in the order that the network asks for."""

from operator import is_
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..constraints.sets import try_out
from ..network import Network
from ..network.checks import check_both_ways
from ..network.compression import Cargo
from ..network.finite import Guard
from ..network.integrals import Integrals
from ..network.traffic import traffic
from ..weights import Round, WeightRule
from ..weights.blocks import Blocks, Quantity
from . import options
from .flat import Flat, sum_dtype
from .mixer import Mixer, sent
from .options import Options
from .schedules import Stepper
from .start import follow
from .update import STEPPERS, update
from .watch import State, Watch

# The quantities of a group that have one column for each entry of its parameters.
_WIDE: tuple[Quantity, ...] = ("gradient", "dual", "centre", "mean squares")


class _Entry(NamedTuple):
    """A group that takes part in a round."""

    group: Options
    flat: Flat
    gradient: Tensor
    #: Whether `flat` is new, and has yet to take over its members' states.
    fresh: bool


class Groups:
    """What an optimizer keeps beside torch's `state` and `param_groups`."""

    #: A tensor where counting would otherwise read the device.
    bytes_sent: int | Tensor = 0

    def __init__(self, network: Network) -> None:
        self.network = network
        #: For each group that has stepped: its peak lr, its members, and AdaGrad's sum.
        self.group_states: dict[int, dict[str, Any]] = {}
        #: The part [n] of each agent's gradient that the last step used; None for all of it.
        self.share: Tensor | None = None
        self._flats: dict[int, Flat] = {}
        self._frozen: dict[Tensor, Watch] = {}
        self._guard = Guard(network.first)
        self._check_rows = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_flats": {}, "_frozen": {}}

    def step(
        self, groups: list[Options], state: dict[Tensor, State], losses: Any, edge_index: Any
    ) -> None:
        """Run one round. All checks come before the first change of state."""
        network = self.network
        entries = self._entries(groups, state)
        round = self._plan(entries, losses, edge_index)
        steppers = [self._stepper(entry, state) for entry in entries]
        blocks = self._blocks(steppers)
        self._guard.silence(round)
        if self._check_rows and not network.remote:
            self._check_rows = self._guard.isolate(round, _positions(blocks))

        announcement = network.announce(round)
        network.exchange(round, announcement, blocks)
        self.bytes_sent = self.bytes_sent + traffic(
            round, announcement, blocks, network.compression
        )
        share = self.share = _share(network.rule, round)
        integrals = None
        if any(entry.group["exact"] for entry in entries):
            integrals = Integrals(round, network.rule.symmetric(round, network.heard))
        for stepper in steppers:
            flat, idle = stepper.flat, stepper.flat.idle_columns()
            mixer = Mixer(network, round, flat, integrals if stepper.group["exact"] else None)
            g = round.flat[flat.block("gradient")]
            update(stepper, mixer, g, None if share is None else share.unsqueeze(1))
            flat.publish(idle)
        network.post(lambda: self._blocks(steppers))
        network.rule.see_iterates(round, {e.flat.block("gradient"): e.flat.x for e in entries})

    def initialise(self, groups: list[Options], state: dict[Tensor, State]) -> None:
        """Make the state that a first step would, and run no round."""
        self._blocks([self._stepper(entry, state) for entry in self._entries(groups, state)])

    def check(self, group: Options) -> None:
        """Raise if a group's parameters or options do not suit this network."""
        n = self.network.n
        for param in group["params"]:
            if not param.requires_grad and param.grad is None:
                continue
            if not param.is_floating_point():
                raise TypeError(f"Expected real floating-point parameters (got {param.dtype})")
            if self.network.stacked and param.shape[:1] != (n,):
                raise ValueError(
                    f"Expected a leading dimension of {n}, one row for each agent (got shape "
                    f"{list(param.shape)}); Agents(module, {n}) stacks an ordinary module"
                )
        options.check_network(group, self.network)

    def _entries(self, groups: list[Options], state: dict[Tensor, State]) -> list[_Entry]:
        entries = []
        for index, group in enumerate(groups):
            options.check(group)
            options.check_network(group, self.network)
            places, stepping = _members(
                group, state, self.network.remote, self.group_states.get(index, {})
            )
            if not any(stepping):
                continue
            params, flat = [group["params"][place] for place in places], self._flats.get(index)
            fresh = flat is None or not _fits(flat, params, group, state)
            if flat is None or fresh:
                self.check(group)
                _check_finite(params, self.network.rule)
                flat = Flat(index, places, params, self.network.n)
                rows = (param.detach().reshape(flat.n, -1).to(flat.dtype) for param in params)
                try_out(group["constraint"], rows)
                every = [param for other in groups for param in other["params"]]
                self.network.to(flat.device, sum_dtype(every))
            if group["constraint"] is not None:
                group["constraint"].check(flat.x.size(1))
            gradient = flat.gradient(stepping)
            entries.append(_Entry(group, flat, -gradient if group["maximize"] else gradient, fresh))
        return entries

    def _plan(self, entries: list[_Entry], losses: Any, edge_index: Any) -> Round:
        gradients = {entry.flat.block("gradient"): entry.gradient for entry in entries}
        parts = {entry.flat.block("gradient"): entry.flat.parts for entry in entries}
        round = self.network.plan(edge_index, gradients, losses, parts=parts)
        if any(entry.group["exact"] for entry in entries):
            check_both_ways(*self.network.whole_graph(round), "exact=True", "leave out exact")
        return round

    def _stepper(self, entry: _Entry, state: dict[Tensor, State]) -> Stepper:
        group, flat = entry.group, entry.flat
        group_state = self.group_states.setdefault(flat.index, {"peak_lr": 0.0})
        if entry.fresh:
            unedited = self._disband(flat, state)
            members = [flat.places, flat.widths]
            if group_state.get("members", members) != members:
                self.network.forget([flat.block(quantity) for quantity in _WIDE])
            # With bits, what travels must be the same in one process as in many.
            apart = self.network.remote or self.network.compression is not None
            follow(flat, [state[p] for p in flat.params], group, group_state, unedited, apart)
            group_state["members"], self._flats[flat.index], self._check_rows = members, flat, True
        return STEPPERS[group["schedule"]](group, group_state, flat)

    def _blocks(self, steppers: list[Stepper]) -> Blocks:
        compression = self.network.compression
        blocks = {} if compression is None else Cargo(compression.bits)
        for stepper in steppers:
            flat, others = stepper.flat, stepper.prepare()
            blocks.update(sent(flat, others))
            if isinstance(blocks, Cargo):
                blocks.rare.update(flat.block(quantity) for quantity in others)
                if stepper.inertia:
                    blocks.leads[flat.block("dual")] = flat.buffer("lead")
        return blocks

    def _disband(self, new: Flat, state: dict[Tensor, State]) -> set[Tensor]:
        """Give up a group's old buffers, and return its parameters that nobody has edited."""
        self.network.release()
        watches = [self._frozen.pop(param) for param in new.params if param in self._frozen]
        old = self._flats.pop(new.index, None)
        watches += [] if old is None else [old.watch]
        unedited = {param for watch in watches for param in watch.unedited(state)}
        for param in set(() if old is None else old.params) - set(new.params):
            # Its views would keep the whole of the old buffers alive.
            own = state.get(param, {})
            own.update({key: v.clone() for key, v in own.items() if isinstance(v, Tensor)})
            if param in unedited:
                self._frozen[param] = Watch([param], [own])
        return unedited


def _members(
    group: Options, state: dict[Tensor, State], remote: bool, group_state: dict[str, Any]
) -> tuple[list[int], list[bool]]:
    """The places of a group's members, and which of them step in this round."""
    params = group["params"]
    graded = [param.grad is not None for param in params]
    if all(graded) and all(map(Tensor.numel, params)):
        return list(range(len(params))), graded
    # As in torch, a parameter without a gradient is skipped; but other processes count on its
    # rows, and a constraint or a threshold on its entries.
    joint = group["constraint"] is not None or group["l1"] or "threshold" in group_state
    everyone = remote or (bool(joint) and any(graded))
    places = [
        place
        for place, param in enumerate(params)
        if (graded[place] or (param.requires_grad and (everyone or state.get(param))))
        and param.numel()
    ]
    return places, [everyone or graded[place] for place in places]


def _fits(flat: Flat, params: list[Tensor], group: Options, state: dict[Tensor, State]) -> bool:
    """Whether the last round's buffers serve this one."""
    return (
        len(params) == len(flat.params)
        and all(map(is_, params, flat.params))
        and flat.watch.untouched(state)
        and flat.states[0]["form"] == options.form(group)
        and ("average" in flat.rows or not group["average"])
    )


def _positions(blocks: Blocks) -> list[Tensor]:
    return [rows for name, rows in blocks.items() if not name.holds_squares]


def _share(rule: WeightRule, round: Round) -> Tensor | None:
    gain = rule.gain(round)
    if round.active is None:
        return gain
    return round.active.to(round.dtype) if gain is None else torch.where(round.active, gain, 0)


def _check_finite(params: list[Tensor], rule: WeightRule) -> None:
    # A rule that screens drops such rows, and writing them is how a user simulates a forger.
    enough = torch.any if rule.screens else torch.all
    if not all(enough(param.isfinite()) for param in params):
        raise ValueError("Expected finite parameters (got NaN or infinity); reset them")
