"""How the time and the state of `Estimator(memory=10, follow_changes=True)` grow with links."""

import argparse
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dwda_torch import Estimator, graphs
from experiments.benchmarks.timing import Work, race, report


def star(n: int) -> Tensor:
    spokes = torch.stack([torch.zeros(n - 1, dtype=torch.long), torch.arange(1, n)])
    return torch.cat([spokes, spokes.flip(0)], dim=1)


def size(state: Any) -> int:
    """The bytes in the tensors of a snapshot."""
    if isinstance(state, dict):
        return sum(map(size, state.values()))
    return state.numel() * state.element_size() if isinstance(state, Tensor) else 0


def build(graph: Tensor, n: int, rows: int) -> tuple[Estimator, Work]:
    estimator = Estimator(graph, torch.ones(n, 1, 1), memory=10, follow_changes=True)
    z = torch.randn(rows, n, 1, generator=torch.Generator().manual_seed(0))
    return estimator, lambda: estimator.replay(z)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sensors", type=int, default=2000, help="in the smaller network")
    parser.add_argument("--seconds", type=float, default=2.0, help="for each comparison")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    n, regular = args.sensors, graphs.random_regular
    for what, small, large in (
        (
            "10 times the links, 4-regular",
            build(regular(n), n, 2),
            build(regular(10 * n), 10 * n, 2),
        ),
        ("10 times the links, star", build(star(n), n, 2), build(star(10 * n), 10 * n, 2)),
        ("10 times the rows", build(regular(n), n, 2), build(regular(n), n, 20)),
    ):
        times = race(args.seconds, small=small[1], large=large[1])
        report(f"{what}: time", times["large"] / times["small"])
        report(f"{what}: state", size(large[0].state_dict()) / size(small[0].state_dict()))


if __name__ == "__main__":
    main()
