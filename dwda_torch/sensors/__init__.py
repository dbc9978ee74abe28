"""Least-squares sensors: a simulator, and an estimator for simulated or real readings."""

from .estimator import Estimator
from .model import FAULTS, NOISES, SensorModel
from .trace import KINDS, Trace

__all__ = ["FAULTS", "KINDS", "NOISES", "Estimator", "SensorModel", "Trace"]
