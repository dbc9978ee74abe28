"""The classes that released pickles of an `Estimator` name. `_moved.py` leads their paths here."""

from typing import Any

from .moving import constants as constants  # For `from ...sensors.field import constants`.

#: Lets this module stand for a package too.
__path__: list[str] = []


class Retired:
    """Holds what such a pickle had in it, until the estimator has migrated."""

    def __init__(self, *_: Any) -> None:
        pass


Context = Field = Habits = NativeRounds = Records = Reports = Symptoms = Verdicts = Retired
_Layout = Retired
