"""What the optimizer's and the estimator's saved states have in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .settings import spelled

#: Raise this when a layout changes, and migrate every older one where it is loaded.
FORMAT = 3


def checked_format(saved: Any, kind: str) -> int:
    """The format of `saved`. Raise unless it is the state of a `kind` that this release reads."""
    if not isinstance(saved, dict) or saved.get("kind") != kind:
        raise ValueError(f"This is not a checkpoint of {kind}; pass what its state_dict() returned")
    if saved["format"] not in range(1, FORMAT + 1):
        raise ValueError(
            f"The checkpoint has format version {saved['format']}, newer than the version "
            f"{FORMAT} that this release reads; upgrade dwda-torch"
        )
    return int(saved["format"])


def require_same(what: str, saved: Any, ours: Any) -> None:
    """Raise if a checkpoint differs from the object that is loading it."""
    if saved != ours:
        saved, ours = (spelled(x) if isinstance(x, dict) else x for x in (saved, ours))
        raise ValueError(
            f"The checkpoint has another {what}: {saved} there, {ours} here. "
            "Use the settings that it was saved with"
        )


@contextmanager
def reading() -> Iterator[None]:
    """Report a checkpoint with missing or mistyped entries as damaged."""
    try:
        yield
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"The checkpoint is damaged ({error!r}); use another copy") from error


def copied(value: Any, device: torch.device | None = None) -> Any:
    """A copy of nested plain data that shares no memory with it."""
    if isinstance(value, Tensor):
        return value.detach().to(device, copy=True)
    if isinstance(value, dict):
        return {key: copied(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(copied(item, device) for item in value)
    return value
