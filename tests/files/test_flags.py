import argparse
import subprocess
import sys

import pytest

from dwda_torch.cli.file_flags import (
    add_graph_flags,
    add_radius_flag,
    add_reading_flags,
    load_graph,
    reading_options,
)
from dwda_torch.cli.graph_flags import add_graph_source, graph_from_source
from dwda_torch.files import graph_from_positions, read_readings


def load_readings(args):
    return read_readings(args.readings, **reading_options(args))


def test_flags_reach_the_readers(save):
    parser = argparse.ArgumentParser()
    add_reading_flags(parser)
    add_graph_flags(parser)
    log = "03/04/2024 10:01 Ź 9\n03/04/2024 10:01 Ź 1,500\n03/04/2024 10:02 Ź -999\n"
    flags = (
        "--time 1,2 --sensor 3 --value 4 --every 1h --missing -999 --date-order dmy "
        "--duplicates last --decimal , --encoding cp1250 --delivery --undirected"
    )
    args = parser.parse_args([str(save(log.encode("cp1250"))), *flags.split()])
    readings = load_readings(args)
    assert (readings.times, readings.sensors) == (["2024-04-03 10:00"], ["Ź"])
    assert readings.values.tolist() == [[1.5]]
    graph = load_graph(save("Ź b 0,5\n".encode("cp1250"), "links.txt"), args)
    assert (graph.names, graph.delivery.tolist()) == (["Ź", "b"], [0.5, 0.5])


def test_flags_load_no_table_library_and_readers_no_torch():
    code = (
        "import sys, dwda_torch.cli.file_flags; assert 'pyarrow' not in sys.modules; "
        "import dwda_torch.files; assert not {'torch', 'scipy', 'networkx'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.filterwarnings("error::UserWarning")
def test_picking_zones_radius_and_neighbours(save):
    parser = argparse.ArgumentParser()
    for add in (add_reading_flags, add_graph_flags, add_radius_flag):
        add(parser)
    log = save("time,kind,a,b,c\n2024-03-20 09:00,x,1,2,3\n2024-03-20 09:00,y,4,5,6\n")
    flags = "--columns c --columns a --where kind=y --timezone UTC-2 --radius 2km --neighbors"
    args = parser.parse_args([str(log), *flags.split()])
    readings = load_readings(args)
    assert (readings.values.tolist(), str(readings.clock[0])[11:16]) == ([[6, 4]], "11:00")
    positions = save("name,lat,lon\na,0,0\nb,0.01,0\nc,0.03,0\n")
    assert graph_from_positions(positions, args.radius).edges.tolist() == [[0, 1], [1, 0]]
    assert load_graph(save("a b c\nb a\nc a\n"), args).edges.shape == (2, 4)


@pytest.mark.parametrize("family", ["exponential", "erdos-renyi", "geometric"])
def test_a_family_with_too_many_links_is_refused_before_it_is_built(family):
    add_graph_source(parser := argparse.ArgumentParser())
    with pytest.raises(ValueError, match=r"million links.*lower --size"):
        graph_from_source(family, parser.parse_args(["--size", "1000000"]))
