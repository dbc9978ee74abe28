"""What is known of each node: its position, and its observation matrix."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..tables.messages import warn
from ..tables.names import key, locate, quoted
from ..tables.numbers import is_number, split_units
from ..tables.source import FilePath
from .named import GraphFile
from .node_table import NodeTable

MAX_LINKS = 100_000_000
EARTH_RADIUS = 6_371_008.8  # the mean, in metres

_METRES = {"mm": 0.001, "cm": 0.01, "ft": 0.3048, "m": 1.0, "km": 1000.0}


def read_positions(
    path: FilePath, *, decimal: str | None = None, encoding: str | None = None
) -> tuple[list[str], np.ndarray]:
    """Read rows of ``name x y [z]`` as names and coordinates, [n, 2 or 3]."""
    return _plane(NodeTable(path, decimal, encoding))


def graph_from_positions(
    path: FilePath, radius: float | str, *, decimal: str | None = None, encoding: str | None = None
) -> GraphFile:
    """Link, both ways, the nodes of a file of positions that are at most ``radius`` apart.

    A bare radius is in the coordinates' own unit. ``"150m"`` or ``"0.15km"`` is a great-circle
    distance between latitudes and longitudes, and a straight one between coordinates in metres.
    """
    from scipy.spatial import KDTree  # slow to import, and readings do not need it

    reach, metric = parse_radius(radius)
    table = NodeTable(path, decimal, encoding)
    if metric and table.degrees:
        points, names = _on_sphere(table), table.names()
        reach = 2 * np.sin(min(reach / EARTH_RADIUS, np.pi) / 2)  # the chord under that arc
    else:
        names, points = _plane(table)
        if metric:
            points = points * _metres(table, points)
    tree, reach = KDTree(points), reach * (1 + 1e-9)  # 0.4 - 0.3 is just over 0.1
    if tree.count_neighbors(tree, reach) - len(names) > MAX_LINKS:
        raise ValueError(f"{path}: more than the limit of {MAX_LINKS:,} links; lower --radius")
    pairs = tree.query_pairs(reach, output_type="ndarray").astype(np.int64).T
    edges = np.hstack([pairs, pairs[::-1]])
    return GraphFile(names, np.ascontiguousarray(edges[:, np.lexsort(edges[::-1])]))


def parse_radius(radius: float | str) -> tuple[float, bool]:
    """The radius, in metres if it has a unit, and whether it has."""
    number, *unit = re.split(r"(k?m)$", str(radius).strip().lower())
    try:
        size = float(number) * _METRES[unit[0]] if unit else float(radius)
    except ValueError:
        size = np.nan
    if not size > 0:
        raise ValueError(f"--radius must be positive, as in 150, 150m or 0.15km (got {radius})")
    return size, bool(unit)


def _plane(table: NodeTable) -> tuple[list[str], np.ndarray]:
    columns, degrees = table.columns, table.degrees
    if {"x", "y"} <= set(table.keys):
        columns = [table.keys.index(axis) for axis in "xyz" if axis in table.keys]
    elif degrees:
        numeric = all(is_number(cell) for i in columns for cell in table.sample(i))
        columns = columns if numeric and len(columns) <= 3 else sorted(degrees)
    if len(columns) not in (2, 3) or table.name in columns:
        raise ValueError(
            f"{table.path}: expected a name and 2 or 3 coordinates a row; write 'name x y'"
        )
    if set(degrees) & set(columns):
        warn(
            f"{table.path}: latitude and longitude are taken as plane coordinates, so the radius "
            "is in degrees; give it in m or km, as in --radius 150m, for true distances"
        )
    return table.names(), table.numbers(table.cells(*columns))


def _on_sphere(table: NodeTable) -> np.ndarray:
    angles = table.cells(*table.degrees)
    numbers = table.numbers(split_units(angles)[0])
    if (beyond := np.abs(numbers) > (90, 360)).any():
        problem = "is no latitude or longitude; give it in decimal degrees"
        raise angles.error(beyond.T.ravel(), problem)
    north, east = np.radians(numbers).T
    points = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return np.column_stack(points)


def _metres(table: NodeTable, points: np.ndarray) -> float:
    """The length of the unit of plane coordinates."""
    units = {unit for h in table.header for unit in re.findall(r"[(\[_]([a-z]+)[)\]]?$", h)}
    if len(known := units & set(_METRES)) == 1:
        return _METRES[known.pop()]
    if (np.abs(points[:, :2]) <= 180).all():
        warn(
            f"{table.path}: the coordinates are taken as metres; if they are degrees, head their "
            "columns latitude and longitude"
        )
    return 1.0


@dataclass(frozen=True, eq=False)
class Observation:
    """What each node measures: its p readings are ``H[node] @ x`` plus noise.

    Attributes:
        nodes: The nodes that have readings, in the order of their first column.
        components: The names of the d components of x.
        H: float64, [nodes, p, d], padded with zeros where a node has fewer readings.
    """

    nodes: list[str]
    components: list[str]
    H: np.ndarray
    # For each column of readings, its node and its row of that node's matrix.
    _slots: np.ndarray = field(repr=False)

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Turn readings [T, columns] into [T, nodes, p], padded with NaN."""
        node, row = self._slots
        if values.ndim != 2 or values.shape[1] != len(node):
            raise ValueError(f"Expected readings of shape [T, {len(node)}] (got {values.shape})")
        arranged = np.full((len(values), *self.H.shape[:2]), np.nan)
        arranged[:, node, row] = values
        return arranged


def read_observation(
    path: FilePath,
    sensors: Sequence[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Observation:
    """Read a row for each column of readings in ``sensors``: its name, then d coefficients.

    A header may name the components. A column headed ``node`` says which node takes the reading.
    """
    table = NodeTable(path, decimal, encoding)
    owner = next((i for i in table.columns if table.keys[i] == "node"), None)
    columns = [i for i in table.columns if i != owner]
    if not columns:
        raise ValueError(f"{path}: no coefficients; write each row as 'name 1 0 ...'")
    components = [table.headings[i] or f"x{k}" for k, i in enumerate(columns, 1)]
    if len(set(components)) < len(components):
        raise ValueError(f"{path}: two components share a name in {quoted(components)}; rename one")
    names, coefficients = table.names(), table.numbers(table.cells(*columns))
    found = locate(sensors, names)
    if absent := [s for s, row in zip(sensors, found, strict=True) if row is None]:
        raise ValueError(f"{path}: no row for sensor {quoted(absent)}; add its coefficients")
    rows = [row for row in found if row is not None]
    if unused := sorted(set(range(len(names))) - set(rows)):
        warn(f"{path}: no readings for {quoted([names[i] for i in unused])}, so the row is ignored")

    given = [""] * len(names) if owner is None else table.cells(owner).text.to_pylist()
    spelled = {key(node): node for node in reversed(given) if node}
    members: dict[str, list[int]] = {}
    for column, (sensor, row) in enumerate(zip(sensors, rows, strict=True)):
        members.setdefault(spelled.get(key(given[row]), sensor), []).append(column)
    slots = np.zeros((2, len(sensors)), np.int64)
    for node, group in enumerate(members.values()):
        slots[0, group], slots[1, group] = node, np.arange(len(group))
    H = np.zeros((len(members), slots[1].max(initial=0) + 1, len(columns)))
    H[slots[0], slots[1]] = coefficients[rows]
    return Observation(list(members), components, H, slots)
