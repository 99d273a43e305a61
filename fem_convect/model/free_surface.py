"""The free surface of one model: its mesh, its rate of rise, and the checks of its shape."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from fem_convect.arrays import Floats, Indices, Mask
from fem_convect.errors import SolveError
from fem_convect.forms import free_surface
from fem_convect.forms.unknowns import HEAT, TOPOGRAPHY
from fem_convect.mesh.geometry import block
from fem_convect.model.layout import Layout
from fem_convect.model.state import State
from fem_convect.model.surface_mesh import SurfaceMesh
from fem_convect.model.surface_terms import SurfaceTerms

# Errors of the surface count against at least this part of the height that buoyancy could hold up,
# which is about what convection gives it.
_OF_ISOSTASY = 0.1
# And against at least this many depths: where the flow is smooth, and where particles or yielding
# jolt it. No shorter step would follow the ripples that those leave on a surface.
_LEAST, _LEAST_JOLTED = 1e-6, 3e-3


def least_relief(isostatic: float, is_jolted: bool) -> float:
    """Return the height below which a free surface's errors are not taken relative to it."""
    return max(_OF_ISOSTASY * isostatic, _LEAST_JOLTED if is_jolted else _LEAST)


class FreeSurface:
    """Keeps the values of the equations' `lift`, and solves for how fast the surface rises.

    It is made on a mesh at rest. `vector` assembles a form at a solution, and `matrix` at the one
    that is loaded.
    """

    def __init__(
        self,
        layout: Layout,
        terms: SurfaceTerms,
        lift: fem.Function | None,
        vector: Callable[[ufl.Form, Floats], Floats],
        matrix: Callable[..., PETSc.Mat],
    ) -> None:
        self._layout, self._terms, self._lift, self._vector = layout, terms, lift, vector
        self.moves, layout.surface = lift is not None, self
        self.mesh = mesh = SurfaceMesh(layout, terms.field, self.moves)
        #: The unknowns of the surface's height that this rank owns.
        self.rows = mesh.rows[mesh.top]
        #: The other entries of its field, which no solve changes.
        self.kept = np.intersect1d(mesh.rows, layout.fixed)
        #: The number of the top's nodes, over all the ranks.
        self.count = layout.comm.allreduce(len(self.rows))
        self._solver = self._mass_solver(matrix)
        ones, areas = self._solver.getOperators()[0].createVecs()
        ones.set(1)
        self._solver.getOperators()[0].mult(ones, areas)
        self._areas = np.array(areas.array_r)
        #: The area of the top at rest.
        self.area = float(areas.sum())
        self._places = self._nodes_in(lift) if lift else np.zeros(0, dtype=int)

    def _nodes_in(self, function: fem.Function) -> Indices:
        """Return where each of this rank's nodes is among those of a function."""
        own = self._layout.node_space.dofmap
        places = np.empty(own.index_map.size_local + own.index_map.num_ghosts, dtype=np.int64)
        places[own.list] = function.function_space.dofmap.list
        return places[: own.index_map.size_local]

    def _write(self, column: int, nodal: Floats | float) -> None:
        assert self._lift
        self._lift.x.array.reshape(-1, 3)[self._places, column] = nodal
        self._lift.x.scatter_forward()

    def follow(self, w: Floats) -> bool:
        """Move the mesh to where a solution has it, and return whether it was elsewhere."""
        if has_moved := self.mesh.follow(w):
            self._write(0, self.mesh.lifts(w))
        return has_moved

    def mark_edges(self, sides: Mask) -> None:
        """Take note of the facets of the sides through which rock may enter."""
        layout, linear = self._layout, self._layout.grid.geometry.lagrange(1)
        corners = layout.on_cells(layout.nodes_on(sides)[:, None].astype(float))[:, : linear.dim]
        fading = linear.tabulate(0, layout.element.points)[0, :, :, 0] @ corners
        self._write(2, layout.on_nodes(fading)[:, 0])

    def take_rate(self, rate: Floats | None) -> None:
        """Give the nodes of a mesh that moves the speed that they have at this rate."""
        self._write(1, 0.0 if rate is None else self.mesh.speeds(rate))

    def on_top(self, form: ufl.Form, w: Floats) -> Floats:
        """Assemble a form that has the rows of temperature, and return those on the top."""
        return self._vector(form, w)[self._layout.temperature[self.mesh.top]]

    def volume_row(self) -> Floats:
        """Return the row v whose term v vᵀ w would let the mean height decay at the rate 1."""
        row = np.zeros(self._layout.size)
        row[self.rows] = areas = self.on_top(self._terms.scaled_areas, row)
        row[self._layout.fixed] = 0
        return np.asarray(row / math.sqrt(self._layout.comm.allreduce(areas.sum())))

    def keep_volume(self, w: Floats, before: Floats) -> None:
        """Raise a solution's surface evenly, in place, until it holds the volume of another.

        The equations keep it. This removes what a step's iterations leave, which would add up, and
        the error of the step itself where the volume is not linear in the height.
        """
        self._raise_to(w, self._mean(before))

    def _volumes(self, heights: Floats, inner: float | None) -> Floats:
        """Return the volume under these heights, for each unit of the area of a top at rest."""
        if inner is None or not self.moves:
            return heights
        widening: Floats = free_surface.mean_widening(heights, inner + 1, self._layout.dimension)
        return heights * widening

    def _mean(self, w: Floats) -> float:
        volumes = self._volumes(w[self.rows], self._layout.grid.geometry.inner_radius)
        return float(self._layout.comm.allreduce(self._areas @ volumes) / self.area)

    def _raise_to(self, w: Floats, mean: float) -> None:
        is_free = ~np.isin(self.rows, self.kept)
        share = self._layout.comm.allreduce(self._areas @ is_free) / self.area
        w[self.rows[is_free]] += (mean - self._mean(w)) / share

    def displacements(self, w: Floats) -> Floats:
        """Return the move of each node of each cell in a solution."""
        return self.mesh.displacements(w)

    def take(self, w: Floats, state: State, comm: MPI.Intracomm, moves: Floats | None) -> None:
        """Finish a solution that was interpolated from a state, whose nodes had these `moves`.

        It gets the state's volume, of which interpolation loses a little on each new mesh.
        """
        if TOPOGRAPHY in state.compositions:
            points, weights = state.geometry.section(state.level, 1.0)
            mine = block(len(points), comm.rank, comm.size)
            column = state.compositions.index(TOPOGRAPHY) - len(state.compositions)
            heights = replace(state, displacements=None).at(comm, points[mine])[:, column]
            volume = weights[mine] @ self._volumes(heights, state.geometry.inner_radius)
            self._raise_to(w, comm.allreduce(volume) / weights.sum())
        self.mesh.take(w, moves)

    def rms(self, w: Floats) -> float:
        """Return the rms of the surface's height over its nodes."""
        return math.sqrt(self._layout.comm.allreduce(w[self.rows] @ w[self.rows]) / self.count)

    def _mass_solver(self, matrix: Callable[..., PETSc.Mat]) -> PETSc.KSP:
        layout = self._layout
        nodes = layout.subspace(HEAT)._replace(fixed=np.zeros(0, dtype=int))
        whole = matrix(self._terms.mass, nodes, nodes)
        top = whole.getOwnershipRange()[0] + np.flatnonzero(self.mesh.top)
        rows = PETSc.IS().createGeneral(top.astype(PETSc.IntType), layout.comm)
        solver = PETSc.KSP().create(layout.comm)
        solver.setOperators(whole.createSubMatrix(rows, rows))
        whole.destroy()
        solver.setType("cg")
        solver.getPC().setType("jacobi")
        solver.setTolerances(rtol=1e-12, atol=1e-300)
        return solver

    def relative(self, w: Floats) -> Floats:
        """Return a solution with the velocity that its rock has relative to a rising surface."""
        (found := w.copy())[self._layout.velocity] -= self.mesh.velocities(self.rate(w))
        return found

    def rate(self, w: Floats) -> Floats:
        """Return a vector that has the rate at which a solution's surface rises, and no other."""
        x, b = self._solver.getOperators()[0].createVecs()
        b.array[:] = self.on_top(self._terms.supply, w)
        self._solver.solve(b, x)
        if self._solver.getConvergedReason() < 0:
            raise SolveError("the rate at which the surface rises could not be found")
        areas = self.mesh.widening(w)[self.mesh.top] ** (self._layout.dimension - 1)
        (rate := np.zeros_like(w))[self.rows] = x.array_r / areas
        return rate
