import copy
import math
import statistics

import pytest
import torch
from torch.testing import assert_close

from dwda_torch import DWDA, Ball, Estimator, Metropolis, Screen, graphs
from dwda_torch.weights import gaps
from tests.helpers import SCHEDULES, same_state, through_a_file

N, D = 18, 30
GRAPH = graphs.random_regular(N, 8, seed=0)
BAD = torch.isin(torch.arange(N), torch.tensor([0, 7, 13]))
LR = {"constant": 0.1, "sqrt": 0.5, "adagrad": 3.0, "adam": 0.1}


def problem(rule, schedule="constant", graph=GRAPH, width=D, unit=1.0, **options):
    torch.manual_seed(0)
    optima, x = unit * (1 + torch.randn(N, width)), torch.zeros(N, width)
    return x, optima, DWDA([x], graph, lr=LR[schedule], schedule=schedule, weights=rule, **options)


def error(x, optima, among=~BAD):
    return float((x[among] - optima[among].mean(0)).square().mean().sqrt())


def descend(x, optima, opt, rounds=100, forge=None):
    for _ in range(rounds):
        x.grad = x - optima
        if forge:
            forge(x)
        opt.step()


def alone(schedule, rounds=100):
    """The error when the forgers are cut off."""
    edges = GRAPH[:, ~BAD[GRAPH].any(0)]
    with pytest.warns(UserWarning, match="not strongly connected"):
        x, optima, opt = problem(Metropolis(), schedule, edges)
    descend(x, optima, opt, rounds)
    return error(x, optima)


def forge_in_transit(opt, forge):
    """Let `forge(name, rows)` change what the forgers send, and not what they keep."""
    network = opt._network

    def deliver(round, note, blocks):
        lying = BAD[round.links.sender] & ~BAD[round.links.receiver]
        round.source = round.source + N * lying.int()
        sent = {
            k: torch.cat([v, forge(k, v.clone())]) for k, v in {**blocks, "degree": note}.items()
        }
        return sent.pop("degree"), sent

    network._deliver = deliver


def test_equals_a_plain_transcription_of_the_manual():
    x, optima, opt = problem(Screen(), width=32)
    x.data, optima = x.double(), optima.double()
    near = [GRAPH[0, GRAPH[1] == i].tolist() for i in range(N)]
    low, norm = statistics.median_low, torch.linalg.vector_norm
    y, step, trail = torch.zeros_like(x), [0.0] * N, None
    w, lasting, pull = torch.ones(N, N).double(), torch.zeros(N, N).double(), y.new_zeros(N, N, 33)
    for _ in range(12):
        y[0], y[7] = -y[1] + 3, y[2] + torch.randn(32)
        x.copy_(-y)
        x.grad = x - optima
        trail = y.clone() if trail is None else trail
        degree, P = [1 + w[i, near[i]].sum() for i in range(N)], torch.zeros_like(w)
        for i, js in enumerate(near):
            gap, way = y[js] - y[i], y[i] - trail[i]
            heading = (way / max(norm(way), step[i] / 2)).nan_to_num()
            length = norm(gap, dim=1)
            lasting[i, js] += (length - lasting[i, js]) / 50
            s = max(low(length.maximum(lasting[i, js]).tolist()), step[i])
            cut = (3 * s / length).nan_to_num(1).clamp(max=1)
            P[i, js] = w[i, js] * cut**2 / torch.stack([max(degree[i], degree[j]) for j in js])
            fresh = torch.cat([gap, gap @ heading[:, None]], 1) * (cut / s)[:, None]
            pull[i, js] += (fresh.nan_to_num() - pull[i, js]) / 50
            clear = w[i, js] >= 0.9
            clear |= clear.sum() <= len(js) / 2
            off = pull[i, js] - pull[i, [*torch.tensor(js)[clear].tolist(), i]].median(0).values
            e, b = norm(off[:, :32], dim=1), -off[:, 32]
            usual = max(low(e[clear].tolist()), 99**-0.5)
            far = (length.minimum(lasting[i, js]) / s - 3).nan_to_num()
            braking = b / (3 * max(low(b[clear].abs().tolist()), usual / math.sqrt(32))) - 1
            loss = torch.stack([far, e / usual - 2, braking]).amax(0).clamp(0, 1)
            w[i, js] = w[i, js] ** 0.98 * 0.9**loss
        P += torch.diag(1 - P.sum(1))
        trail += (y - trail) / 50
        y, step = P @ y + 0.1 * x.grad, norm(0.1 * x.grad, dim=1).tolist()
        opt.step()
        assert_close(opt.mixing_matrix().to_dense(), P)
        assert_close(x, -y)
    assert w.min() < 0.5


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_without_forgers_it_is_as_good_as_metropolis(schedule):
    errors = []
    for rule in (Screen(), Metropolis()):
        x, optima, opt = problem(rule, schedule)
        descend(x, optima, opt)
        errors.append(error(x, optima, slice(None)))
    assert errors[0] < 1.02 * errors[1]


OVERWRITES = {
    "sign flip": lambda x: x.__setitem__(BAD, -x[~BAD].mean(0)),
    "noise": lambda x: x.__setitem__(BAD, x[1] + torch.randn(3, D)),
    "huge": lambda x: x.__setitem__(BAD, 1e30),
    "NaN": lambda x: x.__setitem__(BAD, math.nan),
    "large gradient": lambda x: x.grad.__setitem__(BAD, 1e6),
    "NaN gradient": lambda x: x.grad.__setitem__(BAD, math.nan),
}


@pytest.mark.filterwarnings("ignore:The .* of agents", "ignore:Screen cannot")
@pytest.mark.parametrize(
    ("name", "schedule"),
    [*((name, "constant") for name in OVERWRITES), ("large gradient", "adagrad")]
    + [("sign flip", schedule) for schedule in SCHEDULES if schedule != "constant"],
)
def test_forgers_that_overwrite_their_rows(name, schedule):
    x, optima, opt = problem(Screen(), schedule)
    descend(x, optima, opt, 150, OVERWRITES[name])
    assert error(x, optima) < 1.3 * alone(schedule, 150)


@pytest.mark.parametrize("value", [math.nan, 1e12, -1.0])
@pytest.mark.parametrize(
    ("field", "schedule"),
    [
        ("degree", "constant"),
        ("dual", "constant"),
        ("centre", "sqrt"),
        ("squares", "adagrad"),
        ("squares", "adam"),
    ],
)
def test_every_field_is_guarded(field, schedule, value):
    def forge(name, rows):
        if str(name).endswith(field):
            rows.view(N, -1)[:, ::2] = value
            forged.append(name)
        return rows

    forged = []
    x, optima, opt = problem(Screen(), schedule)
    x += 0.01 * torch.randn(N, D)  # Centres travel only if they differ.
    forge_in_transit(opt, forge)
    descend(x, optima, opt, 60)
    assert forged and error(x, optima) < 2 * alone(schedule, 60)
    assert opt.mixing_matrix().values().min() > 0


@pytest.mark.parametrize("links", [graphs.LinkLoss(GRAPH, 0.6), graphs.Periodic(GRAPH, 4)])
def test_forgers_may_be_the_majority_of_a_round(links):
    x, optima, opt = problem(Metropolis(), graph=links)
    descend(x, optima, opt, 200)
    unharmed = error(x, optima)
    x, optima, opt = problem(Screen(), graph=links)
    forge_in_transit(opt, lambda name, rows: rows.fill_(1 if name == "degree" else 1e6))
    descend(x, optima, opt, 200)
    assert error(x, optima) < 1.3 * unharmed


def test_a_neighbour_that_stops_forging_is_heard_again():
    x, optima, opt = problem(Screen())
    heard = GRAPH[:, BAD[GRAPH[0]] & ~BAD[GRAPH[1]]].flip(0)
    descend(x, optima, opt, 100, OVERWRITES["noise"])
    assert opt.mixing_matrix().to_dense()[tuple(heard)].max() < 0.01
    descend(x, optima, opt, 250)
    assert opt.mixing_matrix().to_dense()[tuple(heard)].min() > 0.08


def test_agents_that_start_apart_agree_without_gradients():
    x, _, opt = problem(Screen())
    x.normal_()
    descend(x, x, opt, 60)
    assert x.std(0).max() < 1e-4


def test_the_unit_does_not_matter():
    results = []
    for unit in (2.0**-20, 2.0**20):
        x, optima, opt = problem(Screen(), width=100, unit=unit)
        descend(x, optima, opt, 20, OVERWRITES["sign flip"])
        results.append(x / unit)
    assert_close(*results)


@pytest.mark.filterwarnings("ignore:Screen cannot")
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_checkpoint_continues_bit_for_bit_on_a_growing_graph(schedule):
    def build():
        moving = graphs.MovingNodes(N, 0.5, speed=0.05)
        return problem(Screen(), schedule, moving, width=70, constraint=Ball(20))

    x, optima, opt = build()
    optima[0] += 20
    descend(x, optima, opt, 8)
    z, _, resumed = build()
    z.copy_(x)
    resumed.load_state_dict(through_a_file(opt.state_dict()))
    descend(x, optima, opt, 8)
    descend(z, optima, resumed, 8)
    same_state([x, opt.state_dict()], [z, resumed.state_dict()])


def test_groups_may_come_go_and_change_their_type():
    _, optima, _ = problem(Screen())
    a, b, c = torch.zeros(N, D), torch.zeros(N, 3), torch.zeros(N).half()
    opt = DWDA([{"params": [a, b]}, {"params": [c]}], GRAPH, weights=Screen(), lr=3)
    for t in range(40):
        a.data = a.double() if t == 20 else a.data
        a.grad, b.grad = a - optima, b - 1 if t > 5 else None
        c.grad = c - 1 if t % 2 else None
        opt.step()
    assert error(a, optima, slice(None)) < 0.15 and (b - 1).abs().max() < 0.1


def test_long_rows_are_measured_in_chunks(monkeypatch):
    results = []
    for chunk in (2**30, 1):
        monkeypatch.setattr(gaps, "_CHUNK", chunk)
        x, optima, opt = problem(Screen(), "adam", width=100)
        descend(x, optima, opt, 10, OVERWRITES["sign flip"])
        results.append(x)
    assert_close(*results)


def test_the_seed_draws_the_sketch_and_is_not_shown():
    results = []
    for seed in (0, 1):
        x, optima, opt = problem(Screen(seed=seed), width=100)
        optima[0] += 3
        descend(x, optima, opt, 30)
        results.append(x)
    assert not torch.equal(*results)
    assert Screen(seed=5).describe() == copy.deepcopy(Screen()).describe()


def test_a_low_degree_is_warned_of_once():
    x, optima, opt = problem(Screen(), graph=graphs.star(N))
    with pytest.warns(UserWarning, match="17 of the 18 agents") as caught:
        descend(x, optima, opt, 3)
    assert len(caught) == 1


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="DWDA"):
        Estimator(GRAPH, torch.ones(N, 1, 1), weights=Screen())
    with pytest.raises(ValueError, match="symmetric"):
        problem(Screen(), exact=True)
    with pytest.raises(ValueError, match="undirected"):
        problem(Screen(), graph=graphs.cycle(N, directed=True))
    with pytest.raises(ValueError, match="seed"):
        Screen(seed=-1)
