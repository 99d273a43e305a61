"""Values at points that make no grid, interpolated linearly in their Delaunay triangles."""

from collections.abc import Sequence

import numpy as np
from scipy import spatial

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case.data.axes import ANGLES, Coordinate, directions
from fem_convect.case.data.samples import Places

# The triangle that holds a point is sought among so many whose middles are nearest, in turn.
_CANDIDATES = (4, 24, 200)
# So many pairs of a point and a triangle are tried at a time.
_CHUNK = 500_000
# A point takes nothing from a corner whose weight is less than this.
_NO_WEIGHT = 1e-6
# A point counts as in a triangle that it misses by this part of it, as along a parallel.
_NEAR = 0.05
# A triangle on the sphere that is this many times as wide as the usual one spans a void.
_VOID = 10


class Scattered:
    """An `Interpolant` of points in a plane, in space, or on a sphere."""

    def __init__(
        self,
        coordinates: Sequence[Coordinate],
        values: Floats,
        missing: float | str | None,
        is_nearest: bool,
    ) -> None:
        places = {each.word: each.values for each in coordinates}
        #: The coordinates of its points, by axis.
        self.places = places
        self.knots = {word: np.array([v.min(), v.max()]) for word, v in places.items()}
        self._is_sphere, self._is_nearest = {*places} == {*ANGLES}, is_nearest
        self._is_round = {*ANGLES} <= {*places}
        x, gaps = self._positions(places), ~np.isfinite(values).all(axis=0)
        if gaps.all():
            raise ValueError("all its values are missing.")
        self._gaps = gaps if missing is None and gaps.any() else None
        self.values = values.copy()
        if isinstance(missing, float):
            self.values[:, gaps] = missing
        elif gaps.any():
            self.values[:, gaps] = values[:, ~gaps][:, spatial.KDTree(x[~gaps]).query(x[gaps])[1]]
        self._tree = spatial.KDTree(x)
        try:
            self._triangulate(x)
        except spatial.QhullError:
            raise ValueError("its points lie on one line or plane, or are too few.") from None

    def _positions(self, places: Places) -> Floats:
        """Return Cartesian coordinates. Axes of unlike kinds are each scaled to their range."""
        words = [word for word in self.knots if not (self._is_round and word in ANGLES)]
        spans = {word: np.ptp(self.knots[word]) for word in words}
        if not {*words} & {*ANGLES, "time"}:
            spans = dict.fromkeys(words, max(spans.values(), default=1.0))
        along = dict(places)
        if "longitude" in words:
            first = self.knots["longitude"].mean() - 180
            along["longitude"] = first + (places["longitude"] - first) % 360
        x = [(along[word] - self.knots[word][0]) / spans[word] for word in words]
        if not self._is_round:
            return np.column_stack(x)
        up = directions(places["longitude"], places["latitude"])[0]
        if not x:
            return np.asarray(up.T)
        return np.asarray((up * (2 - x[0] if "depth" in words else 1 + x[0])).T)

    def _triangulate(self, x: Floats) -> None:
        if not self._is_sphere:
            self._delaunay = spatial.Delaunay(x)
            return
        hull = spatial.ConvexHull(np.vstack([x, np.zeros(3)]))
        heights = -hull.equations[:, 3]
        widths = np.sqrt(1 - heights.clip(max=1) ** 2)
        is_kept = (heights > _NO_WEIGHT) & (hull.simplices < len(x)).all(axis=1)
        self._corners = hull.simplices[is_kept]
        self._is_void = widths[is_kept] > _VOID * np.quantile(widths[is_kept], 0.9)
        self._inverses = np.linalg.pinv(x[self._corners])
        self._middles = spatial.KDTree(x[self._corners].mean(axis=1))

    def _on_sphere(self, x: Floats) -> tuple[Indices, Floats]:
        """Return the triangle that each direction is in or nearest to, and its corners' weights."""
        faces, weights = np.zeros(len(x), dtype=int), np.full((len(x), 3), -np.inf)
        for count in _CANDIDATES:
            left = np.flatnonzero(weights.min(axis=1) < -_NO_WEIGHT)
            ranks = [*range(1, 1 + min(count, len(self._corners)))]
            for part in np.array_split(left, 1 + len(left) * count // _CHUNK):
                near = self._middles.query(x[part], ranks)[1]
                found = np.einsum("px,pfxc->pfc", x[part], self._inverses[near])
                best = np.arange(len(part)), found.min(axis=2).argmax(axis=1)
                faces[part], weights[part] = near[best], found[best]
        return faces, weights

    def _weights(self, places: Places) -> tuple[Indices, Floats, Floats]:
        """Return each point's corners, their weights, and how far outside it is if it is."""
        x = self._positions(places)
        if self._is_sphere:
            faces, weights = self._on_sphere(x)
            corners = self._corners[faces]
            is_outside = (weights.min(axis=1) < -_NEAR) | self._is_void[faces]
        else:
            cells = self._delaunay.find_simplex(x, tol=_NO_WEIGHT)
            cells[cells < 0] = self._delaunay.find_simplex(x[cells < 0], tol=_NEAR)
            maps = self._delaunay.transform[cells]
            weights = np.einsum("pcx,px->pc", maps[:, :-1], x - maps[:, -1])
            weights = np.column_stack([weights, 1 - weights.sum(axis=1)])
            corners, is_outside = self._delaunay.simplices[cells], cells < 0
        weights = weights.clip(0)
        distances, is_alone = np.zeros(len(x)), is_outside | self._is_nearest
        distances[is_alone], nearest = self._tree.query(x[is_alone])
        corners[is_alone], weights[is_alone] = nearest[:, None], 1.0
        return corners, weights / weights.sum(axis=1, keepdims=True), distances * is_outside

    def __call__(self, places: Places) -> Floats:
        corners, weights, _ = self._weights(places)
        return np.asarray((self.values[:, corners] * weights).sum(axis=2))

    def beyond(self, places: Places, slack: float) -> dict[str, Mask]:
        """Return which points lie outside the triangles, by more than this part of their range."""
        return dict.fromkeys(self.knots, self._weights(places)[2] > slack)

    def gap(self, places: Places, is_region: bool) -> dict[str, float] | None:
        """Return a point that needs a missing value, if there is one."""
        if self._gaps is None:
            return None
        corners, weights, _ = self._weights(places)
        is_needy = (self._gaps[corners] * weights).sum(axis=1) > _NO_WEIGHT
        if is_region:  # a hole may be narrower than the points' spacing
            x = self._positions(places)
            reach = (tree := spatial.KDTree(x)).query(x, [2])[0].max()
            distances, nearest = tree.query(self._tree.data[self._gaps])
            is_needy[nearest[distances < reach]] = True
        points = np.flatnonzero(is_needy)
        return {w: float(places[w][points[0]]) for w in self.knots} if len(points) else None
