import io
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

from dwda_torch import cli, graphs
from dwda_torch.monitor import check
from tests.cli.logs import OUTPUTS, wide_lines

TABLES = ("estimates", "trust", "flags", "cleaned", "events")


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.read_csv(io.StringIO("".join(wide_lines(160))), index_col=0, parse_dates=True)
    frame.index = frame.index.as_unit("us")  # As the readers give it; pandas 2 parses to ns.
    frame.iloc[80:83, 0] = np.nan
    return frame


def assert_same(first, second):
    for name in TABLES:
        assert_frame_equal(getattr(first, name), getattr(second, name), check_index_type=False)


def test_it_gives_the_commands_tables_and_leaves_no_trace(log, capsys):
    threads, copy = torch.get_num_threads(), log.copy()
    result = check(log)
    assert (list(Path().iterdir()), *capsys.readouterr()) == ([], "", "")
    assert torch.get_num_threads() == threads and log.equals(copy)
    log.to_csv("log.csv")
    assert cli.main(f"estimate log.csv {OUTPUTS}".split()) == 0
    torch.set_num_threads(threads)
    assert repr(result) in capsys.readouterr().out
    for name, path in zip(TABLES[:4], OUTPUTS.split()[1::2], strict=False):
        written = pd.read_csv(path, index_col=0, parse_dates=True)
        written.index = written.index.as_unit("us")
        assert_frame_equal(getattr(result, name), written, check_dtype=False)
    events = pd.read_csv("events.csv", parse_dates=["start", "end"])
    assert_frame_equal(result.events, events, check_dtype=False)


def test_flags_say_which_readings_were_replaced(log):
    result = check(log)
    expected = pd.DataFrame(1, log.index, log.columns)
    expected.iloc[80:83, 0], expected.iloc[50:60, 2], expected.iloc[110:140, 4] = 9, 4, 4
    assert_frame_equal(result.flags[20:], expected[20:], check_dtype=False)
    assert ((result.cleaned != log) == result.flags.isin([4, 9])).all(axis=None)
    assert result.cleaned.sub(log["b"], axis=0).abs().max(axis=None) < 0.6
    assert result.events.drop(columns="size").to_numpy().tolist() == [
        ["c", log.index[50], log.index[59], "shift", "fail"],
        ["e", log.index[110], log.index[139], "shift", "fail"],
    ]


@pytest.mark.parametrize("options", [{"columns": "c"}, {"rule": "uniform"}])
def test_a_reading_that_nobody_checked_has_not_passed(log, options):
    result = check(log, **options)
    assert set(result.flags["c"]) == {2}
    assert result.summary.splitlines()[-1].startswith("Not checked")
    assert "Not checked" not in check(log).summary


def test_a_checkpoint_opens_under_strict_and_says_what_keeps_its_verdicts(log):
    before = check(log[:80], checkpoint="run.pt")
    with pytest.warns(UserWarning, match="80 rows keep the verdicts that they got without"):
        after = check(log, checkpoint="run.pt", strict=True)
    assert_frame_equal(after.flags[:80], before.flags)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(160),
        pd.Index(np.arange(160) / 8, name="seconds"),
        pd.date_range("2024-03-30", periods=160, freq="h", tz="Europe/Berlin"),
        pd.timedelta_range(0, periods=160, freq="h"),
        pd.period_range("1990-01", periods=160, freq="M"),
        pd.date_range("2024-03-30", periods=160, freq="1001001ns"),
        pd.Index(1_710_000_000_000 + 1000 * np.arange(160), name="time"),
        pd.date_range("2024-03-30", periods=160).strftime("%d.%m.%Y"),
    ],
)
def test_results_line_up_with_the_frame(log, index):
    log = log.set_axis(index).set_axis([10, 20, 30, 40, 50], axis=1)
    result = check(log)
    assert_frame_equal(result.cleaned.where(result.flags < 4), log.where(result.flags < 4))
    sensor, start, end = result.events.loc[0, ["sensor", "start", "end"]]
    assert result.flags.loc[start:end, sensor].tolist() == [4] * 10


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda log: pd.concat({"T": log}, axis=1), {}),
        (lambda log: log.set_axis([f"r{k}" for k in range(160)]), {"time": "index"}),
        (lambda log: log.set_axis(log.index.strftime("%d.%m.%Y %H:%M"))[::-1], {}),
        (lambda log: log.sample(frac=1, random_state=0), {"timezone": "Asia/Tokyo"}),
    ],
)
def test_results_line_up_with_other_labels_and_orders(log, change, options):
    frame, expected = change(log), change(log.where(check(log).flags == 1))
    assert_frame_equal(frame.where(check(frame, **options).flags == 1), expected)


def test_a_long_frame_a_path_and_a_checkpoint_give_the_same(log):
    expected = check(log)
    long = log.reset_index().melt("time", var_name="room").sample(frac=1, random_state=0)
    assert_same(check(long, time="time", sensor="room", value="value"), expected)
    log.to_parquet("log.parquet")
    assert_same(check(Path().glob("*.parquet")), expected)
    for rows in (55, 120, 160):
        result = check(log[:rows], checkpoint="run.pt")
    assert_same(result, expected)


def test_numpys_numbers_leave_a_checkpoint_readable(log):
    options = {"sensitivity": np.float64(2), "memory": np.int64(5), "seed": np.int64(1)}
    for rows in (20, 40):
        result = check(log[:rows], checkpoint="run.pt", strict=np.True_, **options)
    assert len(result.flags) == 40


def test_a_graph_may_be_a_file_networkx_or_an_edge_index(log):
    ring = nx.cycle_graph([*"cdeab"])
    nx.write_edgelist(ring, "ring.txt", data=False)
    expected = check(log, graph="ring.txt", undirected=True)
    assert not expected.estimates.equals(check(log).estimates)
    assert_same(check(log, graph=ring), expected)
    assert_same(check(log, graph=graphs.cycle(5)), expected)


def test_runs_gets_the_picture(log):
    assert (check(log[:30], runs="runs").folder / "estimates.png").exists()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"rule": "best"}, ValueError, "trust, doa"),
        ({"rule": "doa", "strict": True}, ValueError, "judges no sensor"),
        ({"memory": 0}, ValueError, "at least 1"),
        ({"graph": nx.path_graph("ab")}, ValueError, "'c', 'd', 'e'"),
        ({"positions": {"a": (0, 0)}, "radius": 1}, TypeError, "path for positions"),
        ({"colums": "a"}, TypeError, "colums"),
        ({"out": "out.csv"}, TypeError, "tables, which it returns"),
    ],
)
def test_a_mistake_is_named(log, options, error, words):
    with pytest.raises(error, match=words):
        check(log, **options)


def test_an_array_is_refused_with_the_remedy(log):
    with pytest.raises(TypeError, match=r"pandas\.DataFrame"):
        check(log.to_numpy())
    with pytest.raises(TypeError, match="got StringIO"):
        check(io.StringIO(log.to_csv()))


@pytest.mark.parametrize("seed", range(3))
def test_a_cleaned_value_stays_within_the_trusted_readings_so_far(seed):
    rng = np.random.default_rng(seed)
    rain = (
        rng.exponential(2, (600, 1))
        * (rng.random((600, 1)) < 0.2)
        * rng.lognormal(0, 0.5, (600, 8))
    )
    result = check(pd.DataFrame(np.where(rng.random(rain.shape) < 0.1, np.nan, rain)))
    trusted = result.cleaned.where(result.flags < 4)
    assert result.cleaned[20:].notna().all(axis=None)
    assert not result.cleaned.lt(trusted.min(axis=1).cummin(), axis=0).any(axis=None)
    assert not result.cleaned.gt(trusted.max(axis=1).cummax(), axis=0).any(axis=None)


def test_a_suspect_reading_is_kept_unless_strict():
    t = np.arange(600)[:, None]
    z = 20 + np.sin(t / 20) + np.random.default_rng(0).normal(0, 0.1, (600, 8))
    z[300:500, 1] += 1 - np.abs(np.linspace(-1, 1, 200))  # A plume that comes and fades.
    log = pd.DataFrame(z)
    plain, strict = check(log), check(log, strict=True)
    suspect = plain.flags[1] == 3
    assert suspect.sum() > 20 and plain.cleaned.equals(log)
    assert (strict.flags[1][suspect] == 4).mean() > 0.9
    assert (log - strict.cleaned)[1][suspect].mean() > 0.5
    assert (set(plain.events["grade"]), set(strict.events["grade"])) == ({"suspect"}, {"fail"})
