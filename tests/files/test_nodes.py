import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dwda_torch.files import graph_from_positions, read_observation, read_positions

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    "content",
    [
        "007 0.5 1\nb -2 3\n",
        "# name x y\n007  0.5  1\nb     -2  3\n",
        "Floor plan\nOrt;Ost;Nord\n007;0,5;1\nb;-2;3\n",
        "Y,X,id,room\n1,0.5,007,hall\n3,-2,b,lab\n",
        ",name,x,y\n0,007,0.5,1\n1,b,-2,3\n",
    ],
)
def test_positions(save, content):
    names, points = read_positions(save(content))
    assert names == ["007", "b"]
    assert_array_equal(points, [[0.5, 1], [-2, 3]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a 1\nb 2\n", "2 or 3 coordinates"),
        ("a,1,2\nb,3,\n", "line 2, column 3: the number is missing"),
        ("name,east,north\na,1,2,3\n", "line 2: more cells"),
        ("a,1,x\nb,3,4\n", "line 1, column 3"),
        ("a 1 2\na 3 4\n", "line 2.*repeats"),
    ],
)
def test_bad_positions(save, content, message):
    with pytest.raises(ValueError, match=message):
        read_positions(save(content))


@pytest.mark.parametrize("radius", [0.01, 0.4, np.inf])
def test_links_are_the_pairs_within_the_radius(save, radius):
    points = np.random.default_rng(0).random((20, 3))
    path = save("".join(f"n{i} {x} {y} {z}\n" for i, (x, y, z) in enumerate(points)))
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    expected = np.nonzero((distance > 0) & (distance <= radius))
    assert_array_equal(graph_from_positions(path, radius).edges, expected)


def test_the_radius_is_inclusive_and_positive(save):
    path = save("a 0.3 0\nb 0.4 0\n")
    assert graph_from_positions(path, 0.1).edges.shape == (2, 2)
    with pytest.raises(ValueError, match="--radius"):
        graph_from_positions(path, np.nan)


def test_observation_groups_columns_by_node(save):
    path = save("sensor,node,east,north\nb,,5,6\na2,a,3,4\na1,a,1,2\n")
    observation = read_observation(path, ["a1", "b", "a2"])
    assert (observation.nodes, observation.components) == (["a", "b"], ["east", "north"])
    assert_array_equal(observation.H, [[[1, 2], [3, 4]], [[5, 6], [0, 0]]])
    assert_array_equal(observation.arrange(np.array([[7, 8, 9]])), [[[7, 9], [8, np.nan]]])


@pytest.mark.parametrize(
    ("header", "components"), [("", ["x1", "x2"]), ("sensor 0 1\n", ["0", "1"])]
)
def test_observation_header_is_optional(save, header, components):
    observation = read_observation(save(header + "1 1 0\n2 0 1\n"), ["2", "1"])
    assert (observation.nodes, observation.components) == (["2", "1"], components)
    assert_array_equal(observation.H, [[[0, 1]], [[1, 0]]])


def test_observation_names_missing_and_spare_rows(save):
    path = save("a 1 0\nb 0 1\n")
    with pytest.raises(ValueError, match="no row for sensor 'c'"):
        read_observation(path, ["a", "c"])
    with pytest.warns(UserWarning, match="no readings for 'b'"):
        read_observation(path, ["a"])


def test_spellings_of_a_node_are_one_node(save):
    path = save("sensor,node,east,north\nu,Mast,1,0\nv,mast ,0,1\n")
    assert read_observation(path, ["u", "v"]).nodes == ["Mast"]
