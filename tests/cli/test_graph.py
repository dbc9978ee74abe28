import argparse
import math

import networkx as nx
import pytest

from dwda_torch.cli import flags
from dwda_torch.cli import graph as command


@pytest.fixture
def report(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder, and return its lines by name."""
    monkeypatch.chdir(tmp_path)

    def run(*argv):
        parser = argparse.ArgumentParser()
        flags.graph(parser)
        command.run(parser.parse_args(argv))
        return {line[:20].strip(): line[20:] for line in capsys.readouterr().out.splitlines()}

    return run


def first_number(text):
    return float(text.split()[0].rstrip(";"))


def test_a_path_against_closed_forms(report, tmp_path):
    lines = report("path", "--size", "21", "--rule", "metropolis")
    assert (lines["nodes"], lines["diameter"], lines["nu"]) == ("21", "20", "10")
    gap = 2 / 3 * (1 - math.cos(math.pi / 21))
    assert first_number(lines["spectral gap"]) == pytest.approx(gap, rel=1e-3)
    assert lines["gamma"] == f"1 - {3.0**-10:.3g}"
    assert lines["pi"].startswith("uniform")
    assert first_number(lines["cut nodes"]) == 19
    (picture,) = tmp_path.glob("runs/graph-*/graph.png")
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_equal_weights_favour_the_hub_of_a_star(report):
    # pi is in proportion to the degree plus one: 5/13 for the hub, 2/13 for a leaf.
    line = report("star", "--size", "5", "--rule", "uniform")["pi"]
    assert first_number(line) == pytest.approx(5 / 13 - 1 / 5, abs=1e-3)
    assert "to 1.92 (0)" in line
    lines = report("star", "--size", "5", "--rule", "pushsum")
    assert lines["pi"].startswith("uniform") and lines["gamma"].startswith("left out")


def test_a_file_keeps_its_names_and_its_largest_part_is_measured(report, tmp_path):
    (tmp_path / "net.csv").write_text("sender,receiver\nx,y\nroof,hall\nhall,$lab$\n")
    lines = report("net.csv", "--undirected", "--plot", "net.svg")
    assert lines["strongly connected"] == "no; cut off: x, y"
    assert lines["diameter"] == "2"
    assert lines["cut nodes"].endswith(": hall")
    assert "<svg" in (tmp_path / "net.svg").read_text()


def test_a_graph_without_a_cycle_has_nothing_to_measure(report):
    lines = report("path", "--directed", "--size", "4")
    assert "nothing to measure" in lines["largest part"] and "spectral gap" not in lines


def test_a_large_graph_says_what_it_leaves_out(report, tmp_path):
    lines = report("cycle", "--directed", "--size", "60000")
    assert first_number(lines["spectral gap"]) / (1 - math.cos(math.pi / 60000)) == pytest.approx(
        1, rel=1e-3
    )
    for name in ("nu", "gamma", "cut nodes", "picture"):
        assert lines[name].startswith("left out: ") and "above" in lines[name]
    assert not list(tmp_path.iterdir())


def test_bad_requests_are_refused_before_any_output(report, tmp_path):
    (tmp_path / "net.svg").write_text("a b\nb a\n")
    for argv, message in (
        (["ring"], "there is no graph"),
        (["path", "--plot", "x.txt"], "picture format"),
        (["net.svg", "--plot", "net.svg"], "also the input"),
        (["cycle", "--directed", "--rule", "metropolis"], "undirected"),
    ):
        with pytest.raises(ValueError, match=message):
            report(*argv)
    assert [path.name for path in tmp_path.iterdir()] == ["net.svg"]


def test_a_published_topology_against_networkx(report, real_data):
    path = real_data / "topologies" / "Geant2012.graphml"
    lines, peer = report(str(path)), nx.read_graphml(path)
    assert int(lines["diameter"]) == nx.diameter(peer)
    expected = {peer.nodes[node]["label"] for node in nx.articulation_points(peer)}
    assert set(lines["cut nodes"].split(": ")[1].split(", ")) == expected
