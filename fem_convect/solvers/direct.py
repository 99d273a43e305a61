"""Sparse LU factorisation by MUMPS."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats, Indices
from fem_convect.errors import SolveError
from fem_convect.model.model import Model
from fem_convect.solvers.options import Options
from fem_convect.timing import timed

_OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)
_WORKSPACE_PERCENT = (40, 150, 600, 2400)


def mumps_options(model: Model) -> dict[str, Any]:
    """The preset, which also serves the coarsest level of multigrid."""
    return {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 2 if model.geometry.dimension == 2 else 5,  # AMF, or METIS
        "mat_mumps_icntl_6": 0,  # a matching would spoil the symmetric pattern
        "mat_mumps_icntl_8": 77,
        "mat_mumps_cntl_1": 1e-4,  # Newton's method corrects what mild pivoting loses
    }


class Direct:
    """Solves (A + Uᵀ V) x = b for the unknowns `part`, by Woodbury's formula."""

    def __init__(self, model: Model, part: Indices | None, options: Mapping[str, Any]) -> None:
        self._model, self._part = model, part
        self._options = Options(mumps_options(model), options)
        self._ksp = PETSc.KSP().create(model.comm)
        self._ksp.setOptionsPrefix(self._options.prefix)
        self._matrix: PETSc.Mat | None = None
        self._workspace = 0
        #: About how many solves a factorisation costs.
        self.patience = 12 if model.geometry.dimension == 2 else 40
        self.iterations = 0

    @timed("factorisation")
    def prepare(self, matrix: PETSc.Mat, left: Floats, right: Floats, shift: float) -> None:
        """Factorise. The analysis of the pattern is made once."""
        layout, first = self._model.layout, self._matrix is None
        if self._model.comm.rank == self._pressure_owner():
            pinned = layout.first + layout.pressure[0]  # closed walls leave its level free
            matrix.setValue(pinned, pinned, 1e20, addv=True)
        matrix.assemble()
        if self._part is not None:
            rows = PETSc.IS().createGeneral((layout.first + self._part).astype("i"), matrix.comm)
            matrix = matrix.createSubMatrix(rows, rows, self._matrix)
        self._matrix = matrix
        self._ksp.setOperators(matrix)
        with self._options:
            if first:
                self._ksp.setFromOptions()
                self._x, self._b = matrix.createVecs()
            self._factorise()
        self._right = right
        if len(right):
            solved = np.array([self._back_substitute(row) for row in left])
            capacitance = np.eye(len(right)) + self._model.total(solved @ right.T)
            self._correction = np.linalg.solve(capacitance, solved)

    def _pressure_owner(self) -> int:
        return int(self._model.comm.allgather(len(self._model.layout.pressure) > 0).index(True))

    def _factorise(self) -> None:
        assert self._matrix is not None
        pc = self._ksp.getPC()
        if pc.getType() != "lu" or pc.getFactorSolverType() != "mumps":
            self._ksp.setUp()
            return
        pc.setFactorSetUpSolverType()
        for attempt in range(self._workspace, len(_WORKSPACE_PERCENT)):
            self._workspace, factors = attempt, pc.getFactorMatrix()
            factors.setMumpsIcntl(14, _WORKSPACE_PERCENT[attempt])
            self._ksp.setUp()
            if (status := factors.getMumpsInfog(1)) >= 0:
                return
            pc.setFailedReason(0)
            self._matrix.stateIncrease()
            self._ksp.setOperators(self._matrix)
            if status not in _OUT_OF_WORKSPACE:
                break
        cause = {-10: "the matrix is singular", -13: "it ran out of memory"}
        raise SolveError(f"MUMPS failed: {cause.get(status, f'INFOG(1) is {status}')}")

    def _back_substitute(self, b: Floats) -> Floats:
        part = slice(None) if self._part is None else self._part
        self._b.array[:] = b[part]
        self._ksp.solve(self._b, self._x)
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise SolveError(f"the linear solve failed, with PETSc's reason {reason}")
        x = np.zeros_like(b)
        x[part] = self._x.array_r
        return x

    @timed("linear solves")
    def solve(self, b: Floats, tolerance: float) -> Floats:
        """The solution, to rounding error whatever the tolerance."""
        x = self._back_substitute(b)
        if len(self._right):
            x -= self._model.total(self._right @ x) @ self._correction
        return x
