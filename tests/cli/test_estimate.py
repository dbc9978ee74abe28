import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from experiments.sensors.intel import replay, scores

NAMES = ["007", "<b>", "$x^$", "d", "e", "f"]


@pytest.fixture
def table(dwda):
    """Six thermometers on a slow wave. The last breaks at row 80; one has a gap."""
    truth = 20 + np.sin(np.arange(120) / 10)
    z = truth[:, None] + np.random.default_rng(0).normal(0, 0.1, (120, 6))
    z[80:, 5], z[30:50, 1], z[:2] = 85, np.nan, np.nan
    times = pd.date_range("2024-03-20", periods=120, freq="h").strftime("%Y-%m-%d %H:%M")
    pd.DataFrame(z, pd.Index(times, name="when"), NAMES).to_csv("in.csv")
    return truth


def read(path):
    return pd.read_csv(path, index_col=0)


def test_the_layout_is_kept_and_the_broken_sensor_named(dwda, table):
    status, output, _ = dwda("estimate in.csv --out out.csv --trust-out trust.csv")
    assert status == 0
    x, trust, z = read("out.csv"), read("trust.csv"), read("in.csv")
    for result in (x, trust):
        assert result.index.equals(z.index)
        assert (result.index.name, list(result)) == ("when", NAMES)
    assert x[:2].isna().all(axis=None)
    assert np.abs(x.to_numpy()[2:] - table[2:, None]).max() < 0.25
    assert (trust.to_numpy()[80:] < 0.5).tolist() == [[False] * 5 + [True]] * 40
    assert "complete graph" in output
    assert "40 of 118" in output
    assert "2024-03-23 08:00 to 2024-03-24 23:00" in output
    assert next(Path("runs").glob("*/estimates.png")).read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("no_pictures")
def test_a_node_without_readings_relays(dwda):
    Path("in.csv").write_text("t,a,b\n" + "".join(f"{t},5,\n" for t in range(4)))
    Path("links.txt").write_text("a relay\nrelay b\n")
    status, _, complaint = dwda("estimate in.csv --graph links.txt --out out.csv")
    assert status == 0
    assert "--undirected" in complaint
    np.testing.assert_allclose(read("out.csv")["b"], [np.nan, 5, 5, 5])


@pytest.mark.usefixtures("no_pictures")
def test_positions_make_the_graph(dwda):
    Path("in.csv").write_text("t,a,b,c\n1,1,3,50\n")
    Path("places.txt").write_text("a 0 0\nb 0 1\nc 0 9\n")
    _, _, complaint = dwda("estimate in.csv --positions places.txt --radius 2 --out out.csv")
    assert complaint.splitlines()[0].endswith(": c")
    assert read("out.csv").to_numpy().tolist() == [[2, 2, 50]]


def test_a_vector_from_an_observation_file(dwda):
    Path("in.csv").write_text("t,a,b,c\n" + "".join(f"{t},1,2,3\n" for t in range(3)))
    Path("H.csv").write_text("sensor,u,v\na,1,0\nb,0,1\nc,1,1\n")
    assert dwda("estimate in.csv --observation H.csv --memory inf --out out.csv")[0] == 0
    x = read("out.csv")
    assert list(x) == ["a:u", "a:v", "b:u", "b:v", "c:u", "c:v"]
    np.testing.assert_allclose(x, [[1, 2] * 3] * 3)


def test_many_sensors_get_an_expander(dwda):
    pd.DataFrame(np.ones((2, 70))).add_prefix("s").rename_axis("t").to_csv("in.csv")
    assert "expander" in dwda("estimate in.csv --out out.csv")[1]
    np.testing.assert_allclose(read("out.csv"), 1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out in.csv", "in.csv"),
        ("--out absent/out.csv", "absent"),
        ("--out out.csv --trust-out out.csv", "out.csv"),
        ("--out out.csv --checkpoint in.csv", "in.csv"),
        ("--out out.doc", ".csv"),
        ("--out out.csv --graph links.txt", "007"),
        ("--out out.csv --graph absent.txt", "absent.txt"),
        ("--out out.csv --checkpoint links.txt", "not a readable checkpoint"),
        ("--out out.csv --delivery", "--graph"),
        ("--out out.csv --radius 2", "--positions"),
        ("--out out.csv --runs links.txt", "name a folder"),
        ("--out out.csv --positions links.txt --radius far", "--radius"),
        ("--out out.csv --memory 0", "at least 1"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(dwda, table, flags, message):
    Path("links.txt").write_text("d e\ne d\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, complaint = dwda(f"estimate in.csv {flags}")
    assert (status != 0, complaint.count("\n")) == (True, 1)
    assert message in complaint
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.usefixtures("no_pictures")
def test_the_intel_lab_targets(real_data):
    folder = real_data / "intel_lab"
    result = scores(read(folder / "temperature.csv").to_numpy(), *replay(folder, []))
    assert result["RMSE"] <= 0.9
    assert result["last 432 rows"] <= 0.7
    assert result["empty after row 20"] == 0
    assert result["distrusted, over 15 °C off, %"] >= 99
    assert result["distrusted, within 2 °C, %"] <= 2


@pytest.mark.usefixtures("no_pictures")
def test_the_labs_own_format(dwda, real_data):
    files = " ".join(map(str, (real_data / "intel_lab" / "raw").glob("*.txt")))
    flags = "--time 1,2 --sensor 4 --value 5 --every 10min --out out.csv --trust-out trust.csv"
    assert dwda(f"estimate {files} {flags}")[0] == 0
    assert read("out.csv").max(axis=None) < 35
    assert read("trust.csv")["18"].iloc[-1] < 0.5


def test_a_plain_run_loads_no_library_that_it_does_not_need(dwda, table):
    code = (
        # Numba loads scipy.linalg, which in older SciPy brings scipy.sparse along.
        "import sys, scipy.linalg; unavoidable = set(sys.modules)\n"
        "from dwda_torch.cli import main\n"
        "main('estimate in.csv --out out.csv'.split())\n"
        "slow = {'torch_geometric', 'torch._dynamo', 'networkx', 'scipy.sparse'} - unavoidable\n"
        "print(*slow & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert ("Wrote out.csv" in done.stdout, done.stdout.splitlines()[-1]) == (True, "")
