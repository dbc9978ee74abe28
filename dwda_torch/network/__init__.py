"""The round of communication. `DualMixing` is in `mixing`, so that only its users load PyG."""

from .checks import check_directions, check_graph
from .graph import Elsewhere, connect
from .local import Network

__all__ = ["Elsewhere", "Network", "check_directions", "check_graph", "connect"]
