import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy.sparse import coo_array

from dwda_torch.files import graph_from_positions, read_graph

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RING = {(str(i), str(i % 5 + 1)) for i in range(1, 6)}
BOTH_WAYS = RING | {(v, u) for u, v in RING}
PLACES = "name,Longitude (deg),Latitude (deg)\na,10.000,60.000\nb,10.002,60.000\nc,10.000,60.002\n"


def links(graph):
    return {(graph.names[u], graph.names[v]) for u, v in graph.edges.T}


@pytest.mark.parametrize("columns", [["a", "b"], [0, 1], ["source", "target"]])
@pytest.mark.parametrize("index", [None, pd.Index([7, 3, 9, 4, 0], name="index")])
@pytest.mark.parametrize("method", ["to_csv", "to_parquet"])
def test_an_edge_list_from_pandas(tmp_path, columns, index, method):
    getattr(pd.DataFrame(sorted(RING), index, columns), method)(tmp_path / "links")
    assert links(read_graph(tmp_path / "links")) == RING


@pytest.mark.parametrize(
    "content",
    [
        "1 2 5\n2 1 3\n3 2 4\n4 3 5\n5 4 1\n",
        "1: 2, 5\n2: 1, 3\n3: 2, 4\n4: 3, 5\n5: 4, 1\n",
        "1: 2 5\n2: 1 3\n3: 2 4\n4: 3 5\n5: 4 1\n",
        "1,2,5\n2,1,3\n3,2,4\n4,3,5\n5,4,1\n",
    ],
)
def test_lists_of_neighbours(save, content):
    with pytest.raises((UserWarning, ValueError), match="--neighbours"):
        read_graph(save(content))
    assert links(read_graph(save(content), neighbours=True)) == BOTH_WAYS


def test_neighbours_as_networkx_and_spreadsheets_write_them(tmp_path, save):
    graph = nx.wheel_graph(300)
    nx.write_adjlist(graph, tmp_path / "wheel")
    found = read_graph(tmp_path / "wheel", neighbours=True, undirected=True)
    assert links(found) == {(str(u), str(v)) for u, v in graph.to_directed().edges}
    sheet = save('node,neighbours\na,"b, c"\nb,a\nc,a\n')
    assert links(read_graph(sheet, neighbours=True)) == set(zip("aabc", "bcaa", strict=True))


def test_weights_are_no_neighbours(save):
    assert links(read_graph(save("".join(f"{u} {v} 1\n" for u, v in RING)))) == RING


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("form", [coo_array, np.asarray])
def test_matrix_market(tmp_path, symmetry, form):
    matrix = np.roll(np.eye(5), 1, axis=1) / 2
    matrix = matrix + matrix.T if symmetry == "symmetric" else matrix
    scipy.io.mmwrite(tmp_path / "x.mtx", form(matrix), symmetry=symmetry)
    graph = read_graph(tmp_path / "x.mtx", delivery=True)
    assert links(graph) == (RING if symmetry == "general" else BOTH_WAYS)
    assert set(graph.delivery) == {0.5}


def test_matrix_market_keeps_lone_nodes_and_refuses_damage(save):
    banner = "%%MatrixMarket matrix coordinate pattern symmetric\n% a comment\n"
    graph = read_graph(save(banner + "3 3 1\n\n2 1"))
    assert (graph.names, links(graph)) == (["1", "2", "3"], {("1", "2"), ("2", "1")})
    for body in ("3 4 1\n2 1\n", "3 3 2\n2 1\n", "3 3 1\n9 1\n", "3 3 99999999999\n2 1\n", ""):
        with pytest.raises(ValueError, match="not a Matrix Market graph"):
            read_graph(save(banner + body))


@pytest.mark.parametrize("start", ["", 'Creator "a graph [ tool" Version 2 '])
def test_gml_on_one_line_with_parallel_edges(save, start):
    text = "graph [ node [ id 0 ] node [ id 1 ] " + "edge [ source 0 target 1 ] " * 2 + "]"
    assert links(read_graph(save(start + text))) == {("0", "1"), ("1", "0")}


@pytest.mark.parametrize("radius", ["150m", "0.15km", "112 M"])
def test_a_radius_with_a_unit_is_a_great_circle_distance(save, radius):
    assert links(graph_from_positions(save(PLACES), radius)) == {("a", "b"), ("b", "a")}


def test_a_bare_radius_stays_in_degrees(save):
    with pytest.warns(UserWarning, match="in degrees.*m or km"):
        assert len(links(graph_from_positions(save(PLACES), 150))) == 6


@pytest.mark.parametrize("km", [900, 9000, 30_000])
def test_distances_agree_with_the_haversine_formula(save, km):
    places = np.random.default_rng(0).uniform((-90, -180), (90, 180), (60, 2))
    rows = [f"{lon},s{i},hill,{lat}\n" for i, (lat, lon) in enumerate(places)]
    lat, lon = np.radians(places).T[:, :, None]
    haversine = (
        np.sin((lat - lat.T) / 2) ** 2
        + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    )
    distance = 2 * 6371.0088 * np.arcsin(np.sqrt(haversine))
    graph = graph_from_positions(save("lng,station,kind,lat\n" + "".join(rows)), f"{km}km")
    assert graph.edges.tolist() == np.array(np.nonzero((distance > 0) & (distance <= km))).tolist()


def test_a_unit_on_plane_coordinates(save):
    assert len(links(graph_from_positions(save("a 0 0\nb 900 0\nc 2000 0\n"), "1km"))) == 2
    assert len(links(graph_from_positions(save("id,x_km,y_km\na,0,0\nb,1,0\nc,3,0\n"), "1km"))) == 2
    with pytest.warns(UserWarning, match="if they are degrees"):
        graph_from_positions(save("a 60 10\nb 61 10\n"), "1km")
    with pytest.raises(ValueError, match="line 2, column 2: '95' is no latitude"):
        graph_from_positions(save("name,lat,lon\na,95,10\n"), "1km")


def test_a_pasted_space_parts_neighbours(save):
    assert read_graph(save("a\xa0b c\nb a\nc a\n"), neighbours=True).names == ["a", "b", "c"]


def test_the_headings_of_a_parquet_file_are_no_neighbours(tmp_path):
    pd.DataFrame({"who": ["a", "b"], "hears": ["b", "a"]}).to_parquet(tmp_path / "x.parquet")
    assert read_graph(tmp_path / "x.parquet", neighbours=True).names == ["a", "b"]
