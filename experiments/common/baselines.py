"""What a user might pick instead of DWDA. Each reads `x.grad` and writes x in `step()`."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from dwda_torch import DWDA, DualMixing, Metropolis
from dwda_torch.constraints import Constraint


def metropolis_matrices(graph: Any, n: int) -> Iterator[Tensor]:
    """The Metropolis weights of each round of an undirected graph or a schedule, in float64."""
    x = torch.zeros(n, 1, dtype=torch.float64)
    x.grad = torch.zeros_like(x)
    optimizer, P = DWDA([x], graph, weights=Metropolis()), None
    while True:
        if P is None or callable(graph):
            optimizer.step()
            P = optimizer.mixing_matrix().to_sparse_csr()
        yield P


def metropolis_matrix(graph: Any, n: int) -> Tensor:
    """Those of the first round, as a sparse COO matrix."""
    return next(metropolis_matrices(graph, n)).to_sparse_coo()


class GradientDescent:
    """Decentralized gradient descent: x = the projection of P x - alpha g. x is [n, d].

    Args:
        schedule: alpha is lr / sqrt(t) under "sqrt", and lr under "constant".
    """

    def __init__(
        self,
        x: Tensor,
        graph: Any,
        *,
        lr: float,
        schedule: str = "constant",
        constraint: Constraint | None = None,
    ) -> None:
        self.x, self.lr, self.constraint, self.t = x, lr, constraint, 0
        self.power = {"sqrt": 0.5, "constant": 0.0}[schedule]
        self.matrices, self.mix = metropolis_matrices(graph, len(x)), DualMixing()

    def direction(self, gradient: Tensor) -> Tensor:
        return gradient

    def proximal(self, v: Tensor, alpha: float) -> Tensor:
        if self.constraint is not None:
            self.constraint.project([v], 1.0, [v])
        return v

    @torch.no_grad()
    def step(self) -> None:
        assert self.x.grad is not None
        self.t += 1
        self.P, alpha = next(self.matrices), self.lr / self.t**self.power
        v = self.mix(self.x, self.P) - alpha * self.direction(self.x.grad)
        self.x.copy_(self.proximal(v, alpha))


class ProximalGradient(GradientDescent):
    """The same for a loss with an l1 term: each step ends by shrinking x by alpha * l1."""

    def __init__(self, x: Tensor, graph: Any, *, l1: float, **options: Any) -> None:
        super().__init__(x, graph, **options)
        self.l1 = l1

    def proximal(self, v: Tensor, alpha: float) -> Tensor:
        return super().proximal(softshrink(v, alpha * self.l1), alpha)


class GradientTracking(GradientDescent):
    """Descent along s = P s + g - (the last g), which tracks the mean gradient.

    It sends two vectors a round where the others send one.
    """

    _tracked: tuple[Tensor, Tensor] | None = None

    def direction(self, gradient: Tensor) -> Tensor:
        s = gradient.clone()
        if self._tracked is not None:
            s += self.mix(self._tracked[0], self.P) - self._tracked[1]
        self._tracked = s, gradient.clone()
        return s


class CentralDualAveraging:
    """A server for each `n` agents steps along their mean gradient: DWDA with one agent."""

    def __init__(
        self, x: Tensor, n: int, *, lr: float, schedule: str, constraint: Constraint
    ) -> None:
        self.x, self.n, self.servers = x, n, x.detach()[::n].clone()
        self.optimizer = DWDA(
            [self.servers],
            torch.empty(2, 0),
            lr=lr,
            schedule=schedule,
            weights=Metropolis(),
            constraint=constraint,
            average=False,
        )

    @torch.no_grad()
    def step(self) -> None:
        assert self.x.grad is not None
        self.servers.grad = self.x.grad.view(len(self.servers), self.n, -1).mean(1)
        self.optimizer.step()
        self.x.copy_(self.servers.repeat_interleave(self.n, dim=0))
