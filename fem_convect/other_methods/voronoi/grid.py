"""One rank's cells and faces, and the sparse operators from nodes to faces and back."""

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.spatial import KDTree

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case.schema import Mesh
from fem_convect.other_methods.voronoi.diagram import Faces
from fem_convect.other_methods.voronoi.domain import INSIDE, Domain
from fem_convect.other_methods.voronoi.points import diagram_of

type Matrix = sparse.csr_array


def scaled(factors: Floats, matrix: Matrix) -> Matrix:
    """Each row times its factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def entries(values: Floats, rows: Indices, columns: Indices, shape: tuple[int, int]) -> Matrix:
    """The matrix that sums these, less any that are zero or whose row it lacks."""
    values, rows, columns = np.broadcast_arrays(values, rows, columns)
    kept = (rows >= 0) & (rows < shape[0]) & (values != 0)
    places = rows[kept].astype(np.int32), columns[kept].astype(np.int32)
    return sparse.csr_array((values[kept], places), shape)


class Grid:
    """Each rank owns a run of the nodes, and computes every face of their cells.

    A vector holds the velocity, pressure and temperature of each node in turn. `extensions` take
    it, with the neighbours' values, to each field at all the points, images included. The other
    operators start from there.
    """

    def __init__(self, domain: Domain, mesh: Mesh, resolution: int, comm: MPI.Intracomm) -> None:
        self.domain, self.resolution, self.comm = domain, resolution, comm
        self.diagram = diagram_of(domain, mesh, resolution)
        points, d = self.diagram.points, domain.dimension
        self.width = d + 2
        is_node = domain.is_inside(points)
        #: Those of all ranks.
        self.nodes: Floats = points[is_node]
        self._folded = domain.fold(points)
        self._source = np.cumsum(is_node) - 1
        self._source[~is_node] = KDTree(self.nodes).query(self._folded.place[~is_node])[1]
        self._along, self._share = _on_mirrors(domain.touched(self.nodes))
        self.bounds = np.arange(comm.size + 1) * len(self.nodes) // comm.size
        self.own = slice(*self.bounds[comm.rank : comm.rank + 2].tolist())
        self.x: Floats = self.nodes[self.own]
        #: Projects a velocity onto the mirrors that its node lies on.
        self.along: Floats = self._along[self.own]
        self._operators(self._faces(is_node))
        self._halo()

    def _faces(self, is_node: Mask) -> Faces:
        """Those of the nodes' cells, each once, with a node first and its area in the domain."""
        faces = self.diagram.faces()
        faces = faces.where(np.flatnonzero(is_node[faces.pair].any(axis=1)))
        is_reversed = ~is_node[faces.pair[:, 0]]
        faces.pair[is_reversed] = faces.pair[is_reversed, ::-1]
        (first, second), mirror = self._source[faces.pair.T], self._folded.mirror[faces.pair[:, 1]]
        step = np.diff(self.diagram.points[faces.pair], axis=1)[:, 0]
        # A periodic face turns up at both ends of the box. The one at the far end is kept.
        wraps = self.diagram.points[faces.pair[:, 1]] - self.nodes[second]
        is_repeat = (mirror == INSIDE) & (wraps @ 1e-3 ** np.arange(step.shape[1]) < -1e-9)
        # A node on a mirror has a part of a cell, whose other parts add nothing.
        touched = self.domain.touched(self.nodes)
        is_image = (touched[first, mirror] != 0).any(axis=1) & (mirror != INSIDE)
        is_image |= (self._share[first] < 1) & (mirror != INSIDE) & (first != second)
        is_common = (touched != 0).any(axis=2)[second]
        cut = np.flatnonzero(self._share[first] < 1)
        faces.area[cut] *= _on_mirrors(touched[first[cut]] * is_common[cut, :, None])[1]
        return faces.where(np.flatnonzero(~is_repeat & ~is_image))

    def _operators(self, faces: Faces) -> None:
        points, d, count = self.diagram.points, self.domain.dimension, len(self.nodes)
        mirror, cells = self._folded.mirror[faces.pair[:, 1]], self._source[faces.pair]
        sides = np.column_stack([np.ones(len(cells)), -1.0 * (mirror == INSIDE)])
        step = np.diff(points[faces.pair], axis=1)[:, 0]
        distance = np.linalg.norm(step, axis=1)

        def over_cells(values: Floats) -> Floats:
            return np.bincount(cells.ravel(), (np.abs(sides) * values[:, None]).ravel(), count)

        self.volumes = over_cells(faces.area * distance / (2 * d))  # a pyramid on each face
        self.volume: Floats = self.volumes[self.own]
        is_own = (cells >= self.own.start) & (cells < self.own.stop) & (sides != 0)
        mine = np.flatnonzero(is_own.any(axis=1))
        self.area, self.centre, self.distance = faces.area[mine], faces.centre[mine], distance[mine]
        self.normal: Floats = np.asfortranarray(step[mine] / self.distance[:, None])
        self.mirror, self.cells = mirror[mine], cells[mine]
        self.is_open = self.mirror == INSIDE
        #: Whether the face is a piece of a wall itself, between a node and its own image.
        self.is_flush = ~self.is_open & (self.cells[:, 0] == self.cells[:, 1])
        #: The time in which momentum diffuses out of the face's cells, at a viscosity of 1.
        self.softness = (self.volumes / over_cells(faces.area / distance))[self.cells].mean(axis=1)
        number, shape = np.arange(len(mine))[:, None], (len(self.x), len(mine))
        #: Sums what leaves each own cell, and sums over its faces.
        self.outflow = entries(sides[mine], self.cells - self.own.start, number, shape)
        self.around = abs(self.outflow)
        #: The part of the domain's volume that this rank counts for each face.
        self.weight: Floats = self.around.sum(axis=0) * self.area * self.distance / (2 * d)
        #: The value at the centre of each face.
        self.middle = _pruned(self.diagram.interpolation(self.centre))

        is_near = np.zeros(count, dtype=bool)
        is_near[self.cells] = True
        ring = np.flatnonzero(is_near[cells].any(axis=1))
        self._normal_parts(faces.where(ring), sides[ring], np.searchsorted(ring, mine))
        self.gradient = self._cross()

    def _normal_parts(self, faces: Faces, sides: Floats, mine: Indices) -> None:
        """The vectors that are known along each face's normal: a gradient, and buoyancy.

        A cell's vector is rebuilt from those parts. Pressure and buoyancy go the same way, so that
        layers at rest stay at rest. `faces` are those of the own cells and of their neighbours.
        """
        points, d, count = self.diagram.points, self.domain.dimension, len(self.nodes)
        number, ends = np.arange(len(sides))[:, None], points[faces.pair]
        distance = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        shape = len(sides), len(points)
        across = entries(np.outer(1 / distance, [-1, 1]), number, faces.pair, shape)
        climb = -sides[:, 1] * (across @ self.domain.height(points))
        upward = entries(climb[:, None] / 2, number, faces.pair, shape)

        # By Gauss's theorem, a cell's volume times a vector is the sum of arm times outflow.
        cells = self._source[faces.pair]
        arms = np.matvec(self._along[cells], faces.centre[:, None] - ends)
        shares = sides * faces.area[:, None] / self.volumes[cells]
        rebuild = [
            entries(shares * arms[..., i], cells, number, (count, len(sides))) for i in range(d)
        ]
        mean = entries(np.full(1, 0.5), number[: len(mine)], self.cells, (len(mine), count))
        means = [scaled(normal, mean) for normal in self.normal.T]

        def in_cells_and_left(parts: Matrix) -> tuple[list[Matrix], Matrix]:
            vector = [each @ parts for each in rebuild]
            left = parts[mine] - sum(m @ each for m, each in zip(means, vector, strict=True))
            return [_pruned(v[self.own]) for v in vector], _pruned(scaled(1.0 * self.is_open, left))

        #: The derivative along each normal, from the face's two nodes (the paper's equation 9).
        self.across = across[mine]
        #: A field's gradient in each cell, and what `across` has that those of its cells lack.
        self.slope, self.ripple = in_cells_and_left(across)
        #: The same two for a field times the upward direction.
        self.lift, self.lift_ripple = in_cells_and_left(upward)

    def _cross(self) -> list[Matrix]:
        """The gradient on each face, from a Cartesian cross round its centre (equation 7).

        Its normal part is taken from the face's own nodes. That couples them however long the
        arms are beside the cell, so that the velocity cannot alternate from node to node.
        """
        d = self.domain.dimension
        size = np.clip(self.area ** (1 / (d - 1)), self.distance / 4, self.distance)
        cross = []
        for axis in np.eye(d):
            ahead, behind = (
                self.diagram.interpolation(self.centre + np.outer(way * size, axis))
                for way in (0.5, -0.5)
            )
            cross.append(scaled(1 / size, ahead - behind))
        excess = self.across - sum(map(scaled, self.normal.T, cross))
        return [_pruned(c + scaled(n, excess)) for n, c in zip(self.normal.T, cross, strict=True)]

    def _halo(self) -> None:
        operators = [self.middle, self.across, self.ripple, self.lift_ripple]
        operators += [*self.gradient, *self.slope, *self.lift]
        is_read = np.zeros(len(self.diagram.points), dtype=bool)
        for each in operators:
            is_read[each.indices] = True
        read = np.flatnonzero(is_read)
        renumbered = (np.cumsum(is_read) - 1).astype(np.int32)
        for each in operators:
            each.indices[:] = renumbered[each.indices]
            each.resize(each.shape[0], len(read))
        own = np.arange(self.own.start, self.own.stop)
        needed = np.union1d(self._source[read], own)
        #: The unknowns that this rank reads, and where its own are among them.
        self.columns = (needed[:, None] * self.width + np.arange(self.width)).ravel()
        self.offset = int(np.searchsorted(needed, self.own.start)) * self.width
        self.extensions = self._extensions(
            read, np.searchsorted(needed, self._source[read]), needed
        )
        self.heights = self.domain.height(self._folded.place[read])
        self.shift: Floats = self._folded.shift[read]
        self._whole = PETSc.Vec().createMPI((len(own) * self.width, None), comm=self.comm)
        self._part = PETSc.Vec().createSeq(len(self.columns), comm=MPI.COMM_SELF)
        chosen = PETSc.IS().createGeneral(self.columns.astype(PETSc.IntType), MPI.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._whole, chosen, self._part, None)

    def _extensions(self, points: Indices, sources: Indices, nodes: Indices) -> list[Matrix]:
        d, shape = self.domain.dimension, (len(points), len(nodes) * self.width)
        rows, first = np.arange(len(points))[:, None], sources[:, None] * self.width
        turn = self._folded.turn[points] @ self._along[self._source[points]]
        turn[np.abs(turn) < 1e-14] = 0
        return [
            *(entries(turn[:, axis], rows, first + np.arange(d), shape) for axis in range(d)),
            entries(np.ones(1), rows, first + d, shape),
            entries(self._folded.sign[points, None], rows, first + d + 1, shape),
        ]

    def with_halo(self, w: Floats) -> Floats:
        """The values of `columns`."""
        if self.comm.size == 1:
            return w
        self._whole.array[:] = w
        self._scatter.scatter(self._whole, self._part)
        return np.array(self._part.array)

    def whole(self, values: Floats) -> Floats:
        """The rows of all ranks."""
        return np.concatenate(self.comm.allgather(values))

    def total(self, value: Any) -> float:
        """The sum over the ranks."""
        return float(self.comm.allreduce(value))

    def sample(self, w: Floats, x: Floats) -> Floats:
        """A row for each place, from the vector `w` of which each rank gives its part."""
        everything, nodes = np.arange(len(self.diagram.points)), np.arange(len(self.nodes))
        w = self.whole(w)
        values = np.column_stack([e @ w for e in self._extensions(everything, self._source, nodes)])
        values[:, -1] += self._folded.shift
        return np.asarray(self.diagram.interpolation(x) @ values)

    def close(self) -> None:
        """On all ranks together."""
        for each in (self._scatter, self._whole, self._part):
            each.destroy()


def _pruned(matrix: Matrix) -> Matrix:
    """Without the weights that are only rounding error, as many are on a regular grid."""
    largest = abs(matrix).max(axis=1).toarray().ravel()
    matrix.data[np.abs(matrix.data) < 1e-12 * np.repeat(largest, np.diff(matrix.indptr))] = 0
    matrix.eliminate_zeros()
    return matrix


def _on_mirrors(normals: Floats) -> tuple[Floats, Floats]:
    """The projection along up to two mirrors, and the share of a full turn that lies between."""
    count, d = (normals != 0).any(axis=2).sum(axis=1), normals.shape[2]
    along, share = np.tile(np.eye(d), (len(normals), 1, 1)), np.where(count, 0.5, 1.0)
    on = np.flatnonzero(count)
    along[on] -= np.linalg.pinv(normals[on], rcond=1e-6) @ normals[on]
    cosine = np.square(normals[count == 2].sum(axis=1)).sum(axis=1) / 2 - 1
    share[count == 2] = np.arccos(-cosine) / (2 * np.pi)
    along[np.abs(along) < 1e-14] = 0
    return along, share
