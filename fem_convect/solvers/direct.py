"""Sparse factorisation by MUMPS."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats, Indices
from fem_convect.errors import MachineError, SolveError
from fem_convect.model import null_spaces
from fem_convect.model.model import Model
from fem_convect.runtime import garbage
from fem_convect.runtime.failures import MORE_MEMORY
from fem_convect.runtime.timing import timed
from fem_convect.solvers import supernodes
from fem_convect.solvers.options import Options

# Values of INFOG(1), from the section "Error diagnostics" of MUMPS's manual.
_SINGULAR = (-6, -10)
_OUT_OF_MEMORY = (-5, -7, -13, -19)
_OUT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)
_WORKSPACE_PERCENT = (20, 100, 600, 2400)
# The spring that holds one pressure, in a matrix whose diagonal has been scaled to 1.
_RIGID = 1e12


def mumps_options(model: Model) -> dict[str, Any]:
    """MUMPS's preset for a scaled matrix. It also serves the coarsest level of multigrid."""
    # AMF is quicker to find. METIS fills less in 3-D, and its tree divides evenly among ranks.
    is_amf = model.geometry.dimension == 2 and model.comm.size == 1
    return {
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 2 if is_amf else 5,
        "mat_mumps_icntl_6": 0,  # a matching would spoil the symmetric pattern
        "mat_mumps_cntl_1": 1e-4,  # Newton's method corrects what mild pivoting loses
    }


class LowRank:
    """Woodbury's formula, which turns a solution with A into the solution with A + Uᵀ V."""

    def __init__(
        self, model: Model, solve: Callable[[Floats], Floats], left: Floats, right: Floats
    ) -> None:
        self._model, self._right = model, right
        if len(right):
            solved = np.array([solve(row) for row in left])
            capacitance = np.eye(len(right)) + model.total(solved @ right.T)
            self._correction = np.linalg.solve(capacitance, solved)

    def corrected(self, x: Floats) -> Floats:
        """Turn a solution with A into the solution with A + Uᵀ V, in place."""
        if len(self._right):
            x -= self._model.total(self._right @ x) @ self._correction
        return x


class Direct:
    """Solves (A + Uᵀ V) x = b for the unknowns `part`."""

    def __init__(
        self,
        model: Model,
        part: Indices | None,
        options: Mapping[str, Any],
        is_symmetric: bool = False,
    ) -> None:
        self._model, self._given, layout = model, options, model.layout
        # MUMPS's LDLᵀ, which PETSc calls Cholesky's, takes an indefinite matrix too.
        self._kind = {"pc_type": "cholesky", "mat_mumps_icntl_12": 1} if is_symmetric else {}
        self._rows = None if part is None else layout.index_set(part)
        self._part = slice(None) if part is None else part
        self._ksp: PETSc.KSP | None = None
        self._matrix: PETSc.Mat | None = None
        self._divergence: PETSc.Mat | None = None
        self._transposed: LowRank | None = None
        self._workspace = 0
        #: About how many solves a factorisation costs.
        self.patience = 12 if model.geometry.dimension == 2 else 40

    @timed("factorisation")
    def prepare(self, matrix: PETSc.Mat, left: Floats, right: Floats, has_datum: bool) -> None:
        """Scale `matrix` in place, and factorise. The analysis of the pattern is made once.

        A spring holds one pressure if their level is free. With `has_datum`, a row of `right` sets
        that level, so the spring is soft and the dense term undoes it.
        """
        model, layout, scale = self._model, self._model.layout, self._scaled(matrix)
        self._scale, pinned = scale[self._part], null_spaces.pinned_pressure(model)
        for row in layout.first + pinned:
            matrix.setValue(row, row, -1 if has_datum else -_RIGID, addv=True)
        if has_datum:
            (unit := np.zeros(layout.size))[pinned] = 1 / scale[pinned]
            left, right = np.vstack([left, unit]), np.vstack([right, unit])
        matrix.assemble()
        if self._rows is not None:
            matrix = matrix.createSubMatrix(self._rows, self._rows, self._matrix)
        if self._matrix is None:
            self._x, self._b = matrix.createVecs()
        self._matrix = matrix
        while status := self._factorise():
            self._ksp = None  # after a failure, PETSc never asks that MUMPS to factorise again
            if status not in _OUT_OF_WORKSPACE or self._workspace + 1 == len(_WORKSPACE_PERCENT):
                raise self._failure(status)
            self._workspace += 1
        self._low_rank = LowRank(model, self._back_substitute, left, right)
        self._terms, self._transposed = (left, right), None

    def _failure(self, status: int) -> Exception:
        """The error for MUMPS's status. It is a SolveError where another step may cure it."""
        is_capped = any(name.endswith("mumps_icntl_23") for name in self._given)
        if status in _OUT_OF_MEMORY or (status in _OUT_OF_WORKSPACE and is_capped):
            return MachineError(f"MUMPS ran out of memory (INFOG(1) is {status}). {MORE_MEMORY}")
        if status in _SINGULAR:
            return SolveError("MUMPS failed: the matrix is singular")
        kind = SolveError if status in _OUT_OF_WORKSPACE else MachineError
        return kind(f"MUMPS failed: INFOG(1) is {status}")

    def _scaled(self, matrix: PETSc.Mat) -> Floats:
        """Bring the diagonal, and that of the Schur complement of the pressure and of a free
        surface, near 1.

        MUMPS's own scaling takes a quarter of its time.
        """
        layout, scale = self._model.layout, matrix.getDiagonal()
        surface = self._model.surface.rows if self._model.surface else layout.pressure[:0]
        multipliers = np.append(layout.pressure, surface)
        if self._divergence is None:
            everything = layout.index_set(np.arange(layout.size))
            block = matrix.createSubMatrix(layout.index_set(multipliers), everything)
            starts, columns, values = block.getValuesCSR()
            squares = (starts, columns, values**2)
            self._divergence = PETSc.Mat().createAIJ(block.getSizes(), csr=squares, comm=block.comm)
        if not self._model.total(float(np.abs(scale.array_r).sum())) < math.inf:
            raise SolveError("the Jacobian is not finite")
        own = np.append(np.zeros(len(layout.pressure)), np.abs(scale.array_r[surface]))
        scale.array[multipliers] = math.inf
        scale.array[:] = 1 / (np.abs(scale.array_r) + 1e-300)
        schur = self._divergence.createVecLeft()
        self._divergence.mult(scale, schur)
        own += schur.array_r
        scale.array[multipliers] = 1 / np.where(own > 0, own, 1)
        scale.sqrtabs()
        matrix.diagonalScale(scale, scale)
        return np.array(scale.array_r)

    def _factorise(self) -> int:
        """Factorise, and return MUMPS's code of error, or 0."""
        if is_new := self._ksp is None:
            preset = mumps_options(self._model) | {
                "mat_mumps_icntl_8": 0,
                "mat_mumps_icntl_14": _WORKSPACE_PERCENT[self._workspace],
            }
            self._options = Options(preset | self._kind, self._given)
            self._ksp = PETSc.KSP().create(self._model.comm)
            self._ksp.setOptionsPrefix(self._options.prefix)
            garbage.free(self._model.comm, self._model.grid.mesh)
        assert self._ksp is not None
        self._ksp.setOperators(self._matrix)
        with self._options:
            if is_new:
                self._ksp.setFromOptions()
            if is_new and (pc := self._mumps()):
                supernodes.declare(pc, self._model.layout.entities()[self._part])
            self._ksp.setUp()
        return self._status()

    def _mumps(self) -> PETSc.PC | None:
        """The preconditioner, unless the user's options have put another in MUMPS's place."""
        assert self._ksp is not None
        pc = self._ksp.getPC()
        return (
            pc
            if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
            else None
        )

    def _status(self) -> int:
        return min(0, int(pc.getFactorMatrix().getMumpsInfog(1))) if (pc := self._mumps()) else 0

    def _back_substitute(self, b: Floats) -> Floats:
        assert self._ksp is not None
        self._b.array[:] = b[self._part] * self._scale
        self._ksp.solve(self._b, self._x)
        self._check()
        x = np.zeros_like(b)
        x[self._part] = self._x.array_r * self._scale
        return x

    def _check(self) -> None:
        assert self._ksp is not None
        if (reason := self._ksp.getConvergedReason()) < 0:
            if status := self._status():
                raise self._failure(status)
            raise SolveError(f"the linear solve failed, with PETSc's reason {reason}")

    def _transposed_substitute(self, rows: Floats) -> Floats:
        """Solve with Aᵀ for all rows at once, which takes little more time than for one."""
        assert self._ksp is not None
        sizes = (len(self._scale), None), (None, len(rows))
        b, x = (PETSc.Mat().createDense(sizes, comm=self._model.comm).setUp() for _ in "bx")
        b.getDenseArray()[:] = (rows[:, self._part] * self._scale).T
        b.assemble()
        x.assemble()
        self._ksp.matSolveTranspose(b, x)
        self._check()
        solved = np.zeros_like(rows)
        solved[:, self._part] = x.getDenseArray().T * self._scale
        b.destroy()
        x.destroy()
        return solved

    @timed("linear solves")
    def solve(self, b: Floats, tolerance: float) -> Floats:
        """The solution, to rounding error whatever the tolerance."""
        return self._low_rank.corrected(self._back_substitute(b))

    @timed("linear solves")
    def solve_transposed(self, rows: Floats) -> Floats:
        """Solve with Aᵀ + Vᵀ U, for each row."""
        solve = self._transposed_substitute
        self._transposed = self._transposed or LowRank(
            self._model, lambda row: solve(row[None])[0], *self._terms[::-1]
        )
        return np.array([self._transposed.corrected(x) for x in solve(rows)])
