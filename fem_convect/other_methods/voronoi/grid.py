"""One rank's cells and faces, and the sparse operators from nodes to faces and back."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.spatial import KDTree

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.case.schema import Mesh
from fem_convect.other_methods.compilation import Threads
from fem_convect.other_methods.voronoi import kernels
from fem_convect.other_methods.voronoi.diagram import Faces
from fem_convect.other_methods.voronoi.domain import INSIDE, Domain
from fem_convect.other_methods.voronoi.matrices import (
    Matrix,
    Prober,
    entries,
    packed,
    pattern_of,
    pruned,
    scaled,
)
from fem_convect.other_methods.voronoi.points import diagram_of

type Operators = list[Matrix | None]


class Grid:
    """Each rank owns a run of the nodes, and computes every face of their cells.

    A vector holds the velocity, pressure and temperature of each node in turn. It is `extended`,
    with the neighbours' values, to the points and their images, which the stencils read.
    """

    def __init__(self, domain: Domain, mesh: Mesh, resolution: int, comm: MPI.Intracomm) -> None:
        self.domain, self.resolution, self.comm = domain, resolution, comm
        self.diagram = diagram_of(domain, mesh, resolution)
        self._is_irregular = mesh.points != "regular"
        points, d = self.diagram.points, domain.dimension
        self.width = d + 2
        is_node = domain.is_inside(points)
        #: The nodes of all ranks.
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
        #: The rest of the identity, in nine columns. It has no rows if no node is on a mirror.
        self.across = _in_nine(np.eye(d) - self.along) if self._share.min() < 1 else kernels.NO_ROWS
        self._threads: dict[Callable[..., None], Threads] = {}
        numba.set_num_threads(1)  # `run` raises it, where that pays
        self._pack(*self._operators(self._faces(is_node)))
        self._halo()

    def _faces(self, is_node: Mask) -> Faces:
        """The faces of the cells, each once, with a node first and its area in the domain."""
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

    def _operators(self, faces: Faces) -> tuple[Operators, Operators, Operators]:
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
        self.normal: Floats = step[mine] / self.distance[:, None]
        self.pair = faces.pair[mine]
        off = np.linalg.norm(faces.centre - points[faces.pair].mean(axis=1), axis=1)
        usual = over_cells(faces.area * off) / over_cells(faces.area)
        #: How far the face's centre lies off its nodes' line, or its cells' faces do on average.
        #: On regular points that varies smoothly, and does no harm.
        self.offset = np.maximum(off[mine], usual[cells[mine]].max(axis=1)) * self._is_irregular
        self.mirror, self.cells = mirror[mine], cells[mine]
        self.is_open = self.mirror == INSIDE
        #: Whether the face is a piece of a boundary itself, between a node and its own image.
        self.is_flush = ~self.is_open & (self.cells[:, 0] == self.cells[:, 1])
        #: The time in which momentum diffuses out of the face's cells, at a viscosity of 1.
        self.softness = (self.volumes / over_cells(faces.area / distance))[self.cells].mean(axis=1)
        number, shape = np.arange(len(mine))[:, None], (len(self.x), len(mine))
        #: Sums what leaves each own cell, and sums over its faces.
        self.outflow = entries(sides[mine], self.cells - self.own.start, number, shape)
        self.around = abs(self.outflow)
        #: The part of the domain's volume that this rank counts for each face.
        self.weight: Floats = self.around.sum(axis=0) * self.area * self.distance / (2 * d)

        is_near = np.zeros(count, dtype=bool)
        is_near[self.cells] = True
        ring = np.flatnonzero(is_near[cells].any(axis=1))
        across, wide, pushing = self._normal_parts(
            faces.where(ring), sides[ring], np.searchsorted(ring, mine)
        )
        middle = pruned(self.diagram.interpolation(self.centre))
        return [middle, *self._cross(across), *[None] * (3 - d)], wide, pushing

    def _normal_parts(
        self, faces: Faces, sides: Floats, mine: Indices
    ) -> tuple[Matrix, Operators, Operators]:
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

        def in_cells_and_left(parts: Matrix) -> tuple[Operators, Matrix]:
            vector = [each @ parts for each in rebuild]
            left = parts[mine] - sum(m @ each for m, each in zip(means, vector, strict=True))
            in_cells = [pruned(scaled(self.volume, each[self.own])) for each in vector]
            return [*in_cells, *[None] * (3 - d)], pruned(scaled(1.0 * self.is_open, left))

        # A ripple is what a face's own difference (equation 9) has, that its cells' vectors lack.
        (slope, ripple), (lift, lift_ripple) = map(in_cells_and_left, (across, upward))
        return across[mine], [ripple, lift_ripple], [*slope, *lift]

    def _cross(self, across: Matrix) -> list[Matrix]:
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
        excess = across - sum(map(scaled, self.normal.T, cross))
        return [pruned(c + scaled(n, excess)) for n, c in zip(self.normal.T, cross, strict=True)]

    def _pack(self, near: Operators, wide: Operators, pushing: Operators) -> None:
        """Number the points that the stencils read, and the nodes whose values those hold."""
        stencils = [packed(each) for each in (near, wide, pushing)]
        is_read = np.zeros(len(self.diagram.points), dtype=bool)
        is_read[self.pair] = True
        for each in stencils:
            is_read[each.points] = True
        read, renumbered = np.flatnonzero(is_read), (np.cumsum(is_read) - 1).astype(np.uint32)
        #: On each face, the value at its centre and the gradient; and the two ripples. In each
        #: cell, the volume times a field's gradient, and times the field times `up`.
        self.near, self.wide, self.pushing = (
            each._replace(points=renumbered[each.points]) for each in stencils
        )
        self.pair = renumbered[self.pair]
        self.leaving = packed([self.outflow])
        #: The nodes that this rank reads, and where its own are among them.
        self.needed = np.union1d(self._source[read], np.arange(self.own.start, self.own.stop))
        first = int(np.searchsorted(self.needed, self.own.start))
        self.own_of_needed = slice(first, first + len(self.x))
        self._sources = np.searchsorted(self.needed, self._source[read]).astype(np.uint32)
        self._turns = _in_nine(self._turn(read))
        self._signs, self.shift = self._folded.sign[read], self._folded.shift[read]
        self.heights = self.domain.height(self._folded.place[read])

    def _turn(self, points: Indices) -> Floats:
        turn: Floats = self._folded.turn[points] @ self._along[self._source[points]]
        turn[np.abs(turn) < 1e-14] = 0
        return turn

    def _halo(self) -> None:
        self._whole = PETSc.Vec().createMPI((len(self.x) * self.width, None), comm=self.comm)
        self._part = PETSc.Vec().createSeq(len(self.needed) * self.width, comm=MPI.COMM_SELF)
        needed = self.needed.astype(PETSc.IntType)
        chosen = PETSc.IS().createBlock(self.width, needed, MPI.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._whole, chosen, self._part, None)

    def run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Run a kernel on as many threads as pay."""
        if kernel not in self._threads:  # ranks have taken the other cores
            self._threads[kernel] = Threads(len(self.x) * (MPI.COMM_WORLD.size == 1))
        if (threads := self._threads[kernel]).most == 1:
            return kernel(*arguments)
        with threads.timing(itertools.count().__next__):
            return kernel(*arguments)

    def with_halo(self, own: Floats) -> Floats:
        """The rows of the `needed` nodes, from those of the rank's own."""
        if self.comm.size == 1:
            return own
        self._whole.array[:] = own.ravel()
        self._scatter.scatter(self._whole, self._part)
        return np.array(self._part.array).reshape(-1, self.width)

    def extended(self, needed: Floats, rayleigh: float) -> Floats:
        """A change at the points that the stencils read. A state's temperature lacks `shift`."""
        values = np.empty((len(self._sources), kernels.BUOYANCY + 1))
        self.run(kernels.extend, needed, self._sources, self._turns, self._signs, rayleigh, values)
        return values

    @functools.cached_property
    def prober(self) -> Prober:
        """The prober of any matrix that the stencils make, from `needed` nodes to own ones."""
        near, wide, pushing = (
            pattern_of(each, self._sources.astype(np.int64), len(self.needed))
            for each in (self.near, self.wide, self.pushing)
        )
        own = sparse.eye_array(*pushing.shape, k=self.own_of_needed.start, format="csr")
        pattern = self.around @ (near + wide) + pushing + own
        pattern.sum_duplicates()
        return Prober(pattern, self.width)

    def whole(self, values: Floats) -> Floats:
        """The rows of all ranks."""
        return np.concatenate(self.comm.allgather(values))

    def total(self, value: Any) -> float:
        """The sum over the ranks."""
        return float(self.comm.allreduce(value))

    def interpolation(self, x: Floats) -> tuple[Matrix, Floats]:
        """The matrix from all ranks' unknowns to those at `x`, and what boundaries add to T."""
        weights, d = self.diagram.interpolation(self.diagram.levelled(x)), self.domain.dimension
        read, count = np.unique(weights.indices), len(self.nodes) * self.width
        blocks = np.zeros((len(read), self.width, self.width))
        blocks[:, :d, :d], blocks[:, d, d] = self._turn(read), 1
        blocks[:, -1, -1] = self._folded.sign[read]
        parts = blocks, self._source[read], np.arange(len(read) + 1)
        extension = sparse.bsr_array(parts, (len(read) * self.width, count)).tocsr()
        extension.eliminate_zeros()
        spread = sparse.kron(weights[:, read], sparse.eye_array(self.width), format="csr")
        return spread @ extension, weights @ self._folded.shift

    def sample(self, w: Floats, x: Floats) -> Floats:
        """Interpolate a row for each place, from the unknowns `w` of all ranks."""
        matrix, shift = self.interpolation(x)
        values: Floats = (matrix @ w).reshape(-1, self.width)
        values[:, -1] += shift
        return values

    def close(self) -> None:
        """Free the PETSc objects. All ranks call this together."""
        for each in (self._scatter, self._whole, self._part):
            each.destroy()


def _in_nine(matrices: Floats) -> Floats:
    """Lay out each matrix as one row, with its three columns in turn."""
    padding = [(0, 0), *[(0, 3 - matrices.shape[1])] * 2]
    return np.pad(matrices, padding).transpose(0, 2, 1).reshape(-1, 9).copy()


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
