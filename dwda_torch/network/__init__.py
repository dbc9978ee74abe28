"""The round of communication. `DualMixing` is in `mixing`, so that only its users load PyG."""

from ..weights.blocks import Block, Blocks
from .checks import check_graph
from .graph import NetworkFactory, connect
from .local import Network

__all__ = ["Block", "Blocks", "Network", "NetworkFactory", "check_graph", "connect"]
