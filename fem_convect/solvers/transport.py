"""One time step of temperature in a given flow, by GMRES with an incomplete factorisation."""

import contextlib

import numpy as np
from petsc4py import PETSc

from fem_convect.arrays import Floats
from fem_convect.errors import SolveError
from fem_convect.model.model import Model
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
        self._model, layout = model, model.layout
        dofmap, owned = layout.node_space.dofmap, len(layout.temperature)
        fixed = np.zeros(layout.size)
        fixed[layout.fixed] = 1
        self._free = 1 - fixed[layout.temperature]
        nodes = dofmap.index_map.local_to_global(dofmap.list.ravel()).reshape(dofmap.list.shape)
        nodes = np.where(layout.local(fixed)[layout.cell_dofs[-1]] > 0, -1, nodes)
        walls = dofmap.index_map.local_range[0] + np.flatnonzero(self._free == 0)
        rows, columns = (
            np.append(each, walls).astype(PETSc.IntType)
            for each in np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        )
        self._values = np.ones(len(rows))
        self._cells = self._values[: len(rows) - len(walls)].reshape(*nodes.shape, -1)
        self._matrix = PETSc.Mat().create(model.comm)
        self._matrix.setSizes([(owned, None)] * 2)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(rows, columns)
        self._x, self._b = self._matrix.createVecs()
        self._options, self._ksp = Options(_PRESET, {}), PETSc.KSP().create(model.comm)
        self._ksp.setOptionsPrefix(self._options.prefix)
        self._matrix.setValuesCOO(self._values, PETSc.InsertMode.INSERT)
        self._older = self._matrix.duplicate()
        self._ksp.setOperators(self._matrix, self._older)
        with self._options:
            self._ksp.setFromOptions()
        #: The shift and the state of the preconditioner, and the iterations that its age has cost.
        self.prepared_shift, self.prepared_at = 0.0, np.zeros(0)
        self._is_first = True
        self.wasted = self.fewest = self.iterations = 0

    def _assemble(self, w: Floats, shift: float) -> None:
        self._model.cell_matrices("heat_jacobian", w, None, shift, out=self._cells)
        with timed("assembly"):
            self._matrix.setValuesCOO(self._values, PETSc.InsertMode.INSERT)

    @timed("factorisation")
    def _factorise(self, w: Floats, shift: float) -> None:
        self._matrix.copy(self._older, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        with self._options if self._is_first else contextlib.nullcontext():
            self._ksp.setUp()
            self._ksp.getPC().setUpOnBlocks()
        self._is_first = False
        self.prepared_shift, self.prepared_at = shift, w.copy()

    def recall(self, w: Floats, shift: float) -> None:
        """Make the preconditioner that an earlier run had."""
        self._assemble(w, shift)
        self._factorise(w, shift)

    def correction(self, w: Floats, residual: Floats, shift: float, tolerance: float) -> Floats:
        """The change of temperature, by node, that reduces the residual by the factor given."""
        self._assemble(w, shift)
        is_new = self.wasted > _PATIENCE or not 0.7 < self.prepared_shift / shift < 1.4
        if is_new:
            self._factorise(w, shift)
        with timed("linear solves"):
            self._b.array[:] = -residual[self._model.layout.temperature] * self._free
            self._ksp.setTolerances(rtol=tolerance, atol=1e-300)
            self._ksp.solve(self._b, self._x)
        self.iterations = self._ksp.getIterationNumber()
        if (reason := self._ksp.getConvergedReason()) < 0:
            self.prepared_shift = 0.0
            raise SolveError(f"GMRES failed on temperature, with PETSc's reason {reason}")
        self.fewest = self.iterations if is_new else min(self.fewest, self.iterations)
        self.wasted = 0 if is_new else self.wasted + self.iterations - self.fewest
        return np.asarray(self._x.array_r * self._free)
