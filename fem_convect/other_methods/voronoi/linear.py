"""PETSc's flexible GMRES on the tangent's product, preconditioned by old factors or multigrid."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.case.schema import Settings
from fem_convect.other_methods.voronoi.choosing import fewest_cells
from fem_convect.other_methods.voronoi.domain import Domain
from fem_convect.other_methods.voronoi.equations import Equations, Tangent
from fem_convect.other_methods.voronoi.grid import Grid
from fem_convect.other_methods.voronoi.guides import Blocks, Factors, Guide, TwoGrids

#: The most unknowns in 3-D for which factors take over from a multigrid that has stalled.
_AFFORDABLE = 60_000
#: A solve of so many iterations calls for a trial of the coarse grid.
_SLOW = 50
#: The work of an iteration with the coarse grid, over that without.
_TWO_GRIDS = 2.0
#: The most of a grid's unknowns that its coarse grid may have, as a share and as a number.
_COARSE_SHARE, _COARSE_UNKNOWNS = 1 / 16, 12_000


class _Shell:
    """A function of arrays, as PETSc's matrix or preconditioner."""

    function: Callable[[Floats], Floats]

    def mult(self, _: Any, given: Any, found: Any) -> None:
        found.array[:] = self.function(given.array_r)

    apply = mult


class LinearSolver:
    """GMRES, which keeps a preconditioner until its age has wasted the cost of another."""

    def __init__(self, grid: Grid, settings: Settings) -> None:
        self._grid, self._settings = grid, settings
        self._choice = choice = settings.solver.linear
        self.is_direct = choice == "mumps" or (choice == "auto" and grid.domain.dimension == 2)
        self._guide: Guide | None = None
        self._coarse: Equations | None = None
        self._wasted, self._fresh_pace = 0.0, 0.0
        #: The work of each guide's last fresh solve. A coarse grid can do more harm than good,
        #: where it misses a thin lid or a pattern that is free to drift.
        self._work: dict[type, float] = {}
        self._product, self._guiding = _Shell(), _Shell()
        size = len(grid.x) * grid.width, None
        self._matrix = PETSc.Mat().createPython((size, size), self._product, grid.comm)
        self._matrix.setUp()
        self._vectors = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(grid.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("fgmres")
        self._ksp.setGMRESRestart(80)
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(self._guiding)

    def __call__(
        self, tangent: Tangent, residual: Floats, weights: Floats, tolerance: float
    ) -> Floats | None:
        """The change that removes all but `tolerance` of the weighted residual, if it is found."""
        if self._guide and self._wasted > self._guide.cost:
            self.forget()
        is_fresh = self._guide is None
        self._guide = guide = self._guide or self._new_guide(tangent)
        self._product.function = lambda change: weights * tangent(change)
        self._guiding.function = lambda rows: guide(rows / weights)
        given, found = self._vectors
        given.array[:] = -weights * residual
        self._ksp.setTolerances(rtol=tolerance, atol=1e-300, max_it=guide.patience)
        self._ksp.solve(given, found)
        count, digits = self._ksp.getIterationNumber(), -np.log10(tolerance)
        if is_fresh:
            self._wasted, self._fresh_pace = 0.0, count / digits
        self._wasted += max(0, count - self._fresh_pace * digits - 1)
        has_converged, has_rival = self._ksp.getConvergedReason() > 0, False
        if is_fresh and not self.is_direct:
            work = count * (_TWO_GRIDS if isinstance(guide, TwoGrids) else 1)
            self._work[type(guide)] = work if has_converged else np.inf
            has_rival = self._wants_two_grids(tangent) != isinstance(guide, TwoGrids)
            self._wasted = np.inf if has_rival else 0.0
        if has_converged:
            return np.array(found.array)
        self.forget()
        is_fresh &= not has_rival
        is_small = len(self._grid.nodes) * self._grid.width <= _AFFORDABLE
        if is_fresh and (self.is_direct or self._choice != "auto" or not is_small):
            return None
        self.is_direct |= is_fresh
        return self(tangent, residual, weights, tolerance)

    def _wants_two_grids(self, tangent: Tangent) -> bool:
        """A steady solve tries them first, and a step only once it is slow without."""
        untried = 0 if tangent.balance.rate.factor else _TWO_GRIDS * TwoGrids.patience
        if self._work.get(Blocks, untried) <= self._work.get(TwoGrids, _SLOW):
            return False
        self._coarse = self._coarse or self._coarsened()
        return self._coarse is not None

    def _new_guide(self, tangent: Tangent) -> Guide:
        if self.is_direct:
            return Factors(tangent)
        if self._wants_two_grids(tangent) and self._coarse:
            return TwoGrids(tangent, self._coarse)
        return Blocks(tangent)

    def _coarsened(self) -> Equations | None:
        """The equations on a grid, if any, whose factors cost little beside the iterations."""
        grid, settings = self._grid, self._settings
        share = min(_COARSE_SHARE, _COARSE_UNKNOWNS / (len(grid.nodes) * grid.width))
        resolution = round(grid.resolution * share ** (1 / grid.domain.dimension))
        if (resolution := max(resolution, fewest_cells(settings))) > grid.resolution / 2:
            return None
        mesh = settings.mesh.model_copy(update={"points": "regular"})
        settings = settings.model_copy(update={"mesh": mesh})
        return Equations(settings, Grid(Domain(settings), mesh, resolution, MPI.COMM_SELF))

    def forget(self) -> None:
        """Drop the preconditioner."""
        if self._guide:
            self._guide.close()
        self._guide = None

    def close(self) -> None:
        """Free the PETSc objects. All ranks call this together."""
        self.forget()
        if self._coarse:
            self._coarse.grid.close()
        for each in (self._ksp, self._matrix, *self._vectors):
            each.destroy()
