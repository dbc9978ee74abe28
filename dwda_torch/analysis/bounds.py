"""The paper's bounds. docs/evidence/paper.md says when each of them holds."""

import math
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """The bounds on DWDA with `schedule="sqrt"`, `lr=k` and a zero start.

    They need doubly stochastic matrices. The printed ones also need 2 * delta * nu <= n, which
    the smallest nu meets whenever delta is 1.

    Args:
        n: The number of agents.
        R: psi(x*) <= R^2.
        L: No gradient is longer than this.
        gamma: No product of delta * nu consecutive matrices has a larger tau. At one, the bounds
            are infinite.
        corrected: Replace the paper's network error by 2 L delta nu / (1 - gamma), which holds
            for any delta and has no factor n.
    """

    n: int
    R: float
    L: float
    gamma: float
    nu: int
    delta: int = 1
    corrected: bool = False

    def __post_init__(self) -> None:
        _require_counts(n=self.n, nu=self.nu, delta=self.delta)
        _require_positive(R=self.R, L=self.L)
        if not 0 <= self.gamma <= 1:
            raise ValueError(f"Expected gamma in [0, 1] (got {self.gamma})")

    def regret(self, T: int, k: float) -> float:
        """Theorem 6: (R^2 / k + k L^2 (6 n / (1 - gamma) + 6 n delta nu + 1)) sqrt(T)."""
        _require_counts(T=T)
        _require_positive(k=k)
        return (self.R**2 / k + k * self.L**2 * self._network_factor) * math.sqrt(T)

    def convergence(self, T: int, k: float) -> float:
        """Theorem 4: the mean of f(x_i(t)) - f(x*) over T rounds, for losses that stay the same."""
        return self.regret(T, k) / T

    def average_regret(self, T: int, k: float) -> float:
        """Corollary 7: the regret of the running average. It fails for losses that change."""
        return 2 * self.regret(T, k)

    @property
    def network_error(self) -> float:
        """The bound on `dual_distances`: n L (1 / (1 - gamma) + delta nu - 1) + 2 L."""
        if self.corrected:
            return 2 * self.L * self.delta * self.nu * self._memory
        return self.n * self.L * (self._memory + self.delta * self.nu - 1) + 2 * self.L

    @property
    def best_k(self) -> float:
        """The k that makes these bounds smallest, at any T."""
        return self.R / (self.L * math.sqrt(self._network_factor))

    @property
    def _memory(self) -> float:
        return 1 / (1 - self.gamma) if self.gamma < 1 else math.inf

    @property
    def _network_factor(self) -> float:
        if self.corrected:
            return 6 * self.network_error / self.L + 1
        return 6 * self.n * (self._memory + self.delta * self.nu) + 1


def doa_regret_bound(T: int, neighbours: int, M: float = 1.0, beta: float | None = None) -> float:
    """The bound on `NeighbourRegret` for a fixed graph and losses in [0, M].

    Args:
        neighbours: How many others the agent hears.
        beta: DOA's beta; the bound is then ln N / eta + eta M^2 T / 8, with eta = -ln beta and
            N = neighbours + 1. By default it is the paper's M (sqrt(2 T ln N) + ln N), which
            needs beta = (1 + sqrt(2 ln N / T)) ** (-1 / M).
    """
    _require_counts(T=T, **{"neighbours + 1": neighbours + 1})
    _require_positive(M=M)
    choices = math.log(neighbours + 1)
    if beta is None:
        return M * (math.sqrt(2 * T * choices) + choices)
    if not 0 <= beta <= 1:
        raise ValueError(f"Expected beta in [0, 1] (got {beta})")
    if beta in (0, 1):
        return M * T
    return min(M * T, choices / -math.log(beta) - math.log(beta) * M**2 * T / 8)


def tau_bound(n: int, neighbours: int, rounds: int) -> float:
    """Theorem 5: 1 - n / (neighbours + 1) ** rounds, on tau of a product of `rounds` matrices.

    It holds for equal weights once every agent has heard from every other, and not for DOA.

    Args:
        neighbours: The most others that an agent hears.
    """
    _require_counts(n=n, rounds=rounds, **{"neighbours + 1": neighbours + 1})
    return 1 - n * (neighbours + 1.0) ** -rounds


def sensor_constants(
    *,
    theta_max: float = 0.5,
    h_max: float = 0.25,
    a_max: float = 1.0,
    b_max: float = 0.25,
    corrected: bool = False,
) -> tuple[float, float]:
    """R and L for sensors that read a theta + b. The defaults are the paper's.

    Args:
        corrected: Give the largest gradient, 14/64 at the defaults. The paper's 13/64 is smaller,
            and so is no Lipschitz constant.
    """
    _require_positive(theta_max=theta_max, h_max=h_max)
    if not (0 <= a_max < math.inf and 0 <= b_max < math.inf):
        raise ValueError(f"Expected a finite a_max and b_max >= 0 (got {a_max} and {b_max})")
    predicted = theta_max * h_max * (1 if corrected else 0.5)
    return theta_max / math.sqrt(2), (predicted + a_max * theta_max + b_max) * h_max


def _require_counts(**values: int) -> None:
    for name, value in values.items():
        if not value >= 1:
            raise ValueError(f"Expected {name} >= 1 (got {value})")


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise ValueError(f"Expected a positive, finite {name} (got {value})")
