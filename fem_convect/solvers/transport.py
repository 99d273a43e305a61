"""One time step of temperature in a given flow, by GMRES with an incomplete factorisation."""

import contextlib

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.model.equations import Part
from fem_convect.model.model import Model
from fem_convect.solvers.blocks import Stored, block_of, vector_of
from fem_convect.solvers.options import Options
from fem_convect.timing import timed

_PRESET = {
    "ksp_type": "gmres",
    "ksp_max_it": 300,
    "pc_type": "bjacobi",
    # In DOLFINx's own order of the nodes, ILU needs several times the iterations.
    "sub_pc_factor_mat_ordering_type": "rcm",
}
#: About how many iterations a new preconditioner costs.
_PATIENCE = 6


class Transport:
    """The energy equation is linear in temperature, so one correction solves it."""

    def __init__(self, model: Model) -> None:
        self._model, self._field = model, model.layout.field(part := Part("T"))
        form, field = model.equations.jacobian(part, part), self._field
        self._block = block_of(model, form, field, field, is_stored=False)
        self._older = Stored(model, form, field, field)
        self._x, self._b = vector_of(model, field), vector_of(model, field)
        self._options, self._ksp = Options(_PRESET, {}), PETSc.KSP().create(model.comm)
        self._ksp.setOptionsPrefix(self._options.prefix)
        with self._options:
            self._ksp.setFromOptions()
        #: The shift and the state of the preconditioner, and the iterations that its age has cost.
        self.prepared_shift, self.prepared_at = 0.0, np.zeros(0)
        self._is_first = True
        self.wasted = self.fewest = self.iterations = 0

    def _take(self, w: Floats, shift: float) -> None:
        self._model.linearise(w, None, shift)
        self._block.update()

    @timed("factorisation")
    def _factorise(self, w: Floats, shift: float) -> None:
        self._older.update()
        self._ksp.setOperators(self._block.matrix, self._older.matrix)
        with self._options if self._is_first else contextlib.nullcontext():
            self._ksp.setUp()
            self._ksp.getPC().setUpOnBlocks()
        self._is_first = False
        self.prepared_shift, self.prepared_at = shift, w.copy()

    def recall(self, w: Floats, shift: float) -> None:
        """Make the preconditioner that an earlier run had."""
        self._take(w, shift)
        self._factorise(w, shift)

    def correction(self, w: Floats, residual: Floats, shift: float, tolerance: float) -> Floats:
        """The change of temperature, by node, that reduces the residual by the factor given."""
        self._take(w, shift)
        is_new = self.wasted > _PATIENCE or not 0.7 < self.prepared_shift / shift < 1.4
        if is_new:
            self._factorise(w, shift)
        with timed("linear solves"):
            self._b.array[:] = -residual[self._field.unknowns]
            self._ksp.setTolerances(rtol=tolerance, atol=1e-300)
            self._ksp.solve(self._b, self._x)
        self.iterations = self._ksp.getIterationNumber()
        if (reason := self._ksp.getConvergedReason()) < 0:
            self.prepared_shift = 0.0
            raise SolveError(f"GMRES failed on temperature, with PETSc's reason {reason}")
        self.fewest = self.iterations if is_new else min(self.fewest, self.iterations)
        self.wasted = 0 if is_new else self.wasted + self.iterations - self.fewest
        return np.array(self._x.array_r)
