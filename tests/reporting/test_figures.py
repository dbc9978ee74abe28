import io
from itertools import combinations

import numpy as np
import pytest
import torch
from matplotlib import dates
from PIL import Image

from dwda_torch.reporting import labels as labelling
from dwda_torch.reporting.faults_axes import FaultPlots
from dwda_torch.reporting.faults_figure import FaultsFigure
from dwda_torch.reporting.labels import labels
from dwda_torch.reporting.network_figure import graph_figure, weights_figure
from dwda_torch.reporting.series import stretches, thinned
from dwda_torch.sensors.events import Event

# A missing glyph is a warning.
pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning"),
    # matplotlib 3.9 calls pyparsing by its old names.
    pytest.mark.filterwarnings("ignore:'[a-zA-Z]+' (argument is )?deprecated"),
]

NAMES = [
    *(f"building_north_campus_floor_{k // 3}_room_{k % 3}_temperature_celsius" for k in range(6)),
    *("x" * 40 + middle + "x" * 40 for middle in "ab"),
    *("温度传感器一号", "温度传感器二号", "कमरा", "छत", "Süd", "Su\u0308d", "a b", "a\nb"),
    *("", "#1", "$\\frac$", "\U0010fff0", "\U0010fff1"),
]


@pytest.mark.parametrize("fonts", ["installed", "matplotlib's only"])
def test_names_stay_short_apart_and_drawable(fonts, monkeypatch):
    if fonts != "installed":
        own = labelling._installed()[:1]
        monkeypatch.setattr(labelling, "_installed", lambda: own)
    texts = [label.text for label in labels(NAMES, 20)]
    assert len(set(texts)) == len(NAMES)
    assert max(map(len, texts)) <= 24
    assert "1_room_2" in texts[5]
    assert texts[12] == "#13 Süd"
    graph_figure(torch.tensor([[0], [1]]), NAMES).savefig(io.BytesIO())


def test_a_name_that_some_font_has_is_left_as_it_is():
    names = ["hall", "Außen", "Температура", "θ"]
    assert [label.text for label in labels(names, 20)] == names


def test_thinning_keeps_the_extremes_and_breaks_only_at_gaps():
    values = np.zeros(30_000)
    values[1::3] = values[2::3] = values[10_000:12_000] = np.nan
    values[21] = 7
    times, mean, _, high = thinned(np.arange(30_000.0), values, 100)
    assert len(times) < 110
    assert np.nanmax(high) == 7
    (gap,) = np.flatnonzero(np.isnan(mean))
    assert times[gap - 1] < 10_000 and times[gap + 1] >= 12_000


def test_stretches_end_at_a_gap():
    times = np.r_[0:20, 100:120.0]
    holds = (times < 2) | ((times > 17) & (times < 103))
    assert stretches(times, holds, 100).tolist() == [[0, 1], [18, 19], [100, 102]]


def drawn(z, events=(), clock=None):
    clock = np.arange(len(z)) if clock is None else clock
    names = [f"sensor {k}" for k in range(z.shape[1])]
    figure = FaultsFigure(
        FaultPlots(clock, z, np.full_like(z, 0.5), np.zeros_like(z, bool), names), events
    ).figure
    figure.draw_without_rendering()
    return figure


def test_unsynchronised_readings_are_drawn_on_their_times():
    z = np.where(np.arange(300)[:, None] % 3 == np.arange(3), 1.0, np.nan)
    z[151:, 1] += 4
    clock = np.datetime64("2024-03-20T09:00") + np.arange(300) * np.timedelta64(1, "m")
    figure = drawn(z, [Event(1, 151, 298, "shift", 4.0)], clock)
    _, overview, panel = figure.axes
    for sensor, curve in zip([1, 0, 2], overview.lines, strict=False):
        np.testing.assert_allclose(curve.get_ydata(), z[sensor::3, sensor])
        np.testing.assert_array_equal(curve.get_xdata(), dates.date2num(clock[sensor::3]))
    assert overview.get_title("left") == "The readings"
    shown = {curve.get_label(): set(curve.get_ydata()) for curve in panel.lines}
    assert shown == {"reading": {1, 5}, "expected": {0.5}}
    assert panel.texts[0].get_text() == "shift, size 4, from 2024-03-20 11:31"


def test_of_500_sensors_the_worst_are_named_and_each_gets_a_panel():
    events = [Event(499, k, k, "spike", 90.0) for k in range(10)]
    events += [Event(sensor, 20, 30, "frozen", 1.0) for sensor in range(400, 300, -1)]
    figure = drawn(np.random.default_rng(0).normal(size=(40, 500)), events)
    worst = [f"sensor {k}" for k in (499, 400, 399, 398, 397, 396)]
    ticks = figure.axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks[:6]] == worst
    assert [panel.get_title("left")[3:] for panel in figure.axes[2:]] == worst
    assert "101 of 500" in figure.get_suptitle()
    boxes = [tick.get_window_extent() for tick in ticks]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_fails_come_before_suspects_however_small():
    events = [
        *(Event(sensor, 5, 9, "changed", 99.0, "suspect") for sensor in range(4)),
        Event(0, 10, 39, "differs", 50.0),
        Event(1, 10, 39, "drift", 9.0, "suspect"),
        Event(2, 20, 25, "drift", 0.1, "fail"),
    ]
    figure = drawn(np.zeros((40, 4)), events, np.r_[30:40, 0:30])  # The clock was set back.
    timeline, _, *panels = figure.axes
    assert figure.get_suptitle() == "Faults in 1 of 4 sensors; 1 more suspect"
    assert [tick.get_text()[-1] for tick in timeline.get_yticklabels()] == [*"2103"]
    titles = [panel.get_title("left") for panel in panels]
    assert titles == ["A: sensor 2", "B, suspect: sensor 1", "C: sensor 0"]
    suspect, fail = (bars.get_paths()[0].get_extents().height for bars in timeline.collections[-2:])
    assert 2 * suspect < fail
    assert "field changed" in [text.get_text() for text in timeline.get_legend().texts]


@pytest.mark.parametrize("wrong", ["0001-01-01", "1970-01-01", "9999-12-31T23:59"])
def test_a_wrong_clock_neither_stops_the_drawing_nor_squeezes_the_log_into_a_dot(wrong):
    clock = np.datetime64("2024-03-20", "us") + np.arange(100) * np.timedelta64(1, "h")
    clock[10:13] = np.datetime64(wrong)
    _, overview, panel = drawn(np.zeros((100, 3)), [Event(0, 50, 60, "shift", 1.0)], clock).axes
    assert overview.get_xlim() == pytest.approx((1, 100), abs=1)
    assert "by row" in overview.get_title("left")
    assert panel.texts[0].get_text().endswith("from 2024-03-22 02:00")


def test_a_card_holds_its_panel_with_all_its_words():
    z = np.random.default_rng(0).normal(-1000, 1, size=(500, 6))
    clock = np.datetime64("2024-03-20") + np.arange(500) * np.timedelta64(1, "h")
    events = [Event(k, 70, 90, "frozen", -0.00123, "suspect") for k in range(6)]
    names = [f"{k} north campus, floor 3 lab" for k in range(6)]
    faults = FaultsFigure(FaultPlots(clock, z, z, np.zeros_like(z, bool), names), events)
    whole, timeline, cards = faults.images()
    assert {card.size for card in (timeline, *cards.values())} == {(380, 214)}
    top = round(whole.height - faults.figure.axes[2].get_tightbbox().y1) - 5
    ink = [(np.array(image.convert("L")) < 128) for image in (whole, *cards.values())]
    assert ink[0][top:].sum() == sum(card.sum() for card in ink[1:]) > 0


def test_a_wild_reading_neither_flattens_the_others_nor_passes_for_a_mild_one():
    z = np.random.default_rng(0).normal(size=(500, 3))
    z[70, 0] = 1e6
    _, overview, panel = drawn(z, [Event(0, 70, 70, "spike", 1e6)]).axes
    assert overview.lines[-1].get_ydata() == overview.get_ylim()[1] < 10
    assert "edge" in overview.get_title("left")
    assert panel.get_ylim()[1] > 1e6


@pytest.mark.parametrize("column", [[1], [np.nan] * 3, [1, 1.7e308, -np.inf, 1.7e308]])
def test_odd_logs_are_drawn(column):
    figure = drawn(np.array(column, dtype=float)[:, None], [Event(0, 0, 0, "spike", np.nan)])
    assert np.isfinite([axes.get_ylim() for axes in figure.axes]).all()


def test_the_half_link_at_an_agent_shows_the_weight_that_it_gives():
    # Agent 0, at the top, listens to agent 1, which all but ignores it.
    matrix = torch.tensor([[0.1, 0.9], [0.05, 0.95]]).to_sparse()
    weights_figure(matrix, torch.ones(2)).savefig(png := io.BytesIO())
    ink = 255 - np.array(Image.open(png).convert("L"), dtype=float)[:, :640]
    assert ink[270].sum() > 5 * ink[370].sum() > 0


@pytest.mark.parametrize("n", [12, 50])
def test_the_names_in_a_network_cover_neither_each_other_nor_the_edge(n):
    names = [f"north campus room {k}" for k in range(n)]
    trust = torch.arange(n, 0, -1) / n
    figure = weights_figure(torch.full((n, n), 1 / n).to_sparse(), trust, names)
    figure.draw_without_rendering()
    texts = figure.axes[0].texts
    boxes = [text.get_window_extent() for text in texts]
    assert len(texts) >= 10 and texts[0].get_text() == names[-1]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
