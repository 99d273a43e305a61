"""Fields in a form that outlives their mesh: nodal values, cell by cell."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from fem_convect.arrays import Floats, Indices
from fem_convect.errors import SolveError
from fem_convect.mesh.geometry import Discretisation, Geometry
from fem_convect.runtime.distributed_sort import Sorting

_CHUNK = 20_000
# A point is traced back through the mesh's motion to within this distance, in so many iterations.
_TRACED, _MOST_ITERATIONS = 1e-12, 200
# The least and the most by which the secant method takes the mesh to have been stretched.
_STRETCHES = 0.02, 100.0


class Particles(NamedTuple):
    """Some particles. A row holds one's position, its mass, and that of each composition named."""

    names: tuple[str, ...]
    rows: Floats


@dataclass(frozen=True)
class State:
    """A solution as `table[cell, node, component]`, in the geometry's own order of cells.

    The first `holders` ranks each hold a block of the cells, and later ranks hold none. Its methods
    are collective on any communicator that starts with those ranks. The components of a solution
    are those of `unknowns.FIELDS`, and then the scalars that `compositions` names: those, and any
    further fields. The holders share its `particles`.

    Its nodes are where the geometry puts them, plus `displacements[cell, node, axis]` if the mesh
    has moved. So their positions need not follow from the case.
    """

    geometry: Geometry
    level: Discretisation
    table: Floats
    holders: int
    compositions: tuple[str, ...] = ()
    particles: Particles | None = None
    displacements: Floats | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the state without its cells, so that a rank which is sent it only learns of it."""
        none = self.particles and self.particles._replace(rows=self.particles.rows[:0])
        moved = None if self.displacements is None else self.displacements[:0]
        empty = self.table[:0], self.holders, self.compositions, none, moved
        return State, (self.geometry, self.level, *empty)

    @staticmethod
    def collect(
        comm: MPI.Intracomm,
        geometry: Geometry,
        level: Discretisation,
        cells: Indices,
        values: Floats,
        displacements: Floats | None = None,
    ) -> "State":
        """Build a state from the values on whichever cells each rank has."""
        sorting = Sorting(comm, cells, geometry.cell_count(level))
        moved = None if displacements is None else sorting.sorted(displacements)
        return State(geometry, level, sorting.sorted(values), comm.size, displacements=moved)

    @property
    def motion(self) -> "State | None":
        """The displacements as a field on the geometry's own mesh, if the mesh has moved."""
        if self.displacements is None:
            return None
        return State(self.geometry, self.level, self.displacements, self.holders)

    def on_cells(self, comm: MPI.Intracomm, cells: Indices) -> Floats:
        """Return the table's rows for these cells."""
        routes = self._routes(comm, cells)
        asked = comm.alltoall([cells[route] for route in routes])
        answers = comm.alltoall([self.table[wanted - self._first(comm.rank)] for wanted in asked])
        return np.concatenate(answers)[np.argsort(np.concatenate(routes))]

    def at(self, comm: MPI.Intracomm, x: Floats) -> Floats:
        """Return all components at these points, which may differ from rank to rank."""
        if motion := self.motion:
            x = origins(comm, motion, x)
        cells, local = self.geometry.locate(self.level, x)
        routes = self._routes(comm, cells)
        asked = comm.alltoall([(cells[route], local[route]) for route in routes])
        first = self._first(comm.rank)
        answers = comm.alltoall([self._evaluate(cell - first, place) for cell, place in asked])
        return np.concatenate(answers)[np.argsort(np.concatenate(routes))]

    def _evaluate(self, rows: Indices, local: Floats) -> Floats:
        element = self.geometry.lagrange(self.level.degree)
        values = np.empty((len(rows), self.table.shape[2]))
        for start in range(0, len(rows), _CHUNK):
            part = slice(start, start + _CHUNK)
            basis = np.asarray(element.tabulate(0, local[part]))[0, :, None, :, 0]
            values[part] = (basis @ self.table[rows[part]])[:, 0]
        return values

    def _first(self, rank: int) -> int:
        return self.geometry.cell_count(self.level) * rank // self.holders

    def _routes(self, comm: MPI.Intracomm, cells: Indices) -> list[Indices]:
        """Return return, for each rank, the positions in `cells` of the cells that it holds."""
        starts = [self._first(rank) for rank in range(1, self.holders)]
        holder = np.searchsorted(starts, cells, side="right")
        order = np.argsort(holder, kind="stable")
        return np.split(order, np.searchsorted(holder[order], np.arange(1, comm.size)))


def origins(comm: MPI.Intracomm, motion: State, x: Floats) -> Floats:
    """Return the points of the geometry's own mesh that its `motion` takes to these."""
    shift, step, miss = np.zeros((3, *x.shape))
    for _ in range(_MOST_ITERATIONS):
        found = motion.geometry.wrapped(x - shift)
        before, miss = miss, motion.at(comm, found) - shift
        if comm.allreduce(np.abs(miss).max(initial=0), MPI.MAX) < _TRACED:
            return found
        squares = np.square(step).sum(axis=1, keepdims=True)
        fall = ((before - miss) * step).sum(axis=1, keepdims=True)
        stretch = np.divide(fall, squares, out=np.ones_like(fall), where=squares > _TRACED**2)
        shift = shift + (step := miss / stretch.clip(*_STRETCHES))
    raise SolveError("the mesh is too distorted for points to be found in it")
