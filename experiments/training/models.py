"""Small neural networks with their data, dealt out to agents."""

import sysconfig
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ..common import splits
from .data import digits

CONTEXT, HEADS, LAYERS = 32, 4, 2


class Task:
    """A model, batches for n agents, and a score on held-out data."""

    n: int

    def model(self) -> nn.Module:
        raise NotImplementedError

    def batch(self, size: int) -> tuple[Tensor, Tensor]:
        """Inputs and targets [n, size, ...], drawn with torch's global generator."""
        raise NotImplementedError

    def score(self, model: nn.Module) -> float:
        """Lower is better."""
        raise NotImplementedError


class Transformer(nn.Module):
    """Predicts each next byte. The output is [batch * positions, 256]."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.bytes, self.places = nn.Embedding(256, width), nn.Embedding(CONTEXT, width)
        blocks = (_Block(width) for _ in range(LAYERS))
        self.blocks = nn.Sequential(*blocks, nn.LayerNorm(width))
        self.head = nn.Linear(width, 256)

    def forward(self, text: Tensor) -> Tensor:
        return self.head(self.blocks(self.bytes(text) + self.places.weight)).flatten(0, 1)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.split = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.join = nn.Linear(width, width)
        wide = nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width)
        self.mlp = nn.Sequential(nn.LayerNorm(width), *wide)

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.split(x).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        future = torch.full((CONTEXT, CONTEXT), -torch.inf).triu(1)
        attention = (q @ k.mT / q.size(-1) ** 0.5 + future).softmax(-1)
        x = x + self.join((attention @ v).transpose(1, 2).flatten(2))
        return x + self.mlp(x)


class Text(Task):
    """The top-level modules of Python's standard library; every tenth is held out.

    Args:
        apart: Whether each agent has files of its own, rather than all drawing from all.
        width: The transformer's. 48 gives 64,000 parameters, and 96 gives 202,000.
    """

    def __init__(self, n: int, apart: bool, width: int = 48) -> None:
        self.n, self._width = n, width
        self._text, held = _library()
        last = len(self._text) - CONTEXT - 1
        self._span = last // n if apart else last
        self._starts = torch.arange(n).unsqueeze(1) * (self._span if apart else 0)
        self._held = _windows(held, torch.linspace(0, len(held) - CONTEXT - 1, 512).long())

    def model(self) -> nn.Module:
        return Transformer(self._width)

    def batch(self, size: int) -> tuple[Tensor, Tensor]:
        starts = self._starts + torch.randint(self._span, (len(self._starts), size))
        return _windows(self._text, starts)

    def score(self, model: nn.Module) -> float:
        """The validation loss, in nats a byte."""
        return float(cross_entropy(model(self._held[0]), self._held[1]))


class Digits(Task):
    """scikit-learn's digits, each class split among the agents by a Dirichlet draw."""

    def __init__(self, n: int, concentration: float, seed: int) -> None:
        self.n = n
        self._images, self._labels = digits()
        rng = np.random.default_rng(seed)
        shared, self._held = np.split(rng.permutation(len(self._labels)), [1400])
        parts = splits.dirichlet(self._labels[shared], n, concentration, rng, least=10)
        self._own = [torch.from_numpy(shared)[part] for part in parts]

    def model(self) -> nn.Module:
        layers = nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Conv2d(16, 16, 3), nn.ReLU(), nn.Flatten()
        return nn.Sequential(*layers, nn.Linear(256, 10))

    def batch(self, size: int) -> tuple[Tensor, Tensor]:
        picks = torch.stack([own[torch.randint(len(own), (size,))] for own in self._own])
        return self._images[picks], self._labels[picks]

    def score(self, model: nn.Module) -> float:
        """The test error, in percent."""
        wrong = model(self._images[self._held]).argmax(1) != self._labels[self._held]
        return 100 * float(wrong.float().mean())


@cache
def _library() -> tuple[Tensor, Tensor]:
    files = sorted(Path(sysconfig.get_paths()["stdlib"]).glob("[!_]*.py"))
    kept = [path for k, path in enumerate(files) if k % 10]
    texts = (bytearray(b"".join(map(Path.read_bytes, part))) for part in (kept, files[::10]))
    train, held = (torch.frombuffer(text, dtype=torch.uint8) for text in texts)
    return train, held


def _windows(text: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
    """Stretches of text, and all the bytes that follow one of theirs, in a row."""
    windows = text[starts.unsqueeze(-1) + torch.arange(CONTEXT + 1)].long()
    return windows[..., :-1], windows[..., 1:].flatten(-2)
