"""Voronoi diagrams, each with interpolation on its Delaunay dual (Hüttig and Stemmer, 2.1, 2.2).

Points in layers have a dual of prisms, whose corners lie on one sphere. Any cut of those into
simplices would be arbitrary, so they are left whole: the diagram of one layer is extruded.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import ConvexHull, Delaunay, KDTree

from fem_convect.arrays import Floats, Indices

#: A shift, over the domain's size, that settles ties among points on one sphere, such as images.
_NUDGE = 1e-9
#: A face under this share of its nodes' distance, to the power of its dimension, is such a tie.
_SLIVER = 1e-5
_LONGEST_WALK = 1000


class Faces(NamedTuple):
    """Each face lies midway between its `pair` of nodes, at right angles to their line."""

    pair: Indices
    area: Floats
    centre: Floats

    def where(self, chosen: Indices) -> "Faces":
        """The faces that are selected."""
        return Faces(self.pair[chosen], self.area[chosen], self.centre[chosen])


class Diagram(ABC):
    """The cells of `points`. The outermost are open, and their faces mean nothing."""

    points: Floats

    @abstractmethod
    def _faces(self) -> Faces: ...

    @abstractmethod
    def weights(self, x: Floats) -> tuple[Indices, Floats]:
        """For each place, the corners of the dual's cell that holds it, and their weights."""

    def faces(self) -> Faces:
        """The faces of the cells, each listed once."""
        faces = self._faces()
        first, second = self.points[faces.pair.T]
        least = _SLIVER * np.linalg.norm(second - first, axis=1) ** (first.shape[1] - 1)
        return faces.where(np.flatnonzero(faces.area > least))

    def levelled(self, x: Floats) -> Floats:
        """Where to interpolate, so that a field which varies only with height comes out right."""
        return x

    def interpolation(self, x: Floats) -> sparse.csr_array:
        """The matrix from values at the points to those at `x`. It is exact for a linear field."""
        corners, weights = self.weights(x)
        rows = np.arange(0, corners.size + 1, corners.shape[1], dtype=np.int32)
        shape = len(x), len(self.points)
        return sparse.csr_array((weights.ravel(), corners.ravel().astype(np.int32), rows), shape)


class Scattered(Diagram):
    """The diagram of any points in the plane or in space."""

    def __init__(self, points: Floats) -> None:
        self.points = points
        nudge = np.random.default_rng(0).uniform(-_NUDGE, _NUDGE, points.shape)
        self._dual = Delaunay(points + nudge * np.ptp(points, axis=0).max())
        self._finder = _Finder(_lifted(self._dual.points), self._dual)

    def _faces(self) -> Faces:
        return _faces_of(self._dual)

    def weights(self, x: Floats) -> tuple[Indices, Floats]:
        corners, shares = self._finder(_lifted(x))
        return corners, shares / shares.sum(axis=1, keepdims=True)


class Lattice(Diagram):
    """The diagram of every combination of these coordinates, with the last changing fastest."""

    def __init__(self, axes: Sequence[Floats]) -> None:
        self._axes = axes
        self._numbers = np.arange(np.prod([len(a) for a in axes])).reshape([len(a) for a in axes])
        self.points = product(axes)

    def _faces(self) -> Faces:
        edges = [_edges(axis) for axis in self._axes]
        found = []
        for axis, own in enumerate(edges):
            centres, widths = [(e[1:] + e[:-1]) / 2 for e in edges], [np.diff(e) for e in edges]
            centres[axis], widths[axis] = own[1:-1], np.ones(len(own) - 2)
            pair = [np.delete(self._numbers, end, axis).ravel() for end in (-1, 0)]
            found.append(Faces(np.column_stack(pair), product(widths).prod(1), product(centres)))
        return _joined(found)

    def weights(self, x: Floats) -> tuple[Indices, Floats]:
        found = np.zeros((len(x), 1), dtype=np.int64), np.ones((len(x), 1))
        for axis, along in zip(self._axes, x.T, strict=True):
            found = _extruded(*found, axis, along)
        return found


class Projected(Diagram):
    """The diagram of the same directions at each radius, with the radius changing fastest."""

    def __init__(self, directions: Floats, radii: Floats) -> None:
        self._directions, self._radii = directions, radii
        dimension = directions.shape[1]
        self.points = (directions[:, None] * radii[:, None]).reshape(-1, dimension)
        # The convex hull of points on a sphere is their Delaunay triangulation.
        self._hull = ConvexHull(directions)
        self._finder = _Finder(directions, self._hull)

    def _faces(self) -> Faces:
        (count, d), levels = self._directions.shape, len(self._radii)
        edges, (pair, ends) = _edges(self._radii), self._rims()
        # Each cone is capped by the plane that touches the unit sphere, in a piece for each rim.
        axes, cones = self._directions[pair.T], pair.T.ravel()
        arms = ends[:, None] - axes
        pieces = np.linalg.norm(np.cross(*arms) / 2 if d == 3 else arms[0], axis=-1).ravel()
        centres = (axes + arms.mean(axis=0) * (d - 1) / d).reshape(-1, d)
        caps = np.bincount(cones, pieces, count)
        moments = np.column_stack([np.bincount(cones, pieces * x, count) for x in centres.T])
        below = (np.arange(count)[:, None] * levels + np.arange(levels - 1)).ravel()
        radial = Faces(
            np.column_stack([below, below + 1]),
            np.outer(caps, edges[1:-1] ** (d - 1)).ravel(),
            ((moments / caps[:, None])[:, None] * edges[1:-1, None]).reshape(-1, d),
        )
        size = np.linalg.norm(np.cross(*ends) / 2 if d == 3 else ends[0], axis=1)
        spans = np.diff(edges ** (d - 1))
        scale = (d - 1) / d * np.diff(edges**d) / spans
        lateral = Faces(
            (pair[:, None] * levels + np.arange(levels)[:, None]).reshape(-1, 2),
            np.outer(size, spans).ravel(),
            (ends.mean(axis=0)[:, None] * scale[:, None]).reshape(-1, d),
        )
        return _joined([radial, lateral])

    def _rims(self) -> tuple[Indices, Floats]:
        """Neighbouring directions, and the two ends of the rim between their caps."""
        simplices, planes = self._hull.simplices.astype(np.int64), self._hull.equations
        corners = planes[:, :-1] / np.maximum(-planes[:, -1:], 1e-3)  # an arc's chord has none
        if simplices.shape[1] == 2:
            return simplices, np.array([corners, corners])
        one, opposite = np.nonzero(self._hull.neighbors > np.arange(len(simplices))[:, None])
        pair = simplices[one[:, None], (opposite[:, None] + [1, 2]) % 3]
        return pair, corners[np.array([one, self._hull.neighbors[one, opposite]])]

    def levelled(self, x: Floats) -> Floats:
        """Move each place onto the flat facet between the nodes at its radius."""
        shares = self._finder(x / np.linalg.norm(x, axis=1, keepdims=True))[1]
        return np.asarray(x / shares.sum(axis=1, keepdims=True))

    def weights(self, x: Floats) -> tuple[Indices, Floats]:
        radius = np.linalg.norm(x, axis=1)
        corners, shares = self._finder(x / radius[:, None])
        total = shares.sum(axis=1)
        return _extruded(corners, shares / total[:, None], self._radii, radius * total)


class _Finder:
    """Finds the simplex whose corners sum to a vector with no negative share (equation 3).

    It walks there from the simplex with the nearest middle, as the paper's section 3.1 suggests.
    SciPy's own search tries every simplex once it has met a flat one.
    """

    def __init__(self, vectors: Floats, dual: Delaunay | ConvexHull) -> None:
        self._simplices, self._neighbours = dual.simplices.astype(np.int64), dual.neighbors
        corners = vectors[self._simplices]
        self._tree = KDTree(corners.mean(axis=1))
        corners[np.linalg.det(corners) == 0] = np.eye(corners.shape[1])  # on the hull alone
        self._inverses = np.linalg.inv(corners)

    def __call__(self, x: Floats) -> tuple[Indices, Floats]:
        simplex, shares, lost = self._tree.query(x)[1], np.empty(x.shape), np.arange(len(x))
        for _ in range(_LONGEST_WALK):
            shares[lost] = np.vecmat(x[lost], self._inverses[simplex[lost]])
            lost = lost[shares[lost].min(axis=1) < -1e-6]
            if not len(lost):
                return self._simplices[simplex], shares
            simplex[lost] = self._neighbours[simplex[lost], shares[lost].argmin(axis=1)]
        raise AssertionError("the images of the nodes must enclose every face")


def _lifted(x: Floats) -> Floats:
    return np.column_stack([x, np.ones(len(x))])


def product(axes: Sequence[Floats]) -> Floats:
    """Every combination of these coordinates, a row for each."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _edges(nodes: Floats) -> Floats:
    """The edges of the cells along a line."""
    return np.concatenate([nodes[:1], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]])


def _joined(parts: Sequence[Faces]) -> Faces:
    return Faces(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def _extruded(
    corners: Indices, weights: Floats, nodes: Floats, x: Floats
) -> tuple[Indices, Floats]:
    """Weights within a layer, times those between the two layers at `nodes` that enclose `x`."""
    below = np.clip(np.searchsorted(nodes, x) - 1, 0, len(nodes) - 2)
    share = ((x - nodes[below]) / np.diff(nodes)[below])[:, None]
    first = corners * len(nodes) + below[:, None]
    return np.hstack([first, first + 1]), np.hstack([weights * (1 - share), weights * share])


def _circumcentres(corners: Floats) -> Floats:
    arms = corners[:, 1:] - corners[:, :1]
    is_flat = np.linalg.det(arms) == 0  # only on the hull, among cells that are open anyway
    arms[is_flat] = np.eye(arms.shape[1])
    halves = np.square(arms).sum(axis=2, keepdims=True) / 2
    centres: Floats = corners[:, 0] + np.linalg.solve(arms, halves)[..., 0]
    return centres


def _faces_of(dual: Delaunay) -> Faces:
    """The face across an edge of the dual has the circumcentres round that edge for corners."""
    points, d = dual.points, dual.ndim
    simplices = np.sort(dual.simplices, axis=1).astype(np.int64)
    edges = simplices[:, list(itertools.combinations(range(d + 1), 2))]
    keys, face, counts = np.unique(
        (edges[..., 0] * len(points) + edges[..., 1]).ravel(),
        return_inverse=True,
        return_counts=True,
    )
    pair = np.column_stack(np.divmod(keys, len(points)))
    corners = np.repeat(_circumcentres(points[simplices]), edges.shape[1], axis=0)

    def summed(values: Floats) -> Floats:
        return np.column_stack([np.bincount(face, each) for each in values.T])

    middle = summed(corners) / counts[:, None]
    arms = corners - middle[face]
    if d == 2:
        return Faces(pair, np.bincount(face, np.linalg.norm(arms, axis=1)), middle)
    normal = points[pair[:, 1]] - points[pair[:, 0]]
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    across = np.cross(normal, np.eye(3)[np.abs(normal).argmin(axis=1)])
    angle = np.arctan2(*((arms * each[face]).sum(1) for each in (across, np.cross(normal, across))))
    order = np.lexsort([angle, face])
    face, arms = face[order], arms[order]
    following, ends = np.arange(1, len(face) + 1), np.cumsum(counts)
    following[ends - 1] = ends - counts
    slices = np.linalg.norm(np.cross(arms, arms[following]), axis=1) / 2
    area = np.bincount(face, slices)
    moment = summed((arms + arms[following]) * slices[:, None] / 3)
    return Faces(pair, area, middle + moment / np.maximum(area, 1e-300)[:, None])
