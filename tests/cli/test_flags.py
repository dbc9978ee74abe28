import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.usefixtures("no_pictures")


def written(dwda, flags):
    status, _, complaint = dwda(f"estimate in.csv --out out.csv --rule uniform {flags}")
    assert status == 0, complaint
    return pd.read_csv("out.csv", index_col=0), complaint


def test_flags_reach_the_readers(dwda):
    log = "03/04/2024 10:01 Ź 9\n03/04/2024 10:01 Ź 1,500\n03/04/2024 10:02 Ź -999\n"
    Path("in.csv").write_text(log, "cp1250")
    Path("links.txt").write_text("Ź b 0,5\n", "cp1250")
    table, complaint = written(
        dwda,
        "--time 1,2 --sensor 3 --value 4 --every 1h --missing -999 --date-order dmy "
        "--duplicates last --decimal , --encoding cp1250 --graph links.txt --delivery --undirected",
    )
    assert (table.to_dict(), complaint) == ({"Ź": {"2024-04-03 10:00": 1.5}}, "")
    said = dwda("graph links.txt --decimal , --encoding cp1250 --delivery --undirected")[1]
    assert "1 two-way and 0 one-way" in said and "50.0% on average" in said


def test_picking_zones_radius_and_neighbours(dwda):
    log = "time,kind,a,b,c\n2024-03-20 09:00,x,1,2,3\n2024-03-20 09:00,y,4,5,9\n"
    Path("in.csv").write_text(log)
    Path("places.csv").write_text("name,lat,lon\na,0,0\nb,0.01,0\nc,0.03,0\n")
    Path("lists.txt").write_text("a b c\nb a\nc a\n")
    table, _ = written(dwda, "--columns c --columns a --where kind=y --timezone UTC-2 --every 1h")
    assert (list(table), table.to_numpy().tolist()) == (["c", "a"], [[6.5, 6.5]])
    assert pd.Timestamp(table.index[0]) == pd.Timestamp("2024-03-20 11:00Z")
    near, _ = written(dwda, "--where kind=y --positions places.csv --radius 2km")
    listed, _ = written(dwda, "--where kind=y --graph lists.txt --neighbors")
    assert [*near.iloc[0], *listed.iloc[0]] == pytest.approx([4.5, 4.5, 9, 6, 4.5, 6.5])


def test_flags_load_no_table_library_and_readers_no_torch():
    code = (
        "import sys, dwda_torch.cli; assert 'pyarrow' not in sys.modules; "
        "import dwda_torch.cli.estimate, dwda_torch.cli.sample_log; "
        "assert not {'torch', 'scipy', 'networkx'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("family", ["exponential", "erdos-renyi", "geometric"])
def test_a_family_with_too_many_links_is_refused_before_it_is_built(dwda, family):
    status, _, complaint = dwda(f"simulate --graph {family} --size 1000000")
    assert (status, "million links" in complaint, "lower --size" in complaint) == (1, True, True)
