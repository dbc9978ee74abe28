"""A cheap copy of a module, to run once with other parameters and buffers.

`torch.func.functional_call` swaps tensors in and out of one module. That shares whatever else
`forward` stores among the agents, and is over when activation checkpointing runs a part again.
"""

import copy
import functools
import operator
import random
import types
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .values import PLAIN, Each

_PLAIN = frozenset(PLAIN)
_REGISTRIES = ("_parameters", "_buffers", "_modules")
_HOOKS = [name for name in vars(nn.Module()) if "hooks" in name and "state_dict" not in name]
# Torch's own attributes, and PyG's large and constant table of signatures.
_STANDARD = frozenset((*vars(nn.Module()), "inspector"))
_MISSING = object()


class Replica:
    """A copy of a module and of the state in its plain attributes, which tells what has changed.

    Args:
        tensors: What stands in for each parameter and buffer, by the original's `id`.
        agent: Whose value to take of an attribute that differs between agents. None stands for
            all agents at once; plain tensors are then not copied, and must not be written to.
    """

    def __init__(self, module: nn.Module, tensors: dict[int, Tensor], agent: int | None) -> None:
        self._agent = agent
        #: Whether one call can stand for a call of each agent, as far as the attributes tell.
        self.uniform = True
        #: Each submodule's copy.
        self.parts = {part: object.__new__(type(part)) for part in module.modules()}
        self.module = self.parts[module]
        self._known = {**tensors, **{id(part): twin for part, twin in self.parts.items()}}
        #: For each mutable object that was copied: the copy, and tests of whether it changed.
        self._copies: dict[int, tuple[Any, list[Callable[[], bool]]]] = {}
        self._tests: dict[tuple[nn.Module, str], list[Callable[[], bool]]] = {}
        self._cells: list[types.CellType] = []
        self._before = {part: self._attributes(part) for part in self.parts}
        for part, twin in self.parts.items():
            vars(twin).update(self._before[part])

    def changes(self) -> Iterator[tuple[nn.Module, str]]:
        """The original submodule and the name of each attribute that was set or edited since."""
        for part, twin in self.parts.items():
            before, now = self._before[part], vars(twin)
            if len(now) != len(before) or not all(map(operator.is_, now.values(), before.values())):
                for name in {**before, **now}:
                    if now.get(name, _MISSING) is not before.get(name, _MISSING):
                        yield part, name
        for place, tests in self._tests.items():
            if any(changed() for changed in tests):
                yield place

    def registered(self, *kinds: str) -> Iterator[tuple[nn.Module, str]]:
        """Likewise for the entries of "_parameters", "_buffers" or "_modules"."""
        for part, twin in self.parts.items():
            for kind in kinds:
                before, now = part.__dict__[kind], twin.__dict__[kind]
                for name in {**before, **now} if before or now else ():
                    if now.get(name) is not self._known.get(id(before.get(name))):
                        yield part, name

    def detached(self) -> nn.Module:
        """A copy that shares nothing with the original, and holds no autograd graph."""
        memo = {id(value): value for value in self._known.values() if isinstance(value, Tensor)}
        with _Detaching():
            result = copy.deepcopy(self.module, memo)
        for cell in self._cells:  # deepcopy leaves functions as they are.
            cell.cell_contents = copy.deepcopy(cell.cell_contents, memo)
        return result

    def _attributes(self, part: nn.Module) -> dict[str, Any]:
        state, known = dict(vars(part)), self._known
        state.pop("_compiled_call_impl", None)  # It is bound to the original.
        state["_non_persistent_buffers_set"] = set(part._non_persistent_buffers_set)
        for name in _REGISTRIES:
            entries = state[name]
            state[name] = {k: known.get(id(v)) for k, v in entries.items()} if entries else {}
        hooks = _HOOKS if any(map(state.get, _HOOKS)) else ()
        for name in (*hooks, *(state.keys() - _STANDARD)):
            value = state.get(name)
            if type(value) in _PLAIN:
                continue
            if isinstance(value, dict) and "_hooks" in name:
                if value:  # Whoever registered a hook holds its object, so that is not copied.
                    self.uniform = False
                    state[name] = type(value)({k: self._bound(hook) for k, hook in value.items()})
            elif isinstance(value, Each):
                self.uniform = False
                state[name] = value[self._agent or 0]
            else:
                tests: list[Callable[[], bool]] = []
                state[name] = self._copied(value, tests)
                if tests:
                    self._tests[part, name] = tests
        if "_orig_mod" in state["_modules"]:  # torch.compile's wrapper is bound to the original.
            state["forward"] = state["_modules"]["_orig_mod"]
        return state

    def _copied(self, value: Any, tests: list[Callable[[], bool]]) -> Any:
        if type(value) in _PLAIN:
            return value
        if id(value) in self._known:
            return self._known[id(value)]
        if isinstance(value, tuple):
            entries = [self._copied(entry, tests) for entry in value]
            same = all(map(operator.is_, entries, value))
            return value if same else getattr(value, "_make", type(value))(entries)
        if isinstance(value, types.MethodType):
            return types.MethodType(value.__func__, self._copied(value.__self__, tests))
        if isinstance(value, types.FunctionType | functools.partial | weakref.ref):
            return self._bound(value)
        if id(value) not in self._copies:
            self._copy_mutable(value)
        twin, own = self._copies[id(value)]
        tests += own
        return twin

    def _copy_mutable(self, value: Any) -> None:
        tests: list[Callable[[], bool]] = []
        twin = value
        if isinstance(value, Tensor):
            if self._agent is not None and value.layout == torch.strided:
                twin = value.clone()
                tests.append(lambda: not torch.equal(twin, value))
        elif isinstance(value, np.ndarray):
            twin = value.copy()
            tests.append(lambda: not np.array_equal(twin, value))
        elif isinstance(value, random.Random | np.random.Generator | np.random.RandomState):
            self.uniform = False
        elif isinstance(value, list | deque | dict | set) or _is_record(value):
            twin = copy.copy(value)
        self._copies[id(value)] = twin, tests
        if twin is value or tests:
            return
        content = twin if isinstance(twin, list | deque | dict | set) else vars(twin)
        if not isinstance(content, set):
            for key, entry in list(
                content.items() if isinstance(content, dict) else enumerate(content)
            ):
                content[key] = self._copied(entry, tests)
        before = _entries(content)
        tests.append(lambda: not _identical(_entries(content), before))

    def _bound(self, value: Any) -> Any:
        """A callable or reference that reaches this copy where it reached the original."""
        if isinstance(value, types.MethodType) and id(value.__self__) in self._known:
            return types.MethodType(value.__func__, self._known[id(value.__self__)])
        if isinstance(value, weakref.ref) and id(value()) in self._known:
            return weakref.ref(self._known[id(value())])
        if isinstance(value, functools.partial):
            named = {key: self._bound(entry) for key, entry in value.keywords.items()}
            function, *args = map(self._bound, (value.func, *value.args))
            return functools.partial(function, *args, **named)
        if isinstance(value, types.FunctionType):
            return self._closed_over(value)
        return self._known.get(id(value), value)

    def _closed_over(self, function: types.FunctionType) -> types.FunctionType:
        cells = list(function.__closure__ or ())
        for index, cell in enumerate(cells):
            if cell != types.CellType() and id(cell.cell_contents) in self._known:
                cells[index] = types.CellType(self._known[id(cell.cell_contents)])
                self._cells.append(cells[index])
        if _identical(cells, list(function.__closure__ or ())):
            return function
        twin = types.FunctionType(
            function.__code__, function.__globals__, None, function.__defaults__, tuple(cells)
        )
        twin.__kwdefaults__ = function.__kwdefaults__
        return twin


class _Detaching(torch.overrides.TorchFunctionMode):
    """Lets `deepcopy` pass the results of a forward pass, which torch refuses to copy."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **kwargs or {})


def _is_record(value: Any) -> bool:
    """Whether the object is nothing but its attributes, and asks for no special copying."""
    kind: Any = type(value)
    return kind is types.SimpleNamespace or (
        hasattr(value, "__dict__")
        and kind.__new__ is object.__new__
        and kind.__reduce__ is object.__reduce__
        and kind.__reduce_ex__ is object.__reduce_ex__
        and not any(hasattr(kind, name) for name in ("__deepcopy__", "__setstate__", "__slots__"))
    )


def _entries(content: Any) -> list[Any]:
    return [*content, *content.values()] if isinstance(content, dict) else list(content)


def _identical(these: list[Any], those: list[Any]) -> bool:
    return len(these) == len(those) and all(map(operator.is_, these, those))


def tensors_of(module: nn.Module) -> tuple[list[Tensor], list[Tensor]]:
    """The parameters and the buffers, each once. Faster than torch's, which builds their names."""
    parts = list(module.modules())
    parameters = {id(p): p for part in parts for p in part._parameters.values() if p is not None}
    buffers = {id(b): b for part in parts for b in part._buffers.values() if b is not None}
    return list(parameters.values()), list(buffers.values())


def converted(module: nn.Module, change: Callable[[Tensor], Tensor], agent: int = 0) -> nn.Module:
    """A copy of the module with a new tensor for each parameter and buffer. Ties stay tied."""
    tensors = {}
    for tensor in (*module.parameters(), *module.buffers()):
        with torch.no_grad():
            value = change(tensor)
        is_parameter = isinstance(tensor, nn.Parameter)
        tensors[id(tensor)] = nn.Parameter(value, tensor.requires_grad) if is_parameter else value
    return Replica(module, tensors, agent).detached()
