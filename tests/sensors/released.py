"""Runs whose results, checkpoints and pickles in release 83f4fcf are stored in a fixture.

The fixture stands for the files that users hold: never write it again. It was made by running this
file with that release on the path.
"""

import pickle
import sys

import torch

from dwda_torch import DOA, Ball, Estimator, Metropolis, PushSum, Trust, Uniform, graphs
from dwda_torch.weights import WeightRule

N, SAVED_AT, ROUNDS = 8, 120, 160


class Damped(WeightRule):
    """A user's rule, whose gain depends on the residual and rises once it has heard the others."""

    def announce(self, round):
        round.agent_state("gain").copy_(1 / (2 + round.gradients["residual"].square().sum(1)))
        return round.losses

    def weigh(self, round, heard):
        round.agent_state("gain").mul_(1.5)
        return round.normalise(1 / (1 + round.incoming(heard)))

    def gain(self, round):
        return round.agent_state("gain").clone()


RULES = {
    "metropolis": Metropolis(),
    "uniform": Uniform(),
    "doa": DOA(0.9),
    "push sum": PushSum(),
    "silent": PushSum(silent_loss=True),
}
MODES = {"constant": {}, "memory": {"memory": 5}, "follow": {"memory": 5, "follow_changes": True}}
PINNED = [(rule, mode, d) for rule in RULES for mode in MODES for d in (1, 3)]
PINNED += [("own", mode, 1) for mode in MODES]
STORED = [("trust", mode, d) for mode in MODES for d in (1, 3)]
STORED += [("silent", "follow", 3), ("doa", "constant", 1)]


def problem(rule, mode, d):
    """An estimator, its readings and its links. Sensor 0 is offset, and sensor 7 only relays."""
    seeded = {"generator": torch.Generator().manual_seed(d), "dtype": torch.float64}
    H = 1 + 0.2 * torch.rand(N, 1, 1, **seeded) if d == 1 else torch.randn(N, 2, d, **seeded)
    H[7] = 0
    z = 20 * H.sum(2) + 0.1 * torch.randn(ROUNDS, *H.shape[:2], **seeded)
    z[:, 0] += 3
    z[1:][torch.rand(z[1:].shape, **seeded) < 0.1] = torch.nan
    options = {"weights": {**RULES, "own": Damped(), "trust": Trust()}[rule], **MODES[mode]}
    if d > 1:
        options["covariance"] = torch.tensor([[1.0, 0.3], [0.3, 2.0]]).expand(N, 2, 2)
        options["constraint"] = Ball(50 if rule == "trust" else 34)
    graph = graphs.random_regular(N)
    return Estimator(graph, H, **options), z, graphs.LinkLoss(graph, 0.2)


def run(estimator, z, links, rounds):
    """The estimates [rounds, n, d] and the trust [rounds, n]."""
    rows = [(estimator.update(z[t], links(t)), estimator.trust) for t in rounds]
    return [torch.stack(part) for part in zip(*rows, strict=True)]


if __name__ == "__main__":
    pinned = {case: run(*problem(*case), range(20))[0][[0, 3, 19]] for case in PINNED}
    stored = {}
    for case in STORED:
        parts = problem(*case)
        estimates, trust = run(*parts, range(SAVED_AT))
        stored[case] = {
            "estimates": estimates[-1].clone(),
            "trust": trust[-1].clone(),
            "state": parts[0].state_dict(),
            "pickle": torch.tensor(list(pickle.dumps(parts[0])), dtype=torch.uint8),
            "later": run(*parts, range(SAVED_AT, ROUNDS))[0][::13].clone(),
        }
    with open(sys.argv[1], "xb") as file:
        torch.save({"pinned": pinned, "stored": stored}, file)
