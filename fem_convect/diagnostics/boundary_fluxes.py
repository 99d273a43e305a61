"""Heat flux and traction on the top and the bottom, from what is left of the equations there.

These consistent fluxes converge faster than the gradients of the solution, and conserve heat.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats, Mask
from fem_convect.case.boundary_conditions import PAIRS
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import HEAT
from fem_convect.mesh.geometry import Geometry
from fem_convect.model.layout import Subspace
from fem_convect.model.model import Model
from fem_convect.model.state import State


class BoundaryFluxes:
    """Turns loads on the nodes of the top and the bottom into functions on those boundaries."""

    def __init__(self, model: Model) -> None:
        self._model, layout = model, model.layout
        #: Which of this rank's nodes are on each boundary.
        self.top, self.bottom = (
            np.isin(layout.temperature, rows) for rows in (layout.top, layout.bottom)
        )
        self._assembled_on: Geometry | None = None

    def spread(self, loads: Sequence[Floats]) -> State:
        """Return for each load the function that has it on each node. It is zero at other nodes."""
        layout = self._model.layout
        nodal = np.column_stack([self.density(load) for load in loads])
        return layout.state_of(layout.on_cells(nodal))

    def along_top(self, nodal: Floats) -> Floats:
        """Return on every rank the values at all the nodes of the top, from each rank's own."""
        return np.concatenate(self._model.comm.allgather(nodal[self.top]))

    def onto_top(self, x: Floats) -> Floats:
        """Return a point moved up or down to the height of the nearest node of the top."""
        geometry, nodes = self._model.geometry, self.along_top(self._model.layout.x)
        moved = x + (geometry.height(nodes) - geometry.height(x))[:, None] * geometry.up(x)
        return np.asarray(moved[np.square(moved - nodes).sum(axis=1).argmin()])

    def heat_loads(self, w: Floats, residual: Floats) -> Floats:
        """Return the heat that enters at each node of the top and the bottom."""
        model, loads = self._model, residual[self._model.layout.temperature]
        for name, boundary in model.boundary_conditions.boundaries.items():
            for label, heat in boundary.heats.items():
                if name in PAIRS[0] and label in dict(model.structure.weak.heat):
                    loads = loads + model.heat_inflow(label, w)  # whose term cancels the rest
                elif name not in PAIRS[0] and heat.held is not None:
                    loads = loads - model.heat_inflow(label, w)  # its own share of the corners
        return loads

    def round_loads(self, w: Floats, rate: Floats | None) -> tuple[Floats, Floats]:
        """Return the nodal loads of the upward heat flux, and of the stress that lifts each
        boundary, in a round layer.
        """
        residual = self._model.on_boundaries(w, rate)
        heat = np.where(self.top, -1, 1) * self.heat_loads(w, residual)
        return heat, self.balanced_lift_loads(w, residual, rate)

    def balanced_lift_loads(self, w: Floats, residual: Floats, rate: Floats | None) -> Floats:
        """Return the `lift_loads` of a stress that has a mean of zero on each boundary."""
        model, layout, lift = self._model, self._model.layout, self.lift_loads(w, residual)
        # The mean can dwarf the rest, and on curved facets it leaves a pattern of its own. So it
        # is taken off as the load that a uniform pressure really gives, of a size that outlasts
        # rounding.
        pressed = np.zeros(layout.size)
        pressed[layout.pressure] = 1 + model.total(np.abs(w[layout.pressure]).max(initial=0))
        uniform = self.lift_loads(w + pressed, model.on_boundaries(w + pressed, rate)) - lift
        for boundary in (self.top, self.bottom):
            lift[boundary] -= (
                uniform[boundary]
                * model.total(lift[boundary].sum())
                / model.total(uniform[boundary].sum())
            )
        return lift

    def lift_loads(self, w: Floats, residual: Floats) -> Floats:
        """Return the normal force that lifts each node of the top and the bottom."""
        model, layout = self._model, self._model.layout
        if model.structure.weak.round_regions:  # whose terms cancel the traction
            residual = residual - model.assemble("slip_traction", w)
        loads = -(residual[layout.velocity] * model.geometry.up(layout.x)).sum(axis=1)
        if model.equations.surface:  # whose load cancels the traction
            loads += model.vector(model.equations.surface.lift, w)[layout.temperature]
        if rigid := self.rigid_sides():  # whose share of the corners is their own
            loads += np.any(rigid, axis=0) * model.assemble("side_shear", w)[layout.temperature]
        return np.asarray(loads)

    def rigid_sides(self) -> list[Mask]:
        """Return the nodes of each side that the rock cannot slide up or down."""
        conditions = self._model.boundary_conditions
        return [
            conditions.nodes[label]
            for name, boundary in conditions.boundaries.items()
            for label, flow in boundary.flows.items()
            if name not in PAIRS[0] and (not flow.allows_sliding or any(flow.held_axes[-1:]))
        ]

    def density(self, load: Floats) -> Floats:
        """Return at this rank's nodes the function on the two boundaries that has these loads."""
        x, b = self._mass().createVecs()
        b.array[:] = load * (self.top | self.bottom)
        self._solver.solve(b, x)
        if self._solver.getConvergedReason() < 0:
            raise SolveError("the flux on the boundaries could not be found")
        return np.array(x.array_r)

    def _mass(self) -> Any:
        """Return the solver's matrix, on the mesh as it is now.

        A branch may have stretched that, or a free surface moved it.
        """
        model, mass = self._model, self._solver.getOperators()[0]
        if self._assembled_on is not model.geometry or model.structure.moves_mesh:
            nodes = model.layout.subspace(HEAT)._replace(fixed=np.zeros(0, dtype=int))
            model.matrix(model.equations.boundary_mass, nodes, nodes, mass)
            # Nodes off the boundaries have rows of rounding error.
            diagonal = mass.getDiagonal()
            diagonal.array[:] = self.top | self.bottom
            mass.diagonalScale(diagonal, diagonal)
            self._assembled_on = model.geometry
        return mass

    @functools.cached_property
    def _solver(self) -> Any:
        ksp = PETSc.KSP().create(self._model.comm)
        ksp.setOperators(_unallocated(self._model.layout.subspace(HEAT)))
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=1e-12)
        return ksp


def _unallocated(nodes: Subspace) -> PETSc.Mat:
    """Return a matrix that stores no zeros.

    One with room for every cell could set a run's peak memory.
    """
    owners, comm = nodes.space.dofmap.index_map, nodes.space.mesh.comm
    numbers = np.append(np.arange(*owners.local_range), owners.ghosts).astype(PETSc.IntType)
    matrix = PETSc.Mat().createAIJ([(owners.size_local, owners.size_global)] * 2, comm=comm)
    matrix.setLGMap(PETSc.LGMap().create(numbers, comm=comm))
    matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    return matrix.setUp()
