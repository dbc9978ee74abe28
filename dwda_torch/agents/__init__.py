"""Any module as n agents in one process."""

from .module import Agents

__all__ = ["Agents"]
