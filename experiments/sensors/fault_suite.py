"""Networks of 100 sensors with faults, many at once, and the methods that face them."""

from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

from dwda_torch import DWDA, Ball, Estimator, graphs
from dwda_torch.constraints import least_squares
from dwda_torch.sensors import SensorModel
from dwda_torch.weights import WeightRule

N, THETAS, BALL = 100, (-0.3, 0.1, 0.4), Ball(0.5)
FAMILIES: dict[str, Callable[[int], Tensor]] = {
    "regular": cache(lambda seed: graphs.random_regular(N, 4, seed=seed)),
    "grid": lambda seed: graphs.grid(N),
    "directed": cache(lambda seed: graphs.erdos_renyi(N, 0.08, directed=True, seed=seed)),
}
#: Faults beyond those of `SensorModel`: what is read, from the sound reading, H and the round.
MORE_FAULTS: dict[str, Callable[[Tensor, Tensor, int], Tensor]] = {
    "drift": lambda z, h, t: z + (t + 1) / 8000,
    "huge": lambda z, h, t: z + 1e6,
    "collude": lambda z, h, t: z + 0.8 * h,
    "small": lambda z, h, t: z + 0.03,
    "flipped": lambda z, h, t: -z - 0.1,
    "gain": lambda z, h, t: 1.5 * z,
}
#: Takes a round's readings and links, and returns every agent's estimate.
Method = Callable[[Tensor, Tensor | None], Tensor]


class Suite:
    """One network for each share of faulty sensors, seed and theta, side by side.

    With `thetas=None`, each seed draws one theta from U(-0.4, 0.4).
    """

    def __init__(
        self,
        fault: str,
        seeds: Sequence[int],
        rounds: int,
        *,
        shares: Sequence[float] = (0.25,),
        thetas: Sequence[float] | None = THETAS,
        family: str = "regular",
        loss: float = 0.0,
        d: int = 1,
    ) -> None:
        random = torch.Generator().manual_seed(seeds[0])
        each = 1 if thetas is None else len(thetas)
        self.rounds, self._shape = rounds, (len(shares), len(seeds), each, N)
        networks = [FAMILIES[family](seed) for _ in shares for seed in seeds for _ in range(each)]
        self.edges = graphs.disjoint_union(networks, N)
        self._links = graphs.LinkLoss(self.edges, loss, symmetric=False) if loss else None
        order = torch.rand(self._shape[1:], generator=random)
        faulty = order.argsort(-1) < (N * torch.tensor(shares)).round().view(-1, 1, 1, 1)
        self.faulty, self._fault = faulty.flatten() & (fault != "none"), MORE_FAULTS.get(fault)
        if thetas is None:
            theta = torch.rand(len(seeds), 1, 1, generator=random, dtype=torch.float64) * 0.8 - 0.4
        else:
            theta = torch.tensor(thetas, dtype=torch.float64).unsqueeze(1)
        self.model = SensorModel(
            len(networks) * N,
            theta.expand(self._shape).reshape(-1, 1).expand(-1, d) / d**0.5,
            fault="none" if self._fault else fault,
            faulty=self.faulty,
            onset=rounds // 2,
            seed=seeds[0],
        )

    def read(self, t: int) -> Tensor:
        z = self.model.read(t)
        if self._fault is None:
            return z
        return self._fault(z, self.model.H.sum(2), t).where(self.faulty.unsqueeze(1), z)

    def run(self, **methods: Method) -> dict[str, Tensor]:
        """Each method's final mean square error over the healthy agents, [shares, seeds]."""
        for t in range(self.rounds):
            z, up = self.read(t), self._links(t) if self._links else None
            estimates = {name: method(z, up) for name, method in methods.items()}
        return {name: self.error(x) for name, x in estimates.items()}

    def ratios(self) -> Tensor:
        """The default `Estimator`'s RMSE over the oracle's, for each share."""
        errors = self.run(ours=self.estimator(), oracle=self.oracle())
        return (errors["ours"].mean(1) / errors["oracle"].mean(1)).sqrt()

    def error(self, x: Tensor) -> Tensor:
        healthy = ~self.faulty.view(self._shape)
        squares = (x.detach() - self.model.theta).square().sum(1).view(self._shape)
        return ((squares * healthy).sum(3) / healthy.sum(3)).mean(2)

    def estimator(self, rule: WeightRule | None = None) -> Method:
        return Estimator(self.edges, self.model.H, constraint=BALL, weights=rule).update

    def optimizer(self) -> tuple[Method, DWDA]:
        """DWDA with its defaults, from autograd's gradients alone."""
        x = torch.zeros_like(self.model.H[:, 0], requires_grad=True)
        optimizer = DWDA([x], self.edges, schedule="adagrad", constraint=BALL)

        def step(z: Tensor, up: Tensor | None) -> Tensor:
            optimizer.zero_grad()
            self.model.losses(x, z).sum().backward()
            optimizer.step(edge_index=up)
            return x

        return step, optimizer

    def oracle(self) -> Method:
        """Pooled least squares on the healthy sensors alone."""

        def solve(mean: Tensor) -> Tensor:
            H = (self.model.H[:, 0] * ~self.faulty.unsqueeze(1)).unflatten(0, (-1, N))
            return least_squares(H.mT @ H, (H * mean.view(-1, N, 1)).sum(1), BALL)

        return self._central(solve)

    def central_median(self) -> Method:
        """The median of all sensors' own least-squares estimates, for d = 1."""
        H = self.model.H[:, 0]
        return self._central(
            lambda mean: (mean / H).view(-1, N).quantile(0.5, 1, keepdim=True).clamp(-0.5, 0.5)
        )

    def trimmed_mean(self) -> Method:
        """Average each neighbourhood without its extremes, and take a gradient step.

        For d = 1 on the 4-regular graph. The step 1 / (curvature t) is told the true curvature.
        """
        H = self.model.H[:, 0]
        near = torch.cat([self.edges[1].view(-1, 4), torch.arange(len(H)).unsqueeze(1)], dim=1)
        x, steps = (
            torch.zeros_like(H),
            iter(1 / (H.square().mean() * torch.arange(1, self.rounds + 1))),
        )

        def step(z: Tensor, up: Tensor | None) -> Tensor:
            heard = x[:, 0][near]
            kept = (heard.sum(1) - heard.amax(1) - heard.amin(1)).unsqueeze(1) / 3
            return x.copy_(kept - next(steps) * H * (H * x - z)).clamp_(-0.5, 0.5)

        return step

    def _central(self, solve: Callable[[Tensor], Tensor]) -> Method:
        total, left = torch.zeros_like(self.model.H[:, :, 0]), iter(range(self.rounds - 1, -1, -1))

        def step(z: Tensor, up: Tensor | None) -> Tensor:
            total.add_(z)
            return total if next(left) else solve(total / self.rounds).repeat_interleave(N, 0)

        return step
