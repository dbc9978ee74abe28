"""`DWDA(bits=)`: rows travel as quantised differences from a reference that a link's ends share.

With a_i an agent's row plus its lead, and r the reference of its link to agent j,

    q_i = Q(a_i - r)
    y_i = y_i + sum_j P_ij (q_j - q_i)
    r   = r + (q_i + q_j) / 2        only if both ends have both messages

docs/methods/optimizer.md has the reasons.
"""

from .agents import Compression, Key
from .packets import Cargo, Packet

__all__ = ["Cargo", "Compression", "Key", "Packet"]
