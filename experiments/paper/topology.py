"""Regret and gamma on the paper's four graphs, with its sensors and with sensors that differ."""

from bisect import bisect_left
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from dwda_torch import DOA, Metropolis, Uniform, graphs
from dwda_torch.analysis import ergodic_coefficient, fixed_nu, measured_gamma, spectral_gap

from ..common.harness import Experiment, options
from .sensing import BETA, LARGE_K, Case, K, N, differing_sensors, paper_sensors, simulate

#: Each family, and the gamma that the paper states for it.
FAMILIES: dict[str, tuple[Callable[[int], Tensor], str]] = {
    "path": (lambda seed: graphs.path(N), "0.8999"),
    "random tree": (lambda seed: graphs.random_tree(N, seed=seed), "0.8998"),
    "4-regular": (lambda seed: graphs.random_regular(N, 4, seed=seed), "0.7939"),
    "random, p = 0.08": (lambda seed: graphs.erdos_renyi(N, 0.08, seed=seed), "0.4110"),
}


def main(argv: Sequence[str] | None = None) -> Experiment:
    args = options(__doc__, rounds=10_000).parse_args(argv)
    with Experiment("topology", args, columns=2) as experiment:
        seeds = experiment.seeds
        networks = {name: [make(seed) for seed in seeds] for name, (make, _) in FAMILIES.items()}
        settings = {
            "paper's data, DOA": (paper_sensors(seeds), DOA(BETA), K),
            "paper's data, fixed weights": (paper_sensors(seeds), Uniform(), K),
            "differing data, k = 1/4": (differing_sensors(seeds), Metropolis(), K),
            "differing data, k = 4": (differing_sensors(seeds), Metropolis(), LARGE_K),
        }
        traces = {}
        for setting, (model, rule, k) in settings.items():
            cases = {name: Case(networks[name], model) for name in FAMILIES}
            traces[setting] = simulate(experiment, cases, rule, k=k)
            panel = experiment.panel(setting, y="mean regret")
            # Seeds differ far more than graphs do, so compare the graphs within each seed.
            extra = experiment.panel(f"{setting}: the difference", y="less the random graph's")
            *_, reference = traces[setting].values()
            for name, trace in traces[setting].items():
                panel.curve(name, trace.rounds, trace.regret.mean(1))
                extra.curve(name, trace.rounds, (trace.regret - reference.regret).mean(1))
        for name in FAMILIES:
            finals = {setting: traces[setting][name].regret[..., -1].mean(1) for setting in traces}
            experiment.row({"graph": name, **finals})

        for name, (_, paper_gamma) in FAMILIES.items():
            trace = traces["paper's data, fixed weights"][name]
            fixed = [trace.matrix(network) for network in range(len(seeds))]
            nus = [fixed_nu(network) for network in networks[name]]
            margins = [
                measured_gamma([P] * nu, nu, complement=True)
                for P, nu in zip(fixed, nus, strict=True)
            ]
            powers, taus = zip(*(first_below(P, 0.9) for P in fixed), strict=True)
            experiment.row(
                {
                    "graph": name,
                    "gap": [spectral_gap(P) for P in fixed],
                    "nu": nus,
                    "log10(1 - gamma)": np.log10(margins),
                    "first power with tau < 0.9": powers,
                    "its tau": taus,
                    "paper's gamma": paper_gamma,
                }
            )
    return experiment


def first_below(P: csr_array, level: float) -> tuple[int, float]:
    """The first power of P whose tau is below `level`, and that tau."""

    def tau(power: int) -> float:
        return ergodic_coefficient(np.linalg.matrix_power(P.toarray(), power))

    power = bisect_left(range(N**2), True, lo=1, key=lambda power: tau(power) < level)
    return power, tau(power)


if __name__ == "__main__":
    main()
