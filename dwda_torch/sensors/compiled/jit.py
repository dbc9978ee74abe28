"""Numba's settings, and its cache."""

import logging
import sys
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pickle import UnpicklingError
from types import FunctionType
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
log = logging.getLogger("dwda_torch.sensors")

# Division by zero gives infinity or NaN. Nothing is allocated, so no reference needs counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def compiled(function: Function) -> Function:
    """Let compiled code call this function. For Python it stays as it is."""
    # Inlined, it learns the shapes that its caller has checked.
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def entry(function: FunctionType, arguments: tuple[Any, ...]) -> Callable[..., None]:
    """`function` in machine code for arguments of these types, from the cache if it is there.

    Calls must keep to those types, with contiguous arrays. NUMBA_BOUNDSCHECK=1 checks that too.
    """
    if vars(numba.config)["DISABLE_JIT"]:
        return function
    types = tuple(map(numba.typeof, arguments))
    dispatcher = _dispatcher(function, types)
    # Numba's look at the arguments' types takes as long as a round of twenty sensors.
    return dispatcher if vars(numba.config)["BOUNDSCHECK"] else dispatcher.get_overload(types)


@cache
def _dispatcher(function: FunctionType, types: tuple[Any, ...]) -> Any:
    # The cache's files take the function's name. Numba itself would miss an edit to a callee, and
    # two processes that compile for different types could write to one file.
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}_{_fingerprint(function, types)}"
    try:
        dispatcher = numba.njit(named, cache=True, nogil=True, **_OPTIONS)
        notice = "Compiling the estimator. This takes some seconds, once"
    except RuntimeError:
        dispatcher = numba.njit(named, nogil=True, **_OPTIONS)
        notice = "Compiling the estimator. To do so only once, set NUMBA_CACHE_DIR to a folder"
    with event.install_listener("numba:compile", _Notice(notice)):
        try:
            dispatcher.compile(types)
        except (EOFError, UnpicklingError):  # A power cut has torn the cache. This empties it.
            dispatcher.recompile()
            dispatcher.compile(types)
        except OSError as error:
            if not dispatcher.signatures:
                raise
            log.warning("The compiled estimator could not be saved for the next run: %s", error)
    dispatcher.disable_compile()
    return dispatcher


def _fingerprint(function: FunctionType, types: tuple[Any, ...]) -> str:
    """A digest of the types, and of the sources and constants of this package and the judge's."""
    digest = sha256(repr((types, vars(numba.config)["BOUNDSCHECK"])).encode())
    packages = (f"{__package__}.", f"{function.__globals__['__package__']}.")
    for name in sorted(name for name in list(sys.modules) if name.startswith(packages)):
        module = vars(sys.modules[name])
        constants = {k: v for k, v in module.items() if k.isupper() and isinstance(v, int | float)}
        digest.update(module["__loader__"].get_data(module["__file__"]) + str(constants).encode())
    return digest.hexdigest()[:16]


class _Notice(event.Listener):
    """Says a line when compiling starts, which it does not if the cache has the code."""

    def __init__(self, line: str) -> None:
        self._line = line

    def on_start(self, _: event.Event) -> None:
        if self._line:
            log.warning(self._line)
            self._line = ""

    def on_end(self, _: event.Event) -> None:
        pass
