"""Readings and graph files in, tables out."""

from .graphs import GraphFile, read_graph
from .graphs.nodes import Observation, graph_from_positions, read_observation, read_positions
from .output import atomic_write, check_outputs, check_table, write_table
from .readings import Readings, read_readings

__all__ = [
    "GraphFile",
    "Observation",
    "Readings",
    "atomic_write",
    "check_outputs",
    "check_table",
    "graph_from_positions",
    "read_graph",
    "read_observation",
    "read_positions",
    "read_readings",
    "write_table",
]
