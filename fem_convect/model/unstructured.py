"""The geometry of a mesh read from a file. Its levels differ in degree alone."""

import functools

import numpy as np
from scipy.spatial import KDTree

from fem_convect.arrays import Floats, Indices
from fem_convect.case.meshfile import read_mesh
from fem_convect.case.schema import Domain
from fem_convect.model.geometry import Geometry, Level, block


class Unstructured(Geometry):
    """Every rank holds the file's points and cells; the fields are distributed."""

    def __init__(self, domain: Domain) -> None:
        self._file = file = read_mesh(domain)
        self.dimension, self.cell = file.dimension, file.cell
        self.inner_radius, self.identity = file.inner_radius, file.digest
        self._shape = self.lagrange(file.order, equispaced=True)
        gaps = np.abs(self._shape.points[:, None] - file.reference).sum(axis=2)
        self._cells = file.cells[:, gaps.argmin(axis=1)]

    def level(self, resolution: int, degree: int) -> Level:
        return Level((), degree)

    def order(self, level: Level) -> int:
        return self._file.order

    def cell_count(self, level: Level) -> int:
        return len(self._cells)

    def share(self, level: Level, rank: int, ranks: int) -> tuple[Indices, Floats]:
        cells, points = self._cells, self._file.points
        return cells[block(len(cells), rank, ranks)], points[block(len(points), rank, ranks)]

    def walls(self, corners: Floats, numbers: Indices) -> list[str]:
        return [self._file.walls[tuple(row)] for row in np.sort(numbers).tolist()]

    def extent(self) -> Floats:
        return np.asarray(np.ptp(self._file.points, axis=0))

    def locate(self, level: Level, x: Floats) -> tuple[Indices, Floats]:
        return self._search(x)[:2]

    def section(self, level: Level, height: float) -> tuple[Floats, Floats]:
        """Evenly spread points, less those outside the mesh."""
        count = 400 if self.dimension == 2 else 2000
        even = (np.arange(count) + 0.5) / count
        golden = (np.arange(count) * (5**0.5 - 1) / 2 + 0.25) % 1
        if self.inner_radius is None:
            lateral = np.column_stack([even, golden])[:, : self.dimension - 1]
            x = np.column_stack([lateral * self.extent()[:-1], np.full(count, height)])
        else:
            angle = 2 * np.pi * (even if self.dimension == 2 else golden)
            x = np.column_stack([np.cos(angle), np.sin(angle)])
            if self.dimension == 3:
                z = 2 * even[:, None] - 1
                x = np.hstack([x * np.sqrt(1 - z * z), z])
            x *= self.inner_radius + height
        outside = self._search(x)[2]
        x = x[outside <= outside.min() + 0.05]
        return x, np.ones(len(x))

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._file.points[self._cells].mean(axis=1))

    def _search(self, x: Floats) -> tuple[Indices, Floats, Floats]:
        """Try the cells with the nearest centres in turn. Also says how far outside each is."""
        nearest = self._tree.query(x, k=[*range(1, min(24, len(self._cells)) + 1)])[1]
        cell, local, outside = nearest[:, 0].copy(), np.zeros_like(x), np.full(len(x), np.inf)
        for candidates in nearest.T:
            if not len(todo := np.flatnonzero(outside > 1e-9)):
                break
            found = self._pull_back(x[todo], candidates[todo])
            inside = np.clip(found, 0, 1)
            if self.is_simplex:
                inside /= np.maximum(1, inside.sum(axis=1, keepdims=True))
            gap = np.abs(found - inside).sum(axis=1)
            better = gap < outside[todo]
            todo = todo[better]
            cell[todo], local[todo], outside[todo] = candidates[todo], inside[better], gap[better]
        return cell, local, outside

    def _pull_back(self, x: Floats, cells: Indices) -> Floats:
        nodes = self._file.points[self._cells[cells]]
        local = np.tile(self._shape.points.mean(axis=0), (len(x), 1))
        for _ in range(1 if self.is_simplex and self._file.order == 1 else 5):
            table = np.einsum("apn,pnx->pxa", self._shape.tabulate(1, local)[..., 0], nodes)
            slopes = table[..., 1:] + 1e-14 * np.eye(self.dimension)
            step = np.linalg.solve(slopes, x[..., None] - table[..., :1])[..., 0]
            local = np.clip(local + step, -1, 2)
        return local
