"""Graphs, positions and observation matrices."""

from .named import GraphFile, read_graph

__all__ = ["GraphFile", "read_graph"]
