"""Runs under `Trust` whose results, checkpoints and pickles in release b7a534d are in a fixture.

The fixture stands for the files that users hold: never write it again. It was made by running this
file with that release on the path.
"""

import lzma
import pickle
import sys

import numpy as np
import torch

from dwda_torch import Ball, Box, Estimator, graphs

N, SAVED_AT, ROUNDS, EVERY = 10, 130, 200, 11
MODES = {"constant": {}, "memory": {"memory": 5}, "follow": {"memory": 10, "follow_changes": True}}
#: The readings of a sensor, the entries of x, and what else is special.
SHAPES = {
    "scalar": (1, 1, ""),
    "bounded": (1, 1, "variances box lossy"),
    "two readings": (2, 1, "correlated growing"),
    "vector": (1, 3, "lossy"),
    "tall": (3, 2, "correlated ball"),
    "wide": (2, 3, "variances growing"),
}
CASES = [(mode, shape) for mode in MODES for shape in SHAPES]
STORED = [case for case in CASES if case[0] != "memory" and case[1] in ("scalar", "wide")]


def problem(mode, shape, seed=0):
    """An estimator, its readings and its links. Three sensors fail, and the last only relays."""
    (p, d, special), rng = SHAPES[shape], np.random.default_rng(seed)
    H = rng.uniform(0.5, 1.5, (N, p, 1)) if d == 1 else rng.normal(size=(N, p, d))
    H[-1] = H[-2, 1:] = 0
    x = 20 + (mode != "constant") * rng.normal(0, 0.1, (ROUNDS, d)).cumsum(0)
    z = np.einsum("npd,td->tnp", H, x) + rng.normal(0, 0.1, (ROUNDS, N, p))
    z[100:170, 0, 0] += 5
    z[75::17, 1, -1] -= 30
    z[110:, 2] = z[110, 2]
    z[rng.random(z.shape) < 0.1] = np.nan

    options = dict(MODES[mode])
    if "variances" in special:
        options["covariance"] = rng.uniform(0.5, 2, (N, p))
    if "correlated" in special:
        options["covariance"] = np.eye(p) * rng.uniform(0.5, 2, (N, p, 1)) + 0.3
    if "box" in special:
        options["constraint"] = Box(0, 20)
    if "ball" in special:
        options["constraint"] = Ball(20 * d**0.5)
    graph = graphs.random_regular(N, 6, seed=seed)
    lossy = graphs.LinkLoss(graph, 0.2, symmetric=False)

    def links(t):
        if "growing" in special and t % 40 == 39:
            return graphs.erdos_renyi(N, 0.7, seed=t)
        return lossy(t) if "lossy" in special else None

    return Estimator(graph, H, **options), z, links


def run(estimator, z, links, start, stop):
    return estimator.replay(z[start:stop], lambda t: links(start + t))


if __name__ == "__main__":
    pinned, stored = {}, {}
    for case in CASES:
        trace = run(*problem(*case), 0, ROUNDS)
        pinned[case] = {
            "estimates": trace.estimates[::EVERY].clone(),
            "expected": trace.expected[::EVERY].clone(),
            "trust": trace.trust[::EVERY].clone(),
            "kind": trace.kind,
        }
    for case in STORED:
        parts = problem(*case)
        trace = run(*parts, 0, SAVED_AT)
        packed = lzma.compress(pickle.dumps(parts[0]))
        stored[case] = {
            "shown": {name: part[-1].clone() for name, part in trace._asdict().items()},
            "state": parts[0].state_dict(),
            "pickle": torch.tensor(list(packed), dtype=torch.uint8),
        }
    with open(sys.argv[1], "xb") as file:
        torch.save({"pinned": pinned, "stored": stored}, file)
