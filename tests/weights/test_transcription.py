"""The judge of gradients, transcribed in full for one agent at a time."""

from collections import defaultdict
from math import exp, log, sqrt
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.linalg import norm

from dwda_torch import DWDA, Trust, graphs

PERIOD = 4 + (1 + sqrt(5)) / 2


def new_agent():
    zeros = dict.fromkeys(["p", "P", "m", "steady", "peak", "allowance"], 0)
    zeros |= dict.fromkeys(["curvature", "growing", "changed", "growth", "s"], 0)
    start = {"trust": 1, "trial": 1, "suspicion": 1, "tolerance": 8, "failed": False}
    start |= {"caught": False}
    lists = {"batch": [], "wild": [], "lately": defaultdict(float)}
    return SimpleNamespace(**zeros, **start, **lists, copy=None, g=None, x=None, climbing=False)


def curvature(a, g, x, t, k):
    a.g, a.x = (g if a.g is None else a.g), (x if a.x is None and t > 0 else a.x)
    dg, dx = g - a.g, (0 * x if a.x is None else x - a.x)
    r = max(0.05 * k, 1 / max(t, 1))
    a.g, a.x = a.g + r * dg, (None if a.x is None else a.x + r * dx)
    cosine = dg @ dx / norm(dg) / norm(dx) if norm(dg) * norm(dx) else 0
    a.curvature += 0.05 * k * (cosine - a.curvature)
    a.growing += 0.05 * k * ((cosine if norm(dg) >= a.changed else 0) - a.growing)
    a.changed = norm(dg)


def review(a, g, x, t, N, strict):
    k, d, small = len(a.batch), len(g), len(g) <= 100
    b, r = np.mean(a.batch, 0), min(1, max(2 / (t + 2), 0.01))
    a.m = a.m + min(1, k * r) * (b - a.m)
    a.P += min(1, k * r) * (np.mean(norm(a.batch, axis=1) ** 2) - a.P)
    mu, s = norm(a.m), sqrt(a.p)
    sigma = sqrt(max(a.P - mu**2, 0))
    a.steady += max(0.05 * k, min(1, k * r)) * (b @ a.m / mu - a.steady)
    curvature(a, g, x, t, k)
    beta = mu / sqrt(sigma**2 + r * mu**2)
    a.vote = np.array([log(s), log(beta), a.curvature])
    a.copy = a.vote if a.copy is None else a.copy
    (Z, B), saddle = np.exp(a.copy[:2]), a.copy[2] < -0.06 - 0.6 / sqrt(d)
    a.peak = max(a.peak, Z) if t >= 20 else Z
    E, known = max(a.peak, N / 2), {test for test, part in a.lately.items() if part > 0.05}

    clear = beta > 1.5 * (1 + d**-0.5) * sqrt(r) and a.steady > mu / 2
    offset = max(1, beta / B / max(1, sigma / Z) / a.u) if clear else 1
    bending = a.curvature < -0.06 - 0.6 / sqrt(d)
    a.climbing = not saddle and (
        (a.growing < -0.36 - 0.6 / sqrt(d) and s > 2 * Z)
        or (a.climbing and a.curvature < 0)
        or (bending and "ascent" in known)
    )
    heard, rise, a.s = not (a.failed or saddle), log(s / a.s) if a.s else 0, s
    leads = heard and s > 2 * Z and a.steady > 0.8 * s and a.curvature < 0.36
    a.growth = max(0, a.growth + (min(rise, 0.015 * k) if leads else -0.015 * k))
    slow = (a.growth > 1 and s > 2 * a.peak) or (a.growth > 0.2 and "ascent" in known)
    if slow and heard:
        a.growth, a.caught = 1.5, True
    noise = s**2 - 10 * a.steady**2 > (5 * E * a.u) ** 2 and a.curvature < 0.06 + 0.6 / sqrt(d)
    tests = {
        "scale": s > 15 * a.u * (Z if known & {"wild", "scale", "noise"} else E),
        "noise": s > 5 * E * a.u if "noise" in known else noise,
        "ascent": a.climbing or slow,
        "offset": offset > 8,
        "bending": bending and (s > Z or "bending" in known),
        "hard": s > 2 * Z and ("hard" in known or s > max(a.peak, N)),
    }
    a.failed = any(list(tests.values())[: 6 if strict else 4 if small else 3])
    if small:
        a.trial = np.clip((log(1.5**1.5 * d**0.25 / offset) + a.allowance) / log(sqrt(1.5)), 0, 1)
        a.allowance += k / 300 * ((log(offset) if offset < 8 else 0) - a.allowance)
    for test, failed in {**tests, "wild": np.mean(a.wild)}.items():
        a.lately[test] += k / 200 * (failed - a.lately[test])
    a.suspicion += k / 100 * (s / Z - a.suspicion)
    a.tolerance = a.u * min(9 + t, 12 if small else 30)
    a.batch, a.wild = [], []


def one_round(agents, near, gradients, points, t, strict):
    told = [
        (a.trust, max(norm(g), sqrt(a.p), a.peak), a.copy)
        for a, g in zip(agents, gradients, strict=True)
    ]
    for a, others, g, x in zip(agents, near, gradients, points, strict=True):
        ratio = np.mean([len(near[j]) + 1 for j in others]) / (len(others) + 1)
        a.u = sqrt(max(ratio, 1 / ratio))
        trusts, sizes, copies = zip(*(told[j] for j in others), strict=True)
        N = exp(np.average(np.log(sizes), weights=trusts)) if sum(trusts) else 0
        a.copy = np.mean([a.copy, *copies], 0) if t else None
        excess = norm(g) / (a.tolerance * max(N, a.peak))
        g = g / max(excess, 1)
        a.batch.append(g), a.wild.append(excess > 1)
        a.p += max(0.05, 1 / (t + 1)) * (g @ g - a.p)
        if t < 40 or (t + 1) % PERIOD < 1:
            review(a, g, x, t, N, strict)
        loss, youth = (excess if excess > 1 else a.failed), max(1, 20 / (t + 1))
        a.trust = np.clip(a.trust + youth * (-0.05 * loss if loss else 0.02), 0, 1)
        a.share = 0 if loss else min(a.trust, a.trial)
        a.copy = a.copy + min(ratio, 1) * (np.clip(a.vote - a.copy, -0.15, 0.15) + 0.015)


@pytest.mark.parametrize(
    ("width", "strict", "climbs"), [(3, False, False), (120, False, True), (120, True, False)]
)
def test_it_equals_a_plain_transcription(width, strict, climbs):
    n, graph, rng = 16, graphs.erdos_renyi(16, 0.4, seed=1), np.random.default_rng(0)
    near = [graph[0][graph[1] == i].tolist() for i in range(n)]
    x = torch.zeros(n, width, dtype=torch.float64)
    opt = DWDA([x], graph, schedule="constant", lr=0.1, weights=Trust(strict))
    agents, failed = [new_agent() for _ in range(n)], set()
    for t in range(330):
        point = x.numpy().copy()
        g = point + rng.normal(size=(n, width)) + 30 * (t >= 290)
        g[0] += 2
        g[1] *= 8 if t >= 60 else 1
        g[2] += 1e3 * (100 <= t < 130)
        g[3] -= 14 * point[3] * (t < 200)
        g[4] *= 2.6
        g[5] += climbs * 1.02 ** min(t, 190) / 4 * (t < 230)
        x.grad = torch.from_numpy(g)
        opt.step()
        one_round(agents, near, g, point, t, strict)
        for name in ("trust", "share", "suspicion"):
            expected = [getattr(a, name) for a in agents]
            np.testing.assert_allclose(getattr(opt, name), expected, atol=1e-8, err_msg=name)
        failed |= {test for a in agents for test, part in a.lately.items() if part > 0}
    # In a small model, or under strict, another test stops the climb first.
    assert ("ascent" in failed) == climbs
    assert agents[5].caught == climbs
    assert failed >= {"wild", "scale", "noise", "offset", "bending", "hard"}
