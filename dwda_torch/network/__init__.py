"""The round of communication. `DualMixing` is in `mixing`, so that only its users load PyG."""

from .local import Elsewhere, Network, check_directions, check_graph, connect

__all__ = ["Elsewhere", "Network", "check_directions", "check_graph", "connect"]
