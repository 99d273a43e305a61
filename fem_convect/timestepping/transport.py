"""One time step of temperature, or of some compositions, in a given flow, by GMRES."""

import contextlib
from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.forms.unknowns import Part
from fem_convect.model.blocks import MatrixFree, Stored, block_of, vector_of
from fem_convect.model.model import Model
from fem_convect.runtime.timing import timed
from fem_convect.solvers.options import Options

_FACTORED = {
    "ksp_max_it": 300,
    "pc_type": "bjacobi",
    # In DOLFINx's own order of the nodes, ILU needs several times the iterations.
    "sub_pc_factor_mat_ordering_type": "rcm",
}
# In 3-D an incomplete factorisation costs about a hundred of these iterations, and more memory than
# all the rest of a step.
_DIAGONAL = {"ksp_max_it": 80, "pc_type": "jacobi", "ksp_pc_side": "right"}
# By dimension, for a step that lasts far longer than diffusion takes to cross a cell. It takes over
# for good where a new incomplete factorisation needs more than so many iterations.
_FOR_DIFFUSION = {
    2: {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    3: {"pc_type": "gamg"},
}
_SLOW = {2: 20, 3: 60}
# About how many iterations each kind of factorisation costs.
_PATIENCE, _LONG_PATIENCE = 6, 15


class _Gmres:
    def __init__(self, model: Model, preset: Mapping[str, object]) -> None:
        self.preset, self._options, self._is_first = preset, Options(preset, {}), True
        self.ksp = PETSc.KSP().create(model.comm)
        self.ksp.setOptionsPrefix(self._options.prefix)
        with self._options:
            self.ksp.setFromOptions()

    def prepare(self, matrix: PETSc.Mat, approximation: PETSc.Mat) -> None:
        self.ksp.setOperators(matrix, approximation)
        with self._options if self._is_first else contextlib.nullcontext():
            self.ksp.setUp()
            self.ksp.getPC().setUpOnBlocks()
        self._is_first = False

    @timed("linear solves")
    def solves(self, b: PETSc.Vec, x: PETSc.Vec, tolerance: float) -> bool:
        self.ksp.setTolerances(rtol=tolerance, atol=1e-300)
        self.ksp.solve(b, x)
        return bool(self.ksp.getConvergedReason() > 0)


class Transport:
    """Solves the equations of some fields in one correction: exactly, or with a source that is not
    linear in them, to the square of the guess's error. The adjoint's `is_transposed`."""

    def __init__(self, model: Model, part: Part, is_transposed: bool = False) -> None:
        self._model, self._field = model, model.layout.subspace(part)
        form, field = model.equations.jacobian(part, part, is_transposed), self._field
        #: The model's unknowns that it solves for.
        self.unknowns = field.unknowns
        self._block = block_of(model, form, field, field, is_stored=False)
        self._older, self._factored = Stored(model, form, field, field), _Gmres(model, _FACTORED)
        self._plain = None
        if isinstance(self._block, MatrixFree) and model.geometry.dimension == 3:
            self._plain = _Gmres(model, _DIAGONAL)
            self._diagonal = PETSc.Mat().createDiagonal(vector_of(model, field))
        self._x, self._b = vector_of(model, field), vector_of(model, field)
        #: The shift and the state of the factorisation, and the iterations that its age has cost.
        self.prepared_shift, self.prepared_at = 0.0, np.zeros(0)
        self.wasted = self.fewest = 0
        self.is_diffusive = False

    def expect_diffusion(self) -> None:
        """Change to the preconditioner for steps in which diffusion outweighs the flow."""
        preset = {"ksp_max_it": 300, **_FOR_DIFFUSION[self._model.geometry.dimension]}
        self._factored, self._plain = _Gmres(self._model, preset), None
        self.is_diffusive, self.prepared_shift = True, 0.0

    def _take(self, w: Floats, shift: float, rate: Floats | None = None) -> None:
        self._model.linearise(w, rate, shift)
        self._block.update()

    @timed("factorisation")
    def _factorise(self, w: Floats, shift: float) -> None:
        self._older.update()
        self._factored.prepare(self._block.matrix, self._older.matrix)
        self.prepared_shift, self.prepared_at = shift, w.copy()

    def recall(self, w: Floats, shift: float) -> None:
        """Make the factorisation that an earlier run had."""
        self._take(w, shift)
        self._factorise(w, shift)

    def _solved_by_diagonal(self, tolerance: float) -> bool:
        if not self._plain:
            return False
        self._x.array[:] = self._block.diagonal()
        self._diagonal.setDiagonal(self._x)
        self._plain.prepare(self._block.matrix, self._diagonal)
        return self._plain.solves(self._b, self._x, tolerance)

    def _is_calm(self, w: Floats) -> bool:
        """Return whether diffusion outruns the flow in a cell, as algebraic multigrid needs."""
        model = self._model
        return model.geometry.dimension == 2 or model.speed(w) < 1

    def correction(
        self, w: Floats, rate: Floats, residual: Floats, shift: float, tolerance: float
    ) -> Floats:
        """Return the change of the `unknowns` that reduces the residual by the factor given."""
        self._take(w, shift, rate)
        self._b.array[:] = -residual[self._field.unknowns]
        is_new = self.wasted > _PATIENCE or not 0.7 < self.prepared_shift / shift < 1.4
        if self.is_diffusive:
            is_new = self.wasted > _LONG_PATIENCE or not self.prepared_shift
        if is_new:
            self.prepared_shift = 0.0
            if self._solved_by_diagonal(tolerance):
                return np.array(self._x.array_r)
            self._factorise(w, shift)
        if not self._factored.solves(self._b, self._x, tolerance):
            self.prepared_shift, reason = 0.0, self._factored.ksp.getConvergedReason()
            name = self._field.part.fields[0].name
            self._factored = _Gmres(self._model, self._factored.preset)  # PETSc's may stay failed
            raise SolveError(f"GMRES failed on {name}, with PETSc's reason {reason}")
        iterations = self._factored.ksp.getIterationNumber()
        self.fewest = iterations if is_new else min(self.fewest, iterations)
        self.wasted = 0 if is_new else self.wasted + iterations - self.fewest
        is_slow = is_new and iterations > _SLOW[self._model.geometry.dimension]
        if is_slow and not self.is_diffusive and self._is_calm(w):
            self.expect_diffusion()
        return np.array(self._x.array_r)
