"""What an estimator reports of many rounds."""

from typing import NamedTuple

import torch
from torch import Tensor

#: What a sensor can be found to do. One that "differs" is steadily apart, and still trusted.
#: So is one whose field has "changed": most of its neighbourhood is accused at once.
KINDS = ("", "spike", "shift", "drift", "noise", "frozen", "differs", "changed")
SOUND, SPIKED, SHIFTED, DRIFTING, NOISY, FROZEN, DIFFERS, CHANGED = range(len(KINDS))
#: The grades of a reading, as QARTOD numbers them.
PASS, SUSPECT, FAIL = 1, 3, 4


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

    @property
    def grade(self) -> Tensor:
        """[rows, n], as int8."""
        return grade(self.trust, self.kind)


def grade(trust: Tensor, kind: Tensor) -> Tensor:
    """`FAIL` for a distrusted sensor, `SUSPECT` for a trusted one with a symptom, else `PASS`."""
    symptom = (kind != SOUND) & (kind != DIFFERS)
    return torch.where(trust < 0.5, FAIL, torch.where(symptom, SUSPECT, PASS)).to(torch.int8)
