"""What an estimator reports of many rounds."""

from typing import NamedTuple

from torch import Tensor

#: What a sensor can be found to do. One that "differs" is steadily apart, and still trusted.
KINDS = ("", "spike", "shift", "drift", "noise", "frozen", "differs")


class Trace(NamedTuple):
    """The `Estimator`'s properties of these names, after each row of a replay."""

    #: [rows, n, d]
    estimates: Tensor
    #: [rows, n, d]
    informed: Tensor
    #: [rows, n]
    trust: Tensor
    #: [rows, n, p]
    expected: Tensor
    #: [rows, n], indices into `KINDS`, as int8.
    kind: Tensor
