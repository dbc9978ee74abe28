"""Two ends of a link, over a channel that loses, delays and overtakes, and restarts them."""

import copy
import random

import pytest
import torch

from dwda_torch.network import Block
from dwda_torch.network.compression import Cargo
from dwda_torch.network.compression.end import End

Y = Block("dual", 0)


def talk(seed, loss=0.0, delays=(0, 0), paces=(1, 1), upsets=0.0, rounds=300):
    """Return how many references were confirmed, and the share of packets that were whole copies.

    Whenever an end reads a packet, its reference must be the one that the packet was written for.
    """
    rng, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    cargo, ends, saved = Cargo(2), [End(), End()], [End(), End()]
    cargo[Y] = torch.zeros(2, 5)
    patient = any(delays) or paces != (1, 1)
    flying, latest, written_for, tags, whole = ([], []), [None, None], {}, set(), []
    for t in range(rounds):
        cargo[Y] += torch.randn(2, 5, generator=generator)
        stepping = [i for i in (0, 1) if t % paces[i] == 0]
        for i in stepping:
            if rng.random() < upsets:
                ends[i], saved[i] = saved[i], copy.deepcopy(ends[i])
            end = ends[i]
            if end.packet is None:
                end.packet = end.write(cargo, i, t)
                written_for[end.packet.checksum] = end._advanced(cargo)
                whole.append(end.packet.tag == 0)
            if rng.random() >= loss:
                flying[1 - i].append((t + rng.randint(0, delays[i]), end.packet))
        for i in stepping:
            new = None
            while flying[i] and flying[i][0][0] <= t:
                new = latest[i] = flying[i].pop(0)[1]
            theirs = latest[i] if patient else new
            if theirs is not None and ends[i].hear(theirs, cargo, repeated=new is None):
                expected = written_for[theirs.checksum]
                torch.testing.assert_close(ends[i].reference, expected, rtol=0, atol=0)
                tags.add(theirs.tag)
            if not patient:
                ends[i].packet = None
    return len(tags), sum(whole) / len(whole)


def test_on_a_sound_link_every_exchange_moves_the_reference():
    assert talk(0) == (300, 1 / 300)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("channel", "least"),
    [
        ({"loss": 0.2}, 100),
        ({"loss": 0.5}, 20),
        ({"delays": (3, 3)}, 40),
        ({"delays": (0, 12), "loss": 0.2}, 10),
        ({"paces": (1, 5)}, 50),
        ({"paces": (2, 7), "delays": (6, 3), "loss": 0.1}, 10),
    ],
    ids=str,
)
def test_the_reference_stays_common_and_keeps_moving_without_whole_copies(seed, channel, least):
    confirmed, whole = talk(seed, **channel)
    assert confirmed >= least and whole < 0.12


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("channel", [{}, {"loss": 0.2}, {"delays": (3, 3)}], ids=str)
def test_an_end_that_goes_back_to_a_checkpoint_finds_a_common_reference_again(seed, channel):
    confirmed, whole = talk(seed, upsets=0.02, **channel)
    assert confirmed >= 30 and 0 < whole < 0.4
