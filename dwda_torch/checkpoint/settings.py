"""Rules and constraints as plain data, for checkpoints and messages."""

from typing import Any

from torch import Tensor


class Described:
    """An object whose public attributes are its settings."""

    def describe(self) -> dict[str, Any]:
        """The class name and the settings, in types that a weights-only load accepts."""
        plain: dict[str, Any] = {"type": type(self).__name__}
        for name, value in vars(self).items():
            value = value.tolist() if isinstance(value, Tensor) else value
            if not name.startswith("_") and type(value) in (bool, int, float, str, list):
                plain[name] = value
        return plain

    def __repr__(self) -> str:
        return spelled(self.describe())


def spelled(description: dict[str, Any] | None) -> str:
    """A description as the call that builds it."""
    if description is None:
        return "None"
    arguments = (f"{name}={value!r}" for name, value in description.items() if name != "type")
    return f"{description['type']}({', '.join(arguments)})"
