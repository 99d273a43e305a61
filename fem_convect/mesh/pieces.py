"""The reference cell cut into small pieces, one for each particle."""

import itertools
from dataclasses import dataclass

import numpy as np

from fem_convect.arrays import Floats, Indices
from fem_convect.mesh.geometry import Geometry

# By dimension, the lines through a piece along each other axis.
_LINES = {2: 8, 3: 4}


def lines_of_nodes(geometry: Geometry, degree: int) -> Floats:
    """Return where the nodes are along each axis. A simplex's count as evenly spaced."""
    points = geometry.lagrange(degree, geometry.is_simplex).points
    return np.asarray(np.unique(np.round(points[:, 0], 13)))


@dataclass(frozen=True)
class Lines:
    """Parallel lines that integrate over a piece: the shares of its corners in each one's two
    ends, and their weights. `edges` are the pairs of corners that are joined in their direction."""

    starts: Floats
    ends: Floats
    weights: Floats
    edges: Indices


@dataclass(frozen=True)
class Pieces:
    """The pieces of a reference cell.

    `corners` are numbers of `places`, and no piece spans a line of nodes.
    """

    places: Floats
    corners: Indices
    volumes: Floats
    is_simplex: bool
    nodes: Floats

    @staticmethod
    def of(geometry: Geometry, degree: int, count: int) -> "Pieces":
        """Cut a cell into so many pieces between two nodes, along each axis."""
        d, lines = geometry.dimension, lines_of_nodes(geometry, degree)
        line = np.interp(np.arange(count * degree + 1) / count, np.arange(degree + 1), lines)
        boxes, shape = np.array([*np.ndindex(*[len(line) - 1] * d)]), (len(line),) * d
        if geometry.is_simplex:  # Kuhn's, in coordinates that are sums of the cell's own
            steps = [np.eye(d, dtype=int)[[*order]] for order in itertools.permutations(range(d))]
            paths = np.pad(np.cumsum(steps, axis=1), [(0, 0), (1, 0), (0, 0)])
            steps = -np.diff((boxes[:, None, None] + paths).reshape(-1, d + 1, d), append=0)
            lattice = steps[(steps >= 0).all(axis=(1, 2))]
            volumes = np.full(len(lattice), 1 / len(lattice) / (2 if d == 2 else 6))
        else:
            lattice = boxes[:, None] + np.array([*np.ndindex(*[2] * d)])
            volumes = np.diff(line)[boxes].prod(axis=1)
        used, corners = np.unique(np.ravel_multi_index(lattice.T, shape).T, return_inverse=True)
        places = line[np.column_stack(np.unravel_index(used, shape))]
        nodes = geometry.lagrange(degree, is_simplex := geometry.is_simplex).points
        return Pieces(places, corners.reshape(len(lattice), -1), volumes, is_simplex, nodes)

    @property
    def middles(self) -> Floats:
        """The middle of each piece, in the reference cell."""
        return np.asarray(self.places[self.corners].mean(axis=1))

    @property
    def hats(self) -> Floats:
        """The share of each node in each piece, where the corners of the pieces are the nodes."""
        is_at = np.abs(self.places[:, None] - self.nodes).sum(axis=2) < 1e-9
        return np.asarray(is_at[self.corners].mean(axis=1))

    def directions(self) -> list[Lines]:
        """Return lines that integrate over the pieces, along each direction that an edge has."""
        d = self.places.shape[1]
        points, shares = np.polynomial.legendre.leggauss(_LINES[d])
        across = np.array([*itertools.product((points + 1) / 2, repeat=d - 1)])
        weights = np.prod([*itertools.product(shares / 2, repeat=d - 1)], axis=1)
        if self.is_simplex:
            pairs = itertools.combinations(range(d + 1), 2)
            return [_along_edge(pair, across, weights) for pair in pairs]
        corners, found = np.array([*np.ndindex(*[2] * d)]), []
        for axis in range(d):
            ends = (np.insert(across, axis, end, axis=1)[:, None] for end in (0, 1))
            first, last = (np.where(corners, at, 1 - at).prod(axis=2) for at in ends)
            edges = np.column_stack([np.flatnonzero(corners[:, axis] == end) for end in (0, 1)])
            found.append(Lines(first, last, weights, edges))
        return found


def _along_edge(pair: tuple[int, int], across: Floats, weights: Floats) -> Lines:
    """Return lines along one edge of a simplex by Duffy's map: the edge shrinks toward each
    other corner in turn.
    """
    units = np.eye(across.shape[1] + 2)
    ends = units[[*pair], None].repeat(len(across), axis=1)
    others = np.delete(units, pair, axis=0)
    for power, (corner, part) in enumerate(zip(others, across.T, strict=True), start=1):
        ends = ends + part[:, None] * (corner - ends)
        weights = weights * (1 - part) ** power
    return Lines(ends[0], ends[1], weights / weights.sum(), np.array([pair]))
