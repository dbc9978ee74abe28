"""Across processes too, the duals are what the layer's fused message passing returns."""

import itertools

import torch

from dwda_torch import DWDA, DualMixing, Metropolis, PushSum, graphs
from dwda_torch.distributed import Peers

# One agent a rank and three; rows that are joined, and rows that are mixed where they lie.
CASES = list(itertools.product([2, 6], [3, 2**15], [Metropolis(), PushSum(silent_loss=True)]))


def doubled_by_a_hook(board, rank):
    def hooked(layer):
        build(layer)
        layer.register_propagate_forward_pre_hook(lambda *_: calls.append("propagate"))
        layer.register_message_and_aggregate_forward_hook(lambda layer, inputs, sums: 2 * sums)

    build, found = DualMixing.__init__, []
    DualMixing.__init__ = hooked
    for agents, width, rule in CASES:
        with Peers(graphs.complete(agents)) as peers:
            x, calls = torch.full((len(peers.agents), width), float(rank), requires_grad=True), []
            opt = DWDA([x], peers, schedule="constant", weights=rule)
            for _ in range(5):
                opt.step()
        found.append((len(calls), x.detach()))
    return found


def test_every_round_mixes_through_propagate(job):
    for cases in job.run(2, doubled_by_a_hook):
        for calls, x in cases:
            assert calls == 5
            torch.testing.assert_close(x, torch.full_like(x, 0.5 * 2**5))
